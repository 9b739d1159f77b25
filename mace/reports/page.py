"""The report of a MACE run: one HTML page that needs no other file."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from mace.files.parameters import Parameters
from mace.international.within import national_proofs
from mace.pedigrees.ids import positions
from mace.reports import plots
from mace.reports.html import document, image, statistics, table, tag
from mace.reports.international import Names
from ordering.kernel import Array

_TOP = 10
_PANELS_A_ROW = 4


def render(
    names: Names,
    parameters: Parameters,
    edc: Array,
    national: Array | None,
    tables: dict[str, pl.DataFrame],
    run: dict[str, Any],
) -> str:
    """`edc` goes by record, and so do the `national` proofs, if those were given."""
    bulls = _bulls(names, edc, national, tables)
    by_country = {
        key[0]: part
        for key, part in bulls.sort("index").partition_by("country", as_dict=True).items()
    }
    origin = (
        "as submitted" if national is not None else "from each country's deregressed proofs alone"
    )
    body = [
        tag("h2", "Data by country"),
        _data(parameters, by_country),
        tag("h2", "Common bulls"),
        tag("p", "Bulls with a record in both countries. The diagonal counts a country's own."),
        table(
            ["Country", *parameters.countries],
            ([c, *(f"{n:,}" for n in row)] for c, *row in tables["common_bulls"].iter_rows()),
        ),
        tag("h2", "Top bulls"),
        tag("p", "Of the bulls proven in any country, on each country's scale."),
        *(_top(parameters, tables, bulls, k) for k in range(len(parameters.countries))),
        tag("h2", "National against international proofs"),
        tag(
            "p",
            f"A point for each bull, with the national proofs {origin}. On the line the two are "
            "equal.",
        ),
        image(
            _scatter(by_country),
            "National against international proofs, in a panel for each country",
        ),
        tag("h2", "Reliabilities"),
        *_reliabilities(tables, bulls, by_country),
        tag("h2", "Solver"),
        _statistics(run),
    ]
    return document("International evaluation", run, body)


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
    return table(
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
    summary = tag("summary", country + " (lower is better)" * (scale < 0))
    return f"<details{' open' * (k == 0)}>{summary}{table(header, rows)}</details>"


def _reliabilities(
    tables: dict[str, pl.DataFrame], bulls: pl.DataFrame, by_country: dict[Any, pl.DataFrame]
) -> list[str]:
    if "reliability" not in tables:
        return [
            tag(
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
    return [tag("p", text), table(["Country", *header], rows)]


def _statistics(run: dict[str, Any]) -> str:
    figures = {
        "equations": run["sizes"]["equations"],
        "reductions": run["options"]["reduce"],
        **run["solver"],
    }
    figures["relative residual"] = run["residual"]
    figures |= {f"bending: {name}": value for name, value in run.get("bending", {}).items()}
    return statistics(figures, run)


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
