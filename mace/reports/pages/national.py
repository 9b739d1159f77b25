"""The reports of `mace blup` and `mace reml`, which differ in where their variances come from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mace.files.model import ModelFile
from mace.mixed.reml.estimate import Estimate
from mace.national.model import AnimalModel, genetic_of, has_any
from mace.pedigrees.pedigree import Pedigree
from mace.reports.national import Evaluated
from mace.reports.numbers import counted, number, significant, style_for
from mace.reports.pages import frame, reliabilities
from mace.reports.pages.comparison import comparison_section
from mace.reports.pages.convergence import REML, reml_section, solver_section
from mace.reports.pages.fixed import categories_section, fixed_section, residuals_section
from mace.reports.pages.genomic import checks_section, gamma_section, tests_section
from mace.reports.pages.html import beside, folded, paragraph, table, tag
from mace.reports.pages.model import data_section, model_section
from mace.reports.pages.trend import Words, trend_section
from mace.reports.pages.variances import variances_section
from ordering.kernel import Array

_TOP = 10
_SEXES = {0: "Males", 1: "Females", -1: "Of unknown sex"}
_MOST_IN_TITLE = 4
_BREEDING_VALUE = (
    "A breeding value is an animal's predicted genetic merit in the units of the trait, of which "
    "its offspring inherit half on average."
)
_NOT_ADDITIVE = (
    "The genetic effect of this model is not additive. So its solutions, which stand in the place "
    "of breeding values, tell of the animals themselves, and not of their offspring."
)
_TREND = Words(
    "animal",
    "breeding value",
    "the trait's units",
    "Each figure has the mean breeding value of all animals, with or without records.",
)


@dataclass(frozen=True)
class Results:
    file: ModelFile
    model: AnimalModel
    pedigree: Pedigree
    evaluated: Evaluated
    variances: pl.DataFrame
    ratios: pl.DataFrame | None
    run: dict[str, Any]
    estimate: Estimate | None = None

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        return self.evaluated.tables

    @property
    def is_additive(self) -> bool:
        return self.file.genetic is not None and self.file.genetic.relationship.is_additive

    @property
    def columns(self) -> list[str]:
        """Those to show of the breeding values. Points of a curve say more than coefficients."""
        return [*(self.evaluated.points or self.labels), *self.file.indexes]

    @property
    def labels(self) -> list[str]:
        """Of the genetic coefficients."""
        further = [*self.evaluated.points, *self.file.indexes]
        return [c for c in self.tables["breeding_values"].columns[1:] if c not in further]

    def records(self, column: str) -> Array:
        """How many each listed animal has, of the traits in this column of the breeding values."""
        assert self.evaluated.traits_of is not None
        counts = has_any(self.model.observed, self.evaluated.traits_of[column])
        animals = genetic_of(self.model).level[0][counts] - len(self.pedigree.group_names)
        return np.bincount(animals, minlength=len(self.pedigree.ids))[self.pedigree.listed]

    def reliabilities(self, column: str) -> dict[str, Array]:
        own, recorded = self.tables["reliability"][column].alias(""), self.records(column) > 0
        return {
            kind: own.filter(among).drop_nulls().to_numpy()
            for kind, among in (("With records", recorded), ("Without records", ~recorded))
        }


def render(results: Results, warnings: list[str]) -> str:
    file, run, estimate = results.file, results.run, results.estimate
    sections = [
        *data_section(file, run),
        *model_section(file, run),
        *categories_section(results.tables, run),
        *variances_section(results.variances, results.ratios),
        *([*_breeding_values(results), *_trend(results)] if file.genetic else _solutions(results)),
        *comparison_section(results.evaluated.comparison, results.pedigree, "trait", _TREND),
        *_related_effects(results),
        *fixed_section(results.tables),
        *residuals_section(results.evaluated.residuals, file.categorical),
        *checks_section(results.tables.get("genotype_checks")),
        *gamma_section(results.tables.get("gamma")),
        *tests_section(results.tables.get("marker_effects"), results.labels, run),
        *(_reliabilities(results) if file.random_effects else []),
        tag("h2", "Convergence"),
    ]
    blup = "best linear unbiased prediction (BLUP)"
    found = "predicts breeding values" if file.genetic else "solves the model"
    if estimate:
        subject, command = "Variance components", "reml"
        introduction = (
            f"This run estimates the variances of a mixed model by {REML}. With those estimates "
            f"it then {found} by {blup}."
        )
        sections += [*reml_section(estimate, _changes(estimate), {}), tag("h3", "The solutions")]
    else:
        subject, command = "Genetic evaluation" if file.genetic else "Mixed model", "blup"
        introduction = f"This run {found} by {blup}, with the variances that it was given."
    sections += solver_section(run, results.evaluated.history)
    is_short = len(file.traits) <= _MOST_IN_TITLE
    title = (
        f"{subject}: {', '.join(file.traits) if is_short else counted(len(file.traits), 'trait')}"
    )
    return frame.page(title, command, [introduction, *_findings(results)], run, warnings, sections)


def _findings(results: Results) -> list[str]:
    sizes, ratios = results.run["sizes"], results.ratios
    animals = f", and {counted(sizes['animals'], 'animal')} in all" * bool(results.file.genetic)
    findings = [f"It has {counted(sizes['records'], 'record')}{animals}."]
    if ratios is not None:
        heritabilities = ratios.filter(ratio="heritability")["estimate"]
        findings.append(frame.span("The heritability", "The heritabilities", heritabilities))
    if results.file.genetic and "reliability" in results.tables:
        recorded = (results.reliabilities(each)["With records"] for each in results.columns)
        findings.append(
            frame.span(
                "The median reliability of the animals with records",
                "By trait, the median reliabilities of the animals with records",
                [np.median(each) for each in recorded if len(each)],
            )
        )
    return findings


def _breeding_values(results: Results) -> list[str]:
    values, rows = results.tables["breeding_values"], []
    for label in results.columns:
        own = values[label].to_numpy()
        figures = own.mean(), own.std(ddof=1) if len(own) > 1 else None, own.min(), own.max()
        rows.append([label, *(number(each, style_for(own.std())) for each in figures)])
    return [
        tag("h2", "Breeding values"),
        paragraph(
            _BREEDING_VALUE if results.is_additive else _NOT_ADDITIVE,
            f"The file breeding_values.csv has those of {counted(len(values), 'animal')}.",
            _of_curves(results),
            *(_of_index(name, weights) for name, weights in results.file.indexes.items()),
            frame.base(results.run, "breeding value"),
            _of_foreign(results.run),
        ),
        table(["Trait", "Mean", "SD", "Least", "Greatest"], rows),
        tag("h2", "Top animals"),
        paragraph(
            "The model does not say which direction is better, so both ends are listed. An "
            "animal's records are its own rows of the data with that trait.",
            "A parent's sex is that of its role, and any other animal's is the pedigree's."
            * (len(_by_sex(results)) > 1),
            reliabilities.meaning("breeding value"),
        ),
        *_top_animals(results),
    ]


def _of_index(name: str, weights: dict[str, float]) -> str:
    terms = " + ".join(f"{weight:g} × {label}" for label, weight in weights.items())  # noqa: RUF001
    return f"The index {name} is {terms.replace('+ -', '- ')}."


def _of_foreign(run: dict[str, Any]) -> str:
    if not (foreign := run.get("foreign")):
        return ""
    return (
        f"They take in {counted(foreign['proofs'], 'international proof')}, of which "
        f"{foreign['with_daughters_abroad']:,} rest on daughters abroad. What this country sent "
        "has been taken out of them."
    )


def _of_curves(results: Results) -> str:
    assert results.file.genetic is not None
    if results.evaluated.points:
        return "A name with @ is the value of an animal's curve there, or its sum over that range."
    if not any(each.column for each in results.file.genetic.regressors):
        return ""
    flags = "--at" if results.estimate else "--at or --sum-over"
    return (
        "These are the coefficients of the animals' curves, in the trait's units for each unit of "
        f"the regressor. To see values of the curves in their place, run again with {flags}."
    )


def _by_sex(results: Results) -> dict[str, Array]:
    """The listed animals of each kind that there is."""
    sex = results.pedigree.sex[results.pedigree.listed]
    kinds = {name: np.flatnonzero(sex == code) for code, name in _SEXES.items()}
    return {name: animals for name, animals in kinds.items() if len(animals)}


def _top_animals(results: Results) -> list[str]:
    tables, born = results.tables, results.pedigree.born[results.pedigree.listed]
    values, by_sex, lists = tables["breeding_values"], _by_sex(results), list[str]()
    known = {"Born": (born, ".0f")} if not np.isnan(born).all() else {}
    for label in results.columns:
        own, parts = values[label].to_numpy(), ""
        columns = known | {"Records": (results.records(label), ",.0f")}
        columns["Breeding value"] = own, style_for(own.std())
        if "reliability" in tables:
            columns["Reliability"] = tables["reliability"][label].to_numpy(), ".2f"
        for sex, animals in by_sex.items():
            ranked = animals[np.argsort(-own[animals], kind="stable")]
            parts += tag("h3", sex) * (len(by_sex) > 1) + _ends(values["animal"], ranked, columns)
        lists.append(folded(label, parts, is_open=not lists))
    return lists


def _ends(ids: pl.Series, ranked: Array, columns: dict[str, tuple[Array, str]]) -> str:
    def row(i: int) -> list[str]:
        return [ids[i], *(number(values[i], style) for values, style in columns.values())]

    ends = {"Highest": ranked[:_TOP], "Lowest": ranked[_TOP:][::-1][:_TOP]}
    return beside(
        table([name, *columns], map(row, end.tolist())) for name, end in ends.items() if len(end)
    )


def _trend(results: Results) -> list[str]:
    values, animals = results.tables["breeding_values"], results.pedigree.listed
    if (results.pedigree.parents < 0).all() and results.file.pedigree is None:
        text = "There is none to show, as a trend needs a pedigree's years of birth or generations."
        return [tag("h2", "Genetic trend"), paragraph(text)]
    series = {label: (animals, values[label].to_numpy()) for label in results.columns}
    return trend_section(results.pedigree, series, _TREND)


def _solutions(results: Results) -> list[str]:
    solution = pl.col("solution")
    ranges = (
        results.tables["effects"]
        .group_by("effect", "kind", "trait", maintain_order=True)
        .agg(pl.len(), least=solution.min(), greatest=solution.max())
    )
    rows = (
        [*names, number(count), significant(least), significant(greatest)]
        for *names, count, least, greatest in ranges.iter_rows()
    )
    return [
        tag("h2", "Solutions"),
        paragraph(
            "The model has no genetic effect, so there are no breeding values, no top animals and "
            "no genetic trend. This table has the range of each effect's solutions, and "
            "effects.csv has them all. Where fixed effects overlap, only the differences between "
            "their levels have a meaning."
        ),
        table(["Effect", "Kind", "Trait", "Levels", "Least", "Greatest"], rows, texts=3),
    ]


def _related_effects(results: Results) -> list[str]:
    """Beside a genetic effect. Without one, the other sections have every effect."""
    names = [each.name for each in results.file.random if each.relationship.kind]
    if not names or results.file.genetic is None:
        return []
    solutions = results.tables.get("random_effects", results.tables["effects"])
    parts = solutions.filter(pl.col("effect").is_in(names)).partition_by("effect", "trait")
    has_reliabilities, rows = "reliability" in solutions.columns, []
    for part in parts:
        own = part["solution"].to_numpy()
        figures = [number(each, style_for(own.std())) for each in (own.std(), own.min(), own.max())]
        if has_reliabilities:
            figures.append(number(part.select(pl.mean("reliability")).item(), ".2f"))
        rows.append([part["effect"][0], part["trait"][0], number(len(own)), *figures])
    header = ["Effect", "Trait", "Levels", "SD", "Least", "Greatest"]
    return [
        tag("h2", "Further related effects"),
        paragraph(
            "These effects are no part of the breeding values. The file effects.csv has their "
            "solutions for every level, with or without records."
        ),
        table(header + ["Mean reliability"] * has_reliabilities, rows, texts=2),
    ]


def _reliabilities(results: Results) -> list[str]:
    heading, tables = tag("h2", "Reliabilities"), results.tables
    if why := results.evaluated.why_no_reliabilities:
        return [heading, paragraph(f"They were not computed, as {why}.")]
    if results.file.genetic:
        value, names, counts = "breeding value", ["Trait", "Animals"], "Animals"
        found = {label: results.reliabilities(label) for label in results.columns}
    else:
        value, names, counts = "solution", ["Effect and trait"], "Levels"
        parts = tables["random_effects"].partition_by("trait", "effect", as_dict=True)
        found = {
            f"{effect}, {trait}": {"": part["reliability"].drop_nulls().to_numpy()}
            for (trait, effect), part in parts.items()
        }
    grouped = [e.relationship for e in results.model.random if e.relationship.n_groups]
    kind = "fixed groups" if all(each.fixed_groups for each in grouped) else "metafounders"
    left_out = "" if any(each.counts_groups for each in grouped) else kind
    return [
        heading,
        paragraph(reliabilities.meaning(value) * (results.file.genetic is None)),
        reliabilities.method(value, results.run, groups=len(grouped), left_out=left_out),
        reliabilities.histograms(found, counts),
        reliabilities.percentile_table(names, found),
    ]


def _changes(estimate: Estimate) -> dict[str, Array]:
    """The largest change in a variance, as a share of the greater of its two values."""
    path = np.array(
        [np.concatenate([np.diag(m) for m in each["matrices"]]) for each in estimate.rounds]
    )
    path = path[:, (path > 0).all(axis=0)]
    shares = abs(np.diff(path, axis=0)) / np.maximum(path[1:], path[:-1])
    return {"Largest relative change\nin a variance": shares.max(axis=1, initial=0)}
