"""A model file with its data and pedigree, joined into an animal model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mace.files.cells import matches
from mace.files.codes import is_among
from mace.files.model import ModelFile
from mace.files.pedigree import read_pedigree, warn_of_founders
from mace.files.placeholders import names_no_animal
from mace.files.records import read_records
from mace.files.table import NEEDS_ID, Table
from mace.inputs.doubts import warn_of_dependent, warn_of_empty_model
from mace.limits import require_few_groups
from mace.national.covariates import Standardised, standardise
from mace.national.model import AnimalModel, Effect
from mace.options.definition import option_names
from mace.options.reading import DataReading
from mace.pedigrees.ids import LIKE_A_CODE, positions, warn_of_lookalikes
from mace.pedigrees.pedigree import Pedigree
from mace.phases import Phases
from ordering.kernel import Array

_Class = tuple[str, pl.Series, Effect]  # with its name and levels
_MOSTLY = 0.9


@dataclass(frozen=True)
class Inputs:
    given: AnimalModel
    standardised: Standardised  # its model is the one to solve
    pedigree: Pedigree
    levels: list[tuple[str, pl.Series]]  # each effect's name and levels, fixed before random
    left_out: dict[str, int]  # rows of the data, by reason


def reading_for(file: ModelFile, arguments: Mapping[str, Any]) -> DataReading:
    """An argument that is set overrides the model's key."""
    given = {name: arguments[name] for name in option_names(DataReading)}
    return DataReading.of(
        file.reading | {k: v for k, v in given.items() if v is not None and v is not False}
    )


def read_inputs(file: ModelFile, reading: DataReading, phases: Phases) -> Inputs:
    with phases("reading"):
        records = read_records(file, reading)
        table, numbers = records.table, records.numbers
        ids = [table.ids(name, required=k == 0) for k, name in enumerate(file.genetic_columns)]
        # A missing code names no animal, unless the pedigree has one of that id.
        named = pl.concat(
            each.filter(~is_among(each, reading.missing_codes(each.name))) for each in ids
        )
        pedigree = read_pedigree(file.pedigree, reading, founders=named)
        animals = np.stack([positions(each, pedigree.ids) for each in ids])
        table.refuse(animals[0] < 0, ids[0], NEEDS_ID)
        warn_of_founders(pedigree, named, f"animals in {table.name}")
        if file.fixed_groups:
            require_few_groups(len(pedigree.group_names) * len(file.genetic_covariance))

        no_level, first_level = pl.Series([None], dtype=pl.String), np.zeros(len(table), dtype=int)
        fixed = [_class(table, cells, reading) for cells in records.classes.values()]
        fixed = sorted(fixed, key=lambda each: -len(each[1])) or [
            ("mean", no_level, Effect(first_level, 1))
        ]
        fixed += [(n, no_level, Effect(first_level, 1, numbers[n])) for n in file.covariates]
        random = [
            _class(
                table,
                _random_levels(table, name, file, reading, pedigree, animals[0]),
                reading,
                covariance,
            )
            for name, covariance in file.random
        ]
    with phases("inbreeding"):
        lineage = pedigree.lineage(inbreeding=file.inbreeding)
    model = AnimalModel(
        observed=np.column_stack([numbers[trait] for trait in file.traits]),
        weight=numbers[file.weight] if file.weight else np.ones(len(table)),
        residual=file.residual,
        fixed=[effect for *_, effect in fixed],
        random=[effect for *_, effect in random],
        lineage=lineage,
        nodes=np.where(animals < 0, -1, lineage.n_groups + animals),
        genetic_covariance=file.genetic_covariance,
        fixed_groups=file.fixed_groups,
    )
    levels = [(name, levels) for name, levels, _ in fixed + random]
    with phases("building", "the model"):
        standardised = standardise(model)
        warn_of_dependent(file, model, standardised)
        warn_of_empty_model(file, table, model, [name for name, _ in levels])
    return Inputs(model, standardised, pedigree, levels, records.left_out)


def _class(
    table: Table, cells: pl.Series, reading: DataReading, covariance: Array | None = None
) -> _Class:
    levels = cells.drop_nulls().unique(maintain_order=True)
    warn_of_lookalikes(levels, levels, f"levels of {cells.name}")
    negative = levels.filter(levels.str.contains(r"^-\d"))
    if (
        len(negative) == 1
        and negative.str.contains(r"^-9+$").all()
        and reading.missing_codes(cells.name) != []
    ):
        problem = f"counts as a level. If it means missing, add --missing={negative[0]}"
        table.doubt((cells == negative[0]).fill_null(False), cells, problem)
    return cells.name, levels, Effect(positions(cells, levels), len(levels), covariance=covariance)


def _random_levels(
    table: Table,
    name: str,
    file: ModelFile,
    reading: DataReading,
    pedigree: Pedigree,
    animal: Array,
) -> pl.Series:
    """Null where a record has no such effect. In a column of animals, 0 is an unknown one."""
    codes = reading.missing_codes(name)
    cells, genetic = table.levels(name, codes), map(table.located, file.genetic_columns)
    is_genetic = table.located(name) in genetic
    if not is_genetic and not _is_of_parents(table, cells, pedigree, animal, codes):
        return cells
    ids = table.ids(name)
    unknown = names_no_animal(ids, reading) | is_among(ids, codes)
    absent = pl.Series(positions(ids, pedigree.ids) < 0)
    ids = ids.set(unknown & absent, None)
    if reading.unknown_codes != []:
        doubtful = absent & ids.str.contains(LIKE_A_CODE).fill_null(False)
        problem = "counts as a level. If it stands for an unknown animal, declare it with --unknown"
        table.doubt(doubtful, ids, problem)
    return ids


def _is_of_parents(
    table: Table, cells: pl.Series, pedigree: Pedigree, animal: Array, codes: list[str] | None
) -> bool:
    """By its name, or by what it holds. Numbered pens may look like numbered animals by chance."""
    if any(matches([cells.name], name) for name in ("sire", "dam")):
        return True
    found, zero = positions(cells, pedigree.ids), cells.str.contains(r"^0+$").fill_null(False)
    if not (known := found >= 0).any():
        return False
    if (pedigree.parents[:, animal[known]] == found[known]).mean(axis=1).max() > _MOSTLY:
        return True
    if known.sum() < _MOSTLY * int(cells.filter(~zero).count()):
        return False
    if not cells.str.contains(r"^\d+$").all():
        return True
    if codes is None and zero.sum() > 2 * np.bincount(found[known]).max():
        problem = f"counts as a level. If it is an unknown animal, write missing.{cells.name} = [0]"
        table.doubt(zero, cells, problem)
    return False
