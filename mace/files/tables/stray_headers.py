"""Headers among a table's rows, and rows above its header, as joining or sorting files leaves."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from mace.errors import InputError, warn
from mace.files.tables.cells import NUMBER, USUAL_NAME, split, trimmed
from mace.files.tables.codes import NO_NUMBER
from ordering.kernel import Array

_MOST_NAMES = 200  # of a header, in a pattern that looks for it again
_LEADING = 4  # columns, which are searched in every row


def repeated_headers(
    name: str, header: Sequence[str], columns: list[pl.Series], lines: Array
) -> Array:
    """Files that were joined end to end repeat their header, and must agree in it.

    A header that is neither the same nor clearly another stays a row, with a warning.
    """
    again = np.zeros(len(lines), dtype=bool)
    own = [pl.escape_regex(cell) for cell in header[:_MOST_NAMES] if cell]
    a_name = f"(?i)^({'|'.join([*own, USUAL_NAME])})$"
    count = _count(column.str.contains(a_name) for column in columns[:_LEADING])
    suspects = np.flatnonzero(count >= 2)
    if not suspects.size:
        return again
    cells = [column.gather(suspects).str.to_lowercase() for column in columns]
    known = [cell.lower() for cell in header]
    if header:
        is_same = [(each == cell).to_numpy() for each, cell in zip(cells, known, strict=True)]
        again[suspects] = np.all(is_same, axis=0)
    if again[suspects].all():
        return again

    # A word that other rows hold too is a value, as a breed is that also has a column of shares.
    values = pl.concat(column.filter(count < 2) for column in columns[:_LEADING]).unique()
    values = values.str.to_lowercase().implode()
    words = [each.set(each.is_in(values) | each.str.contains(NUMBER), "") for each in cells]
    own_names = _count(each.is_in(known) & (each != "") for each in words)
    is_other = ~again[suspects] & (own_names >= 2) & ~_has_data(cells, known)
    for row in suspects[is_other][:1]:
        raise InputError(
            f"{name}, line {lines[row]} is a second header, unlike the first: give the joined "
            "files the same columns, in the same order"
        )
    usual = _count(each.str.contains(f"^({USUAL_NAME})$") for each in words)
    for row in suspects[~again[suspects] & (usual >= 3)][:1]:
        warn_of_header(name, lines[row])
    return again


def _count(columns: Iterable[pl.Series]) -> Array:
    """The true cells of each row."""
    return np.asarray(np.sum([each.to_numpy() for each in columns], axis=0, dtype=np.int16))


def _has_data(cells: list[pl.Series], header: list[str]) -> Array:
    """For each row, whether it has a number or a missing value below a name."""
    found = [
        (each.str.contains(f"{NUMBER}|{NO_NUMBER}") & ~each.is_in([*filter(None, header)]))
        for each, name in zip(cells, header, strict=False)
        if name
    ]
    return _count(found) > 0


def warn_of_header(name: str, line: int) -> None:
    warn(
        f"{name}, line {line} looks like a header, and is read as a row. If it is a header, "
        "remove it"
    )


def warn_of_rows_above(name: str, above: pl.DataFrame, separator: str, width: int) -> None:
    """A title may be as wide as the header, but seldom has digits in most of its cells."""
    rows = (trimmed(cells).to_list() for cells in split(above["text"], separator))
    lines = [
        line
        for line, cells in zip(above["line"], rows, strict=True)
        if len(cells) == width and sum(bool(re.search(r"\d", cell)) for cell in cells) > width / 2
    ]
    if len(lines) > 1:
        warn(
            f"{name}, line {lines[0]} stands above the header and is skipped as a title, though it "
            f"looks like a row ({len(lines)} such lines). To keep them, move the header to the top"
        )
