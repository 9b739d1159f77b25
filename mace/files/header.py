"""Where a table's header is, if it has one, and its rows as columns of cells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mace.errors import InputError, warn
from mace.files.cells import MOST_TITLE_LINES, find_header, find_separator, matches, split, trimmed
from mace.files.codes import NO_ID, UNKNOWN
from mace.files.comments import without_comments
from mace.limits import MOST_COLUMNS, require_at_most
from ordering.kernel import Array

_NUMBER = r"^[-+]?\d+([.,]\d*)?$"
_COUNTED = r"(V|X|column_)\d+"  # as R and polars name columns
_MOST_NAMES = 200  # of a header, in a pattern that looks for it again


@dataclass(frozen=True)
class Grid:
    header: list[str] | None
    columns: list[pl.Series]
    lines: Array
    separator: str


def as_grid(
    name: str,
    numbered: pl.DataFrame,
    required: Sequence[str],
    given: Mapping[str, str],
    ragged: bool,
    expected: Sequence[str] = (),
) -> Grid:
    """The `expected` columns may be missing, and only help to find the header."""
    names = [each for each in {*required, *given.values()} if not each.isdecimal()]

    def count_names(cells: list[str]) -> int:
        count = sum(bool(matches(cells, each)) for each in names) * (len(cells) <= MOST_COLUMNS)
        return count and count + sum(bool(matches(cells, each)) for each in expected)

    by_number = all(given.get(each, each).isdecimal() for each in required)
    # An animal may be called Pat, and a country IND: one name alone does not make a header.
    enough = min(2, len(names) + len(expected) or 1)
    numbered = without_comments(name, numbered, count_names, enough)
    if numbered.is_empty():
        raise InputError(f"{name} is empty: it needs a header with {', '.join(required)}, and rows")
    text, header = numbered["text"], None
    row, separator, cells = find_header(text, count_names)
    if count_names(cells) >= enough and not (
        by_number and any(re.match(_NUMBER, cell) for cell in cells)
    ):
        header = cells
    else:
        separator = find_separator(text)
        row = _unknown_header(name, numbered, separator, by_number)
        header = trimmed(split(text[row : row + 1], separator)[0]).to_list() if row >= 0 else None
    while header and not header[-1]:
        header.pop()

    body = numbered.slice(row + 1)
    lines, rows = body["line"].to_numpy(), split(body["text"], separator)
    if header and _has_row_names(name, text[row], separator, rows):
        rows = rows.list.slice(1)
    count = rows.list.len().to_numpy()
    width = len(header) if header else int(count.max() if ragged else count[0])
    require_at_most(width, MOST_COLUMNS, f"columns in {name}", "check that it is the right file")
    wrong = (count < width) & (not ragged)
    if (count > width).any():
        wrong |= rows.list.slice(width).list.join("").str.contains(r'[^\s"]').to_numpy()
    if wrong.any():
        first = int(np.argmax(wrong))
        raise InputError(
            f"{name}, line {lines[first]} has {count[first]} cells, and the "
            f"{'header' if header else 'first line'} {width}: give each column one cell, with 0 "
            "for an unknown parent, and quotes around a cell that holds the separator"
            + ". In R, write it with row.names = FALSE"
            * bool(header and (count == width + 1).all())
            + f". No line names the columns {', '.join(required)}" * (not header and not by_number)
        )
    columns = [trimmed(rows.list.get(i, null_on_oob=True).fill_null("")) for i in range(width)]
    if header and (again := _repeated_headers(name, header, columns, lines)).any():
        columns, lines = [column.filter(~again) for column in columns], lines[~again]
    return Grid(header, columns, lines, separator)


def _has_row_names(name: str, header: str, separator: str, rows: pl.Series) -> bool:
    """R's write.table begins each row with a name, which has no cell in the header."""
    width = len(split(pl.Series([header]), separator)[0])
    if rows.is_empty() or len(rows[0]) != width + 1 or (rows.list.len() != width + 1).any():
        return False
    first = rows.list.first().str.strip_chars()
    if header.lstrip().startswith('"') and first.str.contains(r'^".+"$').all():
        # Where every cell is quoted, it is no work of R's unless the names are numbers or ids.
        counted = first.str.contains(r'^"\d+"$').all() and first.is_unique().all()
        repeated = any((rows.list.get(k) == first).all() for k in range(1, width + 1))
        if counted or repeated or not rows.list.last().str.contains('"').all():
            return first.is_unique().all() and (rows.list.last() != "").any()
    if (first != pl.int_range(1, len(first) + 1, eager=True).cast(pl.String)).any():
        return False
    # Without quotes, the numbers may as well be ids, before a further column that has no name.
    if (rows.list.last().str.strip_chars() != "").any():
        raise InputError(
            f"{name} has a header one cell short, and rows that begin 1, 2, 3. If those are R's "
            "row names, write it with row.names = FALSE. Otherwise name the last column"
        )
    return False


def _unknown_header(name: str, numbered: pl.DataFrame, separator: str, by_number: bool) -> int:
    """A header under other names, or -1. It follows any titles, and is made of words.

    Those are no numbers, unknown ids or ids with digits, and they do not come again.
    """
    text = numbered["text"]
    for row, split_line in enumerate(split(text.head(MOST_TITLE_LINES), separator)):
        cells = trimmed(split_line)
        if (words := cells.filter(cells != "")).len() == 1 and cells[0]:
            continue  # a title, or a founder
        if words.str.contains(f"^{_COUNTED}$").all() and re.search(r"\D[01]$", words[0]):
            return row
        if (
            words.str.contains(_NUMBER).any()
            or words.str.contains(r"\d").all()
            or words.str.contains(f"{NO_ID}|{UNKNOWN}|^0[.,]0+$").any()
            or (cells[1:3] == "").any()
        ):
            break
        rest = pl.concat([text.head(row), text.slice(row + 1)])
        if (
            (others := trimmed(split(rest, separator).explode().drop_nulls()))
            .is_in(words.implode())
            .any()
        ):
            break
        if by_number and not others.str.contains(r"[1-9]").any():
            warn(
                f"{name}, line {numbered['line'][row]} is taken for a header. If it is a row of "
                "data, put a header above it"
            )
        return row
    return -1


def _repeated_headers(
    name: str, header: list[str], columns: list[pl.Series], lines: Array
) -> Array:
    """Files that were joined end to end repeat their header, and must agree in it."""
    again = np.zeros(len(lines), dtype=bool)
    known = [cell.lower() for cell in header if cell]
    if len(known) < 2:
        return again
    a_name = f"(?i)^({'|'.join(pl.escape_regex(cell) for cell in header[:_MOST_NAMES] if cell)})$"
    suspects = sum(column.str.contains(a_name).cast(int) for column in columns[:4])
    for row in np.flatnonzero(np.asarray(suspects) >= 2).tolist():
        cells = [column[row] for column in columns]
        if sum(cell.lower() in known and not re.match(_NUMBER, cell) for cell in cells) >= 2:
            if [cell.lower() for cell in cells] != [cell.lower() for cell in header]:
                raise InputError(
                    f"{name}, line {lines[row]} is a second header, unlike the first: give the "
                    "joined files the same columns, in the same order"
                )
            again[row] = True
    return again
