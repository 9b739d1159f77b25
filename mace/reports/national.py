"""The solutions of an animal model as tables."""

from collections.abc import Sequence

import polars as pl

from mace.files.model import ModelFile
from mace.national.genotypes import Genotypes
from mace.national.model import AnimalModel
from mace.national.validation import Ability
from mace.pedigrees.pedigree import Pedigree
from ordering.kernel import Array

Levels = Sequence[tuple[str, pl.Series]]  # each effect's name and levels, fixed before random


def effect_labels(
    file: ModelFile, model: AnimalModel, levels: Levels, pedigree: Pedigree, *, animals: bool
) -> pl.DataFrame:
    """The columns kind, effect, level and trait, for each unknown; the animals' on request."""
    n_fixed = len(model.fixed) - model.has_j
    parts = [("fixed", *each, file.traits) for each in levels[:n_fixed]]
    if model.has_j:
        parts.append(("fixed", "J", pl.Series([None], dtype=pl.String), file.traits))
    parts += [("random", *each, file.traits) for each in levels[n_fixed:]]
    parts.append(("group", "group", pedigree.group_names, file.genetic_labels))
    if animals:
        parts.append(("animal", "animal", pedigree.ids, file.genetic_labels))
    return pl.concat(
        pl.DataFrame({"level": names})
        .join(pl.DataFrame({"trait": columns}), how="cross", maintain_order="left_right")
        .select(pl.lit(kind).alias("kind"), pl.lit(name).alias("effect"), "level", "trait")
        for kind, name, names, columns in parts
    )


def by_animal(file: ModelFile, pedigree: Pedigree, of_nodes: Array) -> pl.DataFrame:
    values = of_nodes[len(pedigree.group_names) + pedigree.listed]
    return pedigree.table(pedigree.listed, file.genetic_labels, values)


def marker_table(
    file: ModelFile, snps: pl.Series, genotypes: Genotypes, effects: Array
) -> pl.DataFrame:
    table = pl.DataFrame({"snp": snps, "frequency": genotypes.frequency})
    by_trait = pl.DataFrame(effects, schema=file.genetic_labels, orient="row")
    return table.hstack(by_trait).filter(genotypes.used)


def ability_table(file: ModelFile, rows: list[Ability]) -> pl.DataFrame:
    table = pl.DataFrame(rows, schema=Ability._fields, orient="row").fill_nan(None)
    return table.with_columns(trait=pl.Series(file.traits).gather(table["trait"]))
