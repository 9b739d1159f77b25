"""The report of a MACE run: one HTML page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from mace.files.parameters import Parameters
from mace.international.within import national_proofs
from mace.pedigrees.ids import positions
from mace.reports import plots
from mace.reports.international import Names
from ordering.kernel import Array

_TOP = 10
_PANELS_A_ROW = 4
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child, td:first-child, .text td, .text th { text-align: left }
summary { cursor: pointer; font-weight: 600; padding: .25rem 0 }
img { max-width: 100%; height: auto }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(
    names: Names,
    parameters: Parameters,
    edc: Array,
    national: Array | None,
    tables: dict[str, pl.DataFrame],
    run: dict[str, Any],
) -> str:
    """`edc` goes by record, and so do the `national` proofs, if those were given."""
    bulls, sizes = _bulls(names, edc, national, tables), run["sizes"]
    chosen = " ".join(filter(None, (run["options"]["breed"], run["options"]["trait"])))
    title = f"International evaluation{': ' * bool(chosen)}{chosen}"
    by_country = {
        key[0]: part
        for key, part in bulls.sort("index").partition_by("country", as_dict=True).items()
    }
    origin = (
        "as submitted" if national is not None else "from each country's deregressed proofs alone"
    )
    body = [
        _tag("h1", title),
        _tag(
            "p",
            "{records:,} records in {countries} countries, on a pedigree of {animals:,} animals "
            "and {groups:,} groups.".format(**sizes),
        ),
        _tag("h2", "Data by country"),
        _data(parameters, by_country),
        _tag("h2", "Common bulls"),
        _tag("p", "Bulls with a record in both countries. The diagonal counts a country's own."),
        _table(
            ["Country", *parameters.countries],
            ([c, *(f"{n:,}" for n in row)] for c, *row in tables["common_bulls"].iter_rows()),
        ),
        _tag("h2", "Top bulls"),
        _tag("p", "Of the bulls proven in any country, on each country's scale."),
        *(_top(parameters, tables, bulls, k) for k in range(len(parameters.countries))),
        _tag("h2", "National against international proofs"),
        _tag(
            "p",
            f"A point for each bull, with the national proofs {origin}. On the line the two are "
            "equal.",
        ),
        _image(
            _scatter(by_country),
            "National against international proofs, in a panel for each country",
        ),
        _tag("h2", "Reliabilities"),
        *_reliabilities(tables, bulls, by_country),
        _tag("h2", "Solver"),
        _table(["Statistic", "Value"], _statistics(run), "text"),
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<link rel="icon" href="data:,">{_tag("title", title)}<style>{_STYLE}</style>'
    )
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">',
            f"<head>{head}</head>\n<body>",
            *body,
            "</body>\n</html>\n",
        ]
    )


def _bulls(
    names: Names, edc: Array, national: Array | None, tables: dict[str, pl.DataFrame]
) -> pl.DataFrame:
    """A row for each record."""
    model, records = names.model, names.model.records
    bulls = names.by_record(edc).with_columns(
        index=records.country,
        national=national_proofs(model) if national is None else national,
    )
    at = positions(bulls["animal"], tables["international"]["animal"])
    return bulls.with_columns(
        international=tables["international"].drop("animal").to_numpy()[at, records.country]
    )


def _data(parameters: Parameters, by_country: dict[Any, pl.DataFrame]) -> str:
    rows = []
    for k, country in enumerate(parameters.countries):
        sd, own = abs(parameters.scale[k]), by_country.get(country)
        figures = ["0", "", "", ""]
        if own is not None:
            drp = own["drp"].to_numpy()
            figures = [
                f"{len(own):,}",
                f"{np.median(own['edc'].to_numpy()):,.0f}",
                _proof(drp.mean(), sd),
                _proof(drp.std(), sd),
            ]
        h2 = 4 * sd**2 / (sd**2 + parameters.residual_variance[k])
        rows.append([country, *figures, _proof(sd, sd), f"{h2:.2f}"])
    return _table(
        [
            "Country",
            "Bulls",
            "Median EDC",
            "Mean DRP",
            "SD of DRP",
            "Genetic SD of proofs",
            "Heritability",
        ],
        rows,
    )


def _top(
    parameters: Parameters, tables: dict[str, pl.DataFrame], bulls: pl.DataFrame, k: int
) -> str:
    country, scale = parameters.countries[k], float(parameters.scale[k])

    def column(name: str) -> pl.DataFrame:
        return tables[name].select("animal", tables[name][country].alias(name))

    proven = bulls.group_by("animal").agg(pl.col("country").sort().str.join(", "))
    best = proven.join(column("international"), on="animal")
    if "estimable" in tables:
        best = best.join(column("estimable").filter("estimable"), on="animal", how="semi")
    best = best.sort("international", "animal", descending=[scale > 0, False]).head(_TOP)
    header = ["Bull", "Proven in", "Proof"]
    if "reliability" in tables:
        best = best.join(column("reliability"), on="animal", how="left", maintain_order="left")
        header.append("Reliability")
    rows = (
        [animal, where, _proof(proof, abs(scale)), *map(_share, rest)]
        for animal, where, proof, *rest in best.iter_rows()
    )
    summary = _tag("summary", country + " (lower is better)" * (scale < 0))
    return f"<details{' open' * (k == 0)}>{summary}{_table(header, rows)}</details>"


def _reliabilities(
    tables: dict[str, pl.DataFrame], bulls: pl.DataFrame, by_country: dict[Any, pl.DataFrame]
) -> list[str]:
    if "reliability" not in tables:
        return [
            _tag(
                "p",
                "They could not be computed. A run with --reliability sampled will say why.",
            )
        ]
    proven, rows = tables["reliability"].join(bulls, on="animal", how="semi"), []
    for country, own in by_country.items():
        at_home = proven["animal"].is_in(own["animal"].implode())
        parts = [proven[country].filter(among).drop_nulls() for among in (at_home, ~at_home)]
        rows.append(
            [
                country,
                *(_share(part.quantile(q, "linear")) for part in parts for q in (0.1, 0.5, 0.9)),
            ]
        )
    header = [
        f"{whose}, {name}" for whose in ("Own", "Foreign") for name in ("10%", "median", "90%")
    ]
    text = "Percentiles in each country, for the bulls proven there and for those proven abroad."
    return [_tag("p", text), _table(["Country", *header], rows)]


def _statistics(run: dict[str, Any]) -> list[tuple[str, str]]:
    def shown(value: Any) -> str:
        return (
            f"{value:,}"
            if isinstance(value, int)
            else f"{value:.3g}"
            if isinstance(value, float)
            else str(value)
        )

    figures = {
        "equations": run["sizes"]["equations"],
        "reductions": run["options"]["reduce"],
        **run["solver"],
    }
    figures["relative residual"] = run["residual"]
    figures |= {f"bending: {name}": value for name, value in run.get("bending", {}).items()}
    figures |= {f"seconds {name}": value for name, value in run["seconds"].items()}
    figures |= run["inputs"] | {"version": run["versions"].get("sparse-mace")}
    return [
        (name.replace("_", " ").capitalize(), shown(value))
        for name, value in figures.items()
        if value is not None
    ]


def _scatter(by_country: dict[Any, pl.DataFrame]) -> Figure:
    columns = min(len(by_country), _PANELS_A_ROW)
    figure, panels = plots.new_figure(-(-len(by_country) // columns), columns, size=(2.5, 2.4))
    for panel in panels[len(by_country) :]:
        panel.set_visible(False)
    for panel, (country, own) in zip(panels, by_country.items(), strict=False):
        x, y = own["national"].to_numpy(), own["international"].to_numpy()
        panel.axline((x[0], x[0]), slope=1, color=plots.GREY, linewidth=0.8, marker="", zorder=0)
        panel.plot(x, y, "o", markersize=2 if len(x) > 200 else 4, alpha=0.6, markeredgewidth=0)
        correlation = own.select(pl.corr("national", "international")).fill_nan(None).item()
        name = country if len(country) < 14 else f"{country[:12]}..."
        panel.set_title(
            name + (f", r = {correlation:.3f}" if correlation is not None else ""),
            fontsize=10,
            parse_math=False,
        )
        panel.locator_params(nbins=4)
    figure.supxlabel("National proof (the country's units)", fontsize=10)
    figure.supylabel("International proof", fontsize=10)
    return figure


def _proof(value: float | Array, sd: float) -> str:
    """With the decimals that give the standard deviation three digits."""
    return f"{value:,.{max(0, 2 - int(np.floor(np.log10(sd))))}f}"


def _share(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def _tag(name: str, text: str) -> str:
    """All text enters the page here."""
    return f"<{name}>{escape(text)}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    lines = ["".join(_tag("th", cell) for cell in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    cells = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll"><table class="{kind}">\n{cells}\n</table></div>'


def _image(figure: Figure, description: str) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables have the names whole
        figure.savefig(png := io.BytesIO(), format="png", dpi=192)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img src="{source}" alt="{description}" width="{96 * figure.get_figwidth():.0f}">'
