"""The solutions of an animal model as tables."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mace.files.effects import Named, RandomSection
from mace.files.model import ModelFile
from mace.files.predictor import Predictor
from mace.genotypes.matrix import Genotypes
from mace.national.model import GENETIC, AnimalModel, RandomEffect
from mace.national.results.markers import MarkerErrors
from mace.national.results.validation import Ability
from mace.pedigrees.pedigree import Pedigree
from mace.reports.comparison import Comparison
from ordering.kernel import Array

_TESTS = ("standard_error", "p_value", "pev")


class Evaluated(NamedTuple):
    """A solved model. The three fields after its record serve only its report."""

    tables: dict[str, pl.DataFrame]
    record: dict[str, Any]  # for run.json
    points: list[str]  # the breeding values' columns that are points or sums of a curve
    history: Array | None  # the stopping rule's value after each round, unless solved directly
    why_no_reliabilities: str
    predictor: Callable[[], Predictor] | None = None
    residuals: pl.DataFrame | None = None  # for a report: fitted.csv, with them scaled too
    comparison: Comparison | None = None
    traits_of: dict[str, Array] | None = None  # those in each column of the breeding values


def fixed_labels(file: ModelFile, model: AnimalModel, named: list[Named]) -> pl.DataFrame:
    """The columns kind, effect, level, trait and shown, by fixed equation."""
    if model.j is not None:
        traits = np.broadcast_to(model.fixed[-1].traits, model.n_traits)
        named = [*named, Named("J", pl.Series([None], dtype=pl.String), traits)]
    return pl.concat(
        _labels("fixed", name, ids, file.traits, shown) for name, ids, shown, _ in named
    )


def unknown_labels(section: RandomSection, effect: RandomEffect, levels: Pedigree) -> pl.DataFrame:
    """The same for a random effect. Unknowns that are not its levels themselves have no level."""
    ids, relationship = levels.ids, effect.relationship
    if relationship.loadings is not None:
        ids = ids.clear(relationship.size)
    kind, name = ("animal", "animal") if effect.name == GENETIC else ("random", section.name)
    own = _labels(kind, name, ids, section.labels, section.shown)
    return pl.concat([_group_labels(section, levels), own])


def level_table(section: RandomSection, levels: Pedigree, **columns: Array) -> pl.DataFrame:
    """Its rows of effects.csv, from columns that are levels x coefficients.

    Of the genetic effect these are only the groups, as its animals have a table of their own.
    """
    n_groups = len(levels.group_names)
    listed = levels.listed[:0] if section.title == GENETIC else levels.listed
    own = _labels("random", section.name, levels.ids.gather(listed), section.labels, section.shown)
    rows = np.append(np.arange(n_groups), n_groups + listed)
    labels = pl.concat([_group_labels(section, levels), own])
    return effect_table(labels, **{name: each[rows].ravel() for name, each in columns.items()})


def _group_labels(section: RandomSection, levels: Pedigree) -> pl.DataFrame:
    name = "group" if section.title == GENETIC else section.name
    return _labels("group", name, levels.group_names, section.labels, section.shown)


def _labels(kind: str, name: str, ids: pl.Series, labels: list[str], shown: Array) -> pl.DataFrame:
    coefficients = pl.DataFrame({"trait": labels, "shown": shown})
    table = pl.DataFrame({"level": ids}).join(
        coefficients, how="cross", maintain_order="left_right"
    )
    return table.select(pl.lit(kind).alias("kind"), pl.lit(name).alias("effect"), pl.all())


def effect_table(labels: pl.DataFrame, **columns: Array) -> pl.DataFrame:
    """NaN is an empty cell."""
    return labels.with_columns(**columns).filter("shown").drop("shown").fill_nan(None)


def by_animal(
    genetic: RandomSection | None, pedigree: Pedigree, of_nodes: Array, points: Sequence[str] = ()
) -> pl.DataFrame:
    """The columns of the genetic coefficients may be followed by those of a curve's `points`."""
    if genetic is None:
        return pedigree.ids.to_frame()
    values = of_nodes[len(pedigree.group_names) + pedigree.listed]
    table = pedigree.table(pedigree.listed, [*genetic.labels, *points], values)
    return _without_hidden(table, genetic)


def marker_table(
    genetic: RandomSection,
    snps: pl.Series,
    known: pl.DataFrame,
    genotypes: Genotypes,
    effects: Array,
    errors: MarkerErrors | None,
) -> pl.DataFrame:
    """`known` is a map of the SNPs. What it lacks has no column."""
    columns = [snps.alias("snp"), pl.Series("frequency", genotypes.frequency)]
    shown = {label: k for k, label in enumerate(genetic.labels) if genetic.shown[k]}
    columns += [pl.Series(label, effects[:, k]) for label, k in shown.items()]
    further = ["allele", "other_allele", *(("chromosome", "position") if errors else ())]
    columns += [known[key] for key in further if known[key].count() and key not in shown]
    if errors:
        tests = np.sqrt(errors.of_estimates), errors.p_values(effects), errors.pev
        for label, k in shown.items():
            for name, values in zip(_TESTS, tests, strict=True):
                own = test_column(name, label, list(shown))
                columns.append(pl.Series(own, values[:, k], nan_to_null=True))
    return pl.DataFrame(columns).filter(genotypes.used)


def test_column(name: str, label: str, labels: list[str]) -> str:
    """It names its trait only where there are several."""
    return name if len(labels) == 1 and label not in _TESTS else f"{name}:{label}"


def weight_table(genetic: RandomSection, ids: pl.Series, weights: Array) -> pl.DataFrame:
    by_trait = pl.DataFrame(weights, schema=genetic.labels, orient="row")
    return ids.to_frame("animal").hstack(_without_hidden(by_trait, genetic))


def _without_hidden(table: pl.DataFrame, genetic: RandomSection) -> pl.DataFrame:
    """Not by `drop`, which would take a label such as ^x$ for a pattern."""
    is_shown = dict(zip(genetic.labels, genetic.shown, strict=True))
    return pl.DataFrame([column for column in table if is_shown.get(column.name, True)])


def ability_table(file: ModelFile, rows: list[Ability]) -> pl.DataFrame:
    table = pl.DataFrame(rows, schema=Ability._fields, orient="row").fill_nan(None)
    return table.with_columns(trait=pl.Series(file.traits).gather(table["trait"]))
