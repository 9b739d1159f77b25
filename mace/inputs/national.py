"""A model file with its data and pedigree, joined into an animal model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mace.errors import InputError, warn
from mace.files.model import ModelFile
from mace.files.pedigree import read_pedigree, warn_of_founders
from mace.files.table import Table, read_table
from mace.limits import require_few_groups
from mace.national.model import AnimalModel, Effect
from mace.options.definition import option_names
from mace.options.reading import Reading
from mace.pedigrees.ids import positions, warn_of_lookalikes
from mace.pedigrees.pedigree import Pedigree
from ordering.kernel import Array


@dataclass(frozen=True)
class Inputs:
    """The model's records are centred on `means`, which the first fixed effect takes back."""

    model: AnimalModel
    pedigree: Pedigree
    means: Array
    levels: list[tuple[str, pl.Series]]  # each effect's name and levels, fixed before random

    def on_users_scale(self, x: Array) -> Array:
        """A solution of the model, for the records as they were given."""
        x, n_levels = x.copy(), self.model.fixed[0].n_levels
        x[: n_levels * self.model.n_traits] += np.tile(self.means, n_levels)
        return x


def reading_for(file: ModelFile, arguments: Mapping[str, Any]) -> Reading:
    """An argument that is set overrides the model's key."""
    given = {name: value for name, value in arguments.items() if name in option_names(Reading)}
    return Reading.of(file.reading | {k: v for k, v in given.items() if v or k not in file.reading})


def read_inputs(file: ModelFile, reading: Reading) -> Inputs:
    columns = [*file.traits, *file.genetic_columns, *file.classes, *file.covariates]
    columns += [column for column, _ in file.random] + ([file.weight] if file.weight else [])
    table = read_table(file.data, "data", list(dict.fromkeys(columns)))
    observed = np.column_stack([table.numbers(trait, optional=True) for trait in file.traits])
    for trait in np.flatnonzero(np.isnan(observed).all(axis=0)):
        raise InputError(f"{table.name} has no value for {file.traits[trait]}: drop that trait")
    if not (used := ~np.isnan(observed).all(axis=1)).all():
        warn(f"{table.name}: {(~used).sum():,} rows have no value for any trait, and are left out")
        table, observed = table.filter(used), observed[used]

    ids = [table.ids(name, required=k == 0) for k, name in enumerate(file.genetic_columns)]
    pedigree = read_pedigree(file.pedigree, reading, founders=pl.concat(ids))
    warn_of_founders(pedigree, pl.concat(ids), f"animals in {table.name}")
    lineage = pedigree.lineage(inbreeding=file.inbreeding)
    if file.fixed_groups:
        require_few_groups(lineage.n_groups * len(file.genetic_covariance))
    animals = np.stack([positions(each, pedigree.ids) for each in ids])

    no_level, first_level = pl.Series([None], dtype=pl.String), np.zeros(len(table), dtype=int)
    fixed = [_class(table, name) for name in file.classes]
    fixed = sorted(fixed, key=lambda each: -len(each[1])) or [
        ("mean", no_level, Effect(first_level, 1))
    ]
    fixed += [
        (name, no_level, Effect(first_level, 1, table.numbers(name))) for name in file.covariates
    ]
    # A column of animals, such as the dams, may have unknown ones.
    random = [
        _class(table, name, covariance, of_animals=name in file.genetic_columns)
        for name, covariance in file.random
    ]
    means = np.nanmean(observed, axis=0)
    model = AnimalModel(
        observed=observed - means,
        weight=table.numbers(file.weight, positive=True) if file.weight else np.ones(len(table)),
        residual=file.residual,
        fixed=[effect for *_, effect in fixed],
        random=[effect for *_, effect in random],
        lineage=lineage,
        nodes=np.where(animals < 0, -1, lineage.n_groups + animals),
        genetic_covariance=file.genetic_covariance,
        fixed_groups=file.fixed_groups,
    )
    return Inputs(model, pedigree, means, [(name, levels) for name, levels, _ in fixed + random])


def _class(
    table: Table, name: str, covariance: Array | None = None, *, of_animals: bool = False
) -> tuple[str, pl.Series, Effect]:
    cells = table.ids(name) if of_animals else table.labels(name)
    if not of_animals:
        table.refuse(
            cells.str.contains(r"(?i)^(\.|N/?A|NaN|NULL|#N/A|#.*[!?])$"),
            cells,
            "is missing: give it a level, or remove the row",
        )
    levels = cells.drop_nulls().unique(maintain_order=True)
    if not of_animals:
        warn_of_lookalikes(levels, levels, f"levels of {name}")
    return name, levels, Effect(positions(cells, levels), len(levels), covariance=covariance)
