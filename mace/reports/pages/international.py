"""The report of `mace solve`: a MACE run's data, correlations, proofs, trend and reliabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mace.files.parameters import Parameters
from mace.international.within import national_proofs
from mace.reports import plots
from mace.reports.comparison import Comparison
from mace.reports.international import Names
from mace.reports.numbers import number, style_for
from mace.reports.pages import frame, reliabilities
from mace.reports.pages.comparison import comparison_section
from mace.reports.pages.convergence import solver_section
from mace.reports.pages.heat_map import as_texts, heat_map
from mace.reports.pages.html import Size, folded, gallery, image, paragraph, table, tag
from mace.reports.pages.trend import Words, trend_section
from ordering.kernel import Array

_TOP = 10
_MOST_UNFOLDED = 10  # countries whose table of reliabilities is still short
_TREND = Words(
    "bull",
    "proof",
    "the country's units",
    "Each figure has the mean international proof of the bulls with a record in that country, on "
    "that country's scale.",
)
ByCountry = dict[str, pl.DataFrame]  # the records of each country that has any


@dataclass(frozen=True)
class Results:
    names: Names
    parameters: Parameters  # as given
    correlations: Array  # as used
    edc: Array  # of each record
    national: Array | None  # the records' national proofs, if those were given
    tables: dict[str, pl.DataFrame]
    run: dict[str, Any]
    comparison: Comparison | None = None


def render(results: Results, warnings: list[str]) -> str:
    run, bulls = results.run, _bulls(results)
    parts = bulls.sort("index").partition_by("country", as_dict=True)
    by_country = {str(key[0]): part for key, part in parts.items()}
    sections = [
        *_data(results, by_country),
        *_common_bulls(results),
        *_correlations(results),
        *_top_bulls(results, bulls),
        *_trend(results, by_country),
        *comparison_section(results.comparison, results.names.pedigree, "country", _TREND),
        *_comparison(results, by_country),
        *_reliabilities(results, bulls, by_country),
        tag("h2", "Solving the equations"),
        *solver_section(run),
    ]
    introduction = (
        "A proof is a bull's predicted genetic merit. This multiple across-country evaluation "
        "(MACE) combines the countries' national results, and gives every animal an international "
        "proof on the scale of every country."
    )
    summary = [
        introduction,
        frame.international_sizes(run),
        frame.base(run, "proof"),
        frame.span(
            "The genetic correlation between the countries",
            "The genetic correlations between the countries",
            results.correlations[np.triu_indices(len(results.correlations), 1)],
        ),
        frame.span(
            "The correlation of the bulls' national with their international proofs",
            "By country, the correlations of the bulls' national with their international proofs",
            list(map(_agreement, by_country.values())),
            ".3f",
        ),
    ]
    title = frame.international_title("International evaluation", run)
    return frame.page(title, "solve", summary, run, warnings, sections)


def _bulls(results: Results) -> pl.DataFrame:
    """A row for each record."""
    model, tables = results.names.model, results.tables
    bulls = results.names.by_record(results.edc)
    national = national_proofs(model) if results.national is None else results.national
    if base := results.run.get("base"):
        national = national - np.array([*base["means"].values()])[model.records.country]
    return bulls.with_columns(
        index=model.records.country,
        position=model.records.node - model.lineage.n_groups,
        national=national,
        international=results.names.of_records(
            tables["international"], results.names.pedigree.listed
        ),
    )


def _data(results: Results, by_country: ByCountry) -> list[str]:
    parameters, rows = results.parameters, []
    for k, country in enumerate(parameters.countries):
        sd, own = abs(parameters.scale[k]), by_country.get(country)
        figures, style = ["0", "", "", ""], style_for(sd)
        if own is not None:
            edc, drp = own["edc"].to_numpy(), own["drp"].to_numpy()
            figures = [number(len(own)), number(np.median(edc))]
            figures += [number(drp.mean(), style), number(drp.std(), style)]
        h2 = 4 * sd**2 / (sd**2 + parameters.residual_variance[k])
        rows.append([country, *figures, number(sd, style), number(h2, ".2f")])
    header = ["Country", "Bulls", "Median EDC", "Mean DRP", "SD of DRP", "Genetic SD"]
    return [
        tag("h2", "Data by country"),
        paragraph(
            "A record is a deregressed proof (DRP): a national proof without its shrinkage towards "
            "relatives, so that it stands for the bull's own daughters. Its weight is the "
            "effective daughter contribution (EDC), which is roughly the number of those daughters."
        ),
        paragraph(
            "The last two columns come from the parameters. They are the standard deviation (SD) "
            "of the true merits on the scale of the proofs, and the heritability, which is the "
            "genetic share of the variance of a daughter's record."
        ),
        table([*header, "Heritability"], rows),
        frame.left_out(results.run),
    ]


def _common_bulls(results: Results) -> list[str]:
    rows = ([name, *map(number, row)] for name, *row in results.tables["common_bulls"].iter_rows())
    return [
        tag("h2", "Common bulls"),
        paragraph(
            "A common bull has a record in both countries, and so links their scales. The diagonal "
            "counts all of a country's bulls."
        ),
        table(["Country", *results.parameters.countries], rows),
    ]


def _correlations(results: Results) -> list[str]:
    countries, values = results.parameters.countries, results.correlations
    if len(countries) == 1:
        return []
    origin, bending = "They are as the parameters gave them.", results.run.get("bending")
    if bending and bending["between"]:
        origin = (
            "They were bent, that is, changed so as to make them possible together. The given "
            "matrix was not positive definite, with a least eigenvalue of "
            f"{number(bending['smallest_eigenvalue'], '.2g')}. The largest change is "
            f"{number(bending['largest_change'], '.2g')}, between {bending['between']}."
        )
    labels, unit = as_texts(values, ".2f"), "Genetic correlation"
    figure = heat_map(countries, values, labels, "viridis", Normalize(), unit)
    rows = ([name, *row] for name, row in zip(countries, as_texts(values, ".3f"), strict=True))
    return [
        tag("h2", "Genetic correlations"),
        paragraph(
            "The nearer a genetic correlation is to 1, the more a bull's record in one country "
            "says about his merit in the other. The signs are as if higher proofs were better in "
            "every country."
        ),
        paragraph(
            "These are the correlations that the evaluation used.",
            origin,
        ),
        image(figure, "The genetic correlations, as a heat map"),
        folded("The correlations, as a table", table(["Country", *countries], rows)),
    ]


def _top_bulls(results: Results, bulls: pl.DataFrame) -> list[str]:
    proven = bulls.group_by("animal").agg(pl.col("country").sort().str.join(", "))
    return [
        tag("h2", "Top bulls"),
        paragraph(
            "Each list has the best international proofs on one country's scale, among the bulls "
            "with a record in any country.",
            reliabilities.meaning("proof"),
        ),
        *(_top(results, proven, k) for k in range(len(results.parameters.countries))),
    ]


def _top(results: Results, proven: pl.DataFrame, k: int) -> str:
    country, scale = results.parameters.countries[k], float(results.parameters.scale[k])
    tables = results.tables

    def column(name: str) -> pl.DataFrame:
        return tables[name].select("animal", tables[name][country].alias(name))

    best = proven.join(column("international"), on="animal")
    if "estimable" in tables:
        best = best.join(column("estimable").filter("estimable"), on="animal", how="semi")
    best = best.sort("international", "animal", descending=[scale > 0, False]).head(_TOP)
    header, style = ["Bull", "Records in", "Proof"], style_for(abs(scale))
    if "reliability" in tables:
        best = best.join(column("reliability"), on="animal", how="left", maintain_order="left")
        header.append("Reliability")
    rows = (
        [animal, where, number(proof, style), *(number(each, ".2f") for each in rest)]
        for animal, where, proof, *rest in best.iter_rows()
    )
    summary = country + " (lower is better)" * (scale < 0)
    return folded(summary, table(header, rows, texts=2), is_open=k == 0)


def _trend(results: Results, by_country: ByCountry) -> list[str]:
    series = {
        country: (own["position"].to_numpy(), own["international"].to_numpy())
        for country, own in by_country.items()
    }
    return trend_section(results.names.pedigree, series, _TREND)


def _agreement(records: pl.DataFrame) -> Any:
    return records.select(pl.corr("national", "international")).item()


def _comparison(results: Results, by_country: ByCountry) -> list[str]:
    parts, captions = list(by_country.values()), []
    for country, own in by_country.items():
        r = number(_agreement(own), ".3f")
        captions.append(country + f", r = {r}" * bool(r))

    def draw(k: int, size: Size) -> Figure:
        figure, (panel,) = plots.new_figure(size=size)
        x, y = parts[k]["national"].to_numpy(), parts[k]["international"].to_numpy()
        panel.axline((x[0], x[0]), slope=1, color=plots.GREY, linewidth=0.8, marker="", zorder=0)
        panel.plot(x, y, "o", markersize=2 if len(x) > 200 else 4, alpha=0.6, markeredgewidth=0)
        panel.set_xlabel(f"National proof\n({_TREND.unit})")
        panel.set_ylabel(f"International proof\n({_TREND.unit})")
        panel.locator_params(nbins=4)
        return figure

    origin = "computed from each country's DRP alone" if results.national is None else "as given"
    origin += ", and moved to the same base" * ("base" in results.run)
    return [
        tag("h2", "National against international proofs"),
        paragraph(
            f"Each point is a bull with a record in that country. The national proofs are {origin}."
            " On the grey line the two proofs are equal, and r is their correlation. A bull leaves "
            "the line when records abroad, his own or his relatives', add information."
        ),
        gallery(captions, draw, "National against international proofs"),
    ]


def _reliabilities(results: Results, bulls: pl.DataFrame, by_country: ByCountry) -> list[str]:
    heading = tag("h2", "Reliabilities")
    if "reliability" not in results.tables:
        why = "They could not be computed. A run with --reliability sampled will say why."
        return [heading, paragraph(why)]
    proven, found = results.tables["reliability"].join(bulls, on="animal", how="semi"), {}
    for country, own in by_country.items():
        at_home = proven["animal"].is_in(own["animal"].implode())
        found[country] = {
            kind: proven[country].alias("").filter(among).drop_nulls().to_numpy()
            for kind, among in (("In this country", at_home), ("Only abroad", ~at_home))
        }
    model = results.names.model
    groups, left_out = model.lineage.n_groups, "fixed groups" * model.fixed_groups
    percentiles = reliabilities.percentile_table(["Country", "Bulls with a record"], found)
    return [
        heading,
        reliabilities.method("proof", results.run, groups=groups, left_out=left_out),
        folded("Their distribution", percentiles, is_open=len(found) <= _MOST_UNFOLDED),
    ]
