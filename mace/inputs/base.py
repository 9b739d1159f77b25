"""The base of published values: the animals whose mean is 0."""

from collections.abc import Callable

import numpy as np
import polars as pl

from mace.errors import InputError, warn
from mace.files.conditions import Condition, are_conditions
from mace.files.pedigree import PedigreeFile, read_animals
from mace.files.sources import AnimalList
from mace.files.tables.codes import NO_NUMBER
from mace.pedigrees.ids import positions
from mace.pedigrees.pedigree import Pedigree
from ordering.kernel import Array

_SEXES = {"m": "true", "f": "false"}
_FEW = 10  # animals


def base_animals(
    base: AnimalList, pedigree: Pedigree, file: Callable[[], PedigreeFile] | None
) -> Array:
    """Their positions. Only conditions need the pedigree's `file`."""
    if not are_conditions(base):
        return read_animals(base, pedigree)
    conditions = [Condition.of(text, "--base") for text in base.split(",")]
    if file is None:
        raise InputError("--base has conditions, and there is no pedigree: list the base animals")
    read = file()
    meets = np.all([_meets(read, condition) for condition in conditions], axis=0)
    animals = positions(read.rows["animal"].filter(meets).unique(), pedigree.ids)
    if not len(animals):
        raise InputError(f"no animal in {read.table.name} has {base}: choose another --base")
    if len(animals) < _FEW <= len(read.rows) / _FEW:
        warn(f"the base rests on only {len(animals)} of the animals: check {base}")
    return np.sort(animals)


def _meets(file: PedigreeFile, condition: Condition) -> Array:
    """By row. An animal whose value is not known does not."""
    (column, sign, value), rows = condition, file.rows
    if column == "birth_year":
        cells = rows[column].cast(pl.String)
    elif column == "sex":
        if value.lower() not in _SEXES:
            raise InputError(f"--base takes sex=M or sex=F, and not {''.join(condition)}")
        cells, value = rows["male"].cast(pl.String), _SEXES[value.lower()]
    else:
        cells = file.table.text(column).gather(rows["row"])
    is_known = ~cells.str.contains(NO_NUMBER).fill_null(True).to_numpy()
    if not is_known.any():
        raise InputError(
            f"{file.table.name} gives no animal's {column}, which --base needs: add that column, "
            "or list the base animals in a file"
        )
    table = file.table.gather(rows["row"].to_numpy()).with_only(column, cells).filter(is_known)
    meets = np.zeros(len(rows), dtype=bool)
    meets[is_known] = Condition(column, sign, value).holds(table)
    return meets
