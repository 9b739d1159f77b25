"""A condition on a column of a table, such as year>=2020. It is parsed, and never run as code."""

import operator
import os
import re
from typing import NamedTuple, TypeGuard

import numpy as np

from mace.errors import InputError
from mace.files.tables.table import Table
from ordering.kernel import Array

_SIGNS = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
    "=": operator.eq,
}
_NUMBER, _DATE = r"[-+]?\d+(\.\d+)?", r"\d{4}-\d\d-\d\d"


def are_conditions(text: object) -> TypeGuard[str]:
    """Where a file may be given in their place."""
    return isinstance(text, str) and bool({*text} & {*"<=>"}) and not os.path.lexists(text)


class Condition(NamedTuple):
    column: str
    sign: str
    value: str

    @classmethod
    def of(cls, text: object, flag: str) -> "Condition":
        parts = re.fullmatch(rf"\s*([^<>=!]+?)\s*({'|'.join(_SIGNS)})\s*([^<>=]+?)\s*", str(text))
        if not parts:
            raise InputError(
                f'write {flag} as a column, a sign and a value, like "year>=2020", and not '
                f"'{text}'. In a shell it needs its quotes"
            )
        condition = cls(parts[1], parts[2], parts[3].strip("'\""))
        if condition.sign[0] in "<>" and not re.fullmatch(f"{_NUMBER}|{_DATE}", condition.value):
            raise InputError(
                f"{flag} can order only numbers, and dates like 2020-06-30, not '{condition.value}'"
            )
        return condition

    def holds(self, table: Table, missing: list[str] | None = None) -> Array:
        """For each row, all of which must have a value."""
        cells = table.text(self.column)
        if re.fullmatch(_NUMBER, self.value):
            numbers = table.numbers(self.column, optional=True, missing=missing)
            return self.among(numbers, table)
        if re.fullmatch(_DATE, self.value):
            problem = "is no date like 2020-06-30: write the dates so, or use a column of years"
            table.refuse(~cells.str.contains(f"^{_DATE}"), cells, problem)
            cells = cells.str.head(len(self.value))
        return np.asarray(_SIGNS[self.sign](cells, self.value))

    def among(self, numbers: Array, table: Table) -> Array:
        """The same for a number of each row, which is NaN where it has none."""
        if not re.fullmatch(_NUMBER, self.value):
            raise InputError(
                f"{self.column} holds numbers, so compare it with one, not '{self.value}'"
            )
        for row in np.flatnonzero(np.isnan(numbers))[:1]:
            raise InputError(
                f"{table.where(row)} has no {self.column}, so it is on neither side of "
                f"{''.join(self)}: fill it in, or remove the row"
            )
        return np.asarray(_SIGNS[self.sign](numbers, float(self.value)))
