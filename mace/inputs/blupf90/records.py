"""The data file as BLUPF90 reads it, and the missing codes that make us read it alike."""

from pathlib import Path

import numpy as np
import polars as pl

from mace.errors import InputError
from mace.files.blupf90.parameters import Effect, Parameters, Term
from mace.files.tables.codes import whole_numbers
from mace.files.tables.table import Table, read_table
from ordering.kernel import Array


def read_columns(path: Path, role: str, needed: int) -> Table:
    table = read_table(path, role, ["1"])
    if len(table.columns) < needed:
        raise InputError(
            f"{path} has {len(table.columns)} columns, and the parameter file asks for column "
            f"{needed}: check that it is the right file"
        )
    return table


def integers(table: Table, column: int) -> Array:
    """We compare levels as text, so each number must have one spelling."""
    cells = whole_numbers(table.text(str(column)))
    wrong = ~cells.str.contains(r"^(0|[1-9]\d{0,9})$")
    table.refuse(wrong, cells, "must be a whole number of 0 or more, like 7: renumber it")
    return cells.cast(pl.Int64).to_numpy()


class Records:
    """`observed` is traits x rows. `missing` gathers the code of each column that has one."""

    def __init__(self, parameters: Parameters, code: int) -> None:
        effects = [*parameters.fixed, *(e for group in parameters.random for e in group.effects)]
        columns = [max(term.levels, term.covariate) for e in effects for term in e.terms]
        needed = max(columns + parameters.traits + parameters.weights)
        self.table = read_columns(parameters.data, "data", needed)
        self.missing = dict.fromkeys(parameters.traits, code)
        self.observed = np.stack([self.values(column) != code for column in parameters.traits])
        self._read: dict[int, Array] = {}
        self._as_given: dict[int, Array] = {}
        self._weigh(parameters.weights)
        for column, rows in zip(parameters.traits, self.observed, strict=True):
            if not rows.any():
                raise InputError(
                    f"{parameters.data} has no record in column {column}, as {code} is missing: "
                    "check OBSERVATION(S) and OPTION missing"
                )

    @property
    def used(self) -> Array:
        """The rows that have any trait."""
        return np.asarray(self.observed.any(axis=0))

    def values(self, column: int) -> Array:
        return self.table.numbers(str(column))

    def levels(self, effect: Effect, term: Term) -> Array:
        """Of every row, whether it has the trait or not."""
        if term.levels not in self._read:
            self._read[term.levels] = integers(self.table, term.levels)
        self.refuse(
            self.observed[term.trait] & (self._read[term.levels] > effect.n_levels),
            term.levels,
            f"is above the {effect.n_levels:,} levels of effect {effect.number}: raise that number "
            f"in {effect.line}",
        )
        return self._read[term.levels]

    def refuse(self, wrong: Array, column: int, problem: str) -> None:
        self.table.refuse(wrong, self.table.text(str(column)), problem)

    def take_as_given(self, column: int, rows: Array) -> None:
        """In these rows, the column's missing code would be a value or a level."""
        self._as_given[column] = rows | self._as_given.get(column, False)

    def lack_at_zero(self, column: int, rows: Array) -> None:
        """These rows have 0 in the column, and it means that they lack something."""
        if rows.any() and self.missing.setdefault(column, 0):
            self._refuse_two_meanings(rows, column)

    def missing_codes(self) -> dict[int, list[int]]:
        """Once every use of a column is known. A model file gives it one meaning for all."""
        for column, rows in self._as_given.items():
            is_code = self.values(column) == self.missing.get(column, np.nan)
            self._refuse_two_meanings(rows & is_code, column)
        return {column: [code] for column, code in self.missing.items()}

    def _refuse_two_meanings(self, rows: Array, column: int) -> None:
        problem = "is missing in one use of the column and not in another: give each use a column"
        self.refuse(rows, column, problem)

    def _weigh(self, columns: list[int]) -> None:
        """A weight of 0 takes the record out of BLUPF90's equations."""
        if not columns:
            return
        weights = np.stack([self.values(column) for column in columns])
        weights, columns = np.resize(weights, self.observed.shape), columns * len(self.observed)
        counts = (self.observed & (weights != 0)).any(axis=0)
        for column, weight, rows in zip(columns, weights, self.observed, strict=False):
            self.refuse(rows & (weight < 0), column, "is a negative weight: correct it")
            self.refuse(
                rows & counts & (weight == 0),
                column,
                "is a weight of 0 for only some of the row's traits: write those as missing",
            )
            self.lack_at_zero(column, weight == 0)
            self.take_as_given(column, rows & counts)
        self.observed &= counts
