"""The data of a national model: the rows that can be used, and their numbers and classes."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mace.errors import InputError, warn
from mace.files.model import ModelFile
from mace.files.table import Table, read_table
from mace.options.reading import DataReading
from ordering.kernel import Array


@dataclass(frozen=True)
class Records:
    table: Table  # the rows that are used
    numbers: dict[str, Array]  # the traits, with NaN for missing; the covariates; the weight
    classes: dict[str, pl.Series]
    left_out: dict[str, int]  # rows, by the first reason that holds


def read_records(file: ModelFile, reading: DataReading) -> Records:
    weight = [file.weight] if file.weight else []
    numeric = list(dict.fromkeys([*file.traits, *file.covariates, *weight]))
    others = [*file.genetic_columns, *file.classes, *(column for column, _ in file.random)]
    reading.require_columns(columns := list(dict.fromkeys(numeric + others)))
    table, codes = read_table(file.data, "data", columns), reading.missing_codes
    numbers = {
        name: table.numbers(name, optional=True, missing=codes(name)) for name in file.traits
    }

    used = ~np.isnan(np.column_stack(list(numbers.values()))).all(axis=1)
    if left_out := {"no value for any trait": int((~used).sum())} if not used.all() else {}:
        share = f"{(~used).sum():,} of {len(used):,}"
        warn(f"{table.name}: the rows with no value for any trait are left out ({share})")
        table, numbers = table.filter(used), {name: each[used] for name, each in numbers.items()}
    numbers |= {
        name: table.numbers(name, positive=name in weight, optional=True, missing=codes(name))
        for name in [*file.covariates, *weight]
    }
    classes = {name: table.levels(name, codes(name)) for name in file.classes}

    lacking = {name: np.isnan(numbers[name]) for name in [*file.covariates, *weight]}
    lacking |= {name: cells.is_null().to_numpy() for name, cells in classes.items()}
    used = np.ones(len(table), dtype=bool)
    for name, rows in lacking.items():
        problem = "is missing, so the row is left out"
        if codes(name) and not isinstance(reading.missing, dict):
            problem += ". To declare codes for one column alone, write missing.COLUMN = [CODE]"
        if count := table.doubt(used & rows, table.text(name), problem):
            left_out[f"no {name}"], used = count, used & ~rows
    if not used.all():
        table, numbers = table.filter(used), {name: each[used] for name, each in numbers.items()}
        classes = {name: cells.filter(used) for name, cells in classes.items()}

    for trait in (trait for trait in file.traits if np.isnan(numbers[trait]).all()):
        raise InputError(
            f"{table.name} has no value for {trait} in a row that can be used: check the file and "
            "the missing codes, or drop that trait"
        )
    for name, values in numbers.items():
        table.warn_of_outliers(name, values, codes(name), many_zeros=name in file.covariates)
    return Records(table, numbers, classes, left_out)
