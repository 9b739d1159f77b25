"""Where a table's header is, if it has one, and its rows as columns of cells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mace.errors import InputError, warn
from mace.files.tables.cells import (
    MOST_TITLE_LINES,
    NUMBER,
    USUAL_NAME,
    find_header,
    find_separator,
    matches,
    split,
    trimmed,
)
from mace.files.tables.codes import NO_ID, UNKNOWN
from mace.files.tables.comments import without_comments
from mace.files.tables.row_names import begin_with_row_names, lacking_key, unexplained
from mace.files.tables.stray_headers import repeated_headers, warn_of_header, warn_of_rows_above
from mace.limits import MOST_COLUMNS, require_at_most
from ordering.kernel import Array

_COUNTED = r"(V|X|column_)\d+"  # as R and polars name columns
_NO_VALUE = f"{NO_ID}|{UNKNOWN}|^0[.,]0+$"
_MOST_WORDS = 6  # of a line, that are compared with the cells below them


@dataclass(frozen=True)
class Grid:
    header: list[str] | None
    columns: list[pl.Series]
    lines: Array
    separator: str
    row_names: pl.Series | None  # of R's write.table, which count as no column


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
        by_number and any(re.match(NUMBER, cell) for cell in cells)
    ):
        header = cells
    else:
        separator = find_separator(text)
        row = _unknown_header(name, numbered, separator, names, by_number, ragged)
        header = trimmed(split(text[row : row + 1], separator)[0]).to_list() if row >= 0 else None
    while header and not header[-1]:
        header.pop()

    body = numbered.slice(row + 1)
    lines, rows = body["line"].to_numpy(), split(body["text"], separator)
    row_names = None
    if header:
        needs_them = lacking_key(header, required, given) is not None and all(header)
        if needs_them:  # the parameters have a column for each row's name
            leading = trimmed(rows.head(len(header)).list.first())
            needs_them = not unexplained(header, [*names, *expected, *leading])
        if begin_with_row_names(name, text[row], separator, rows, needs_them=needs_them):
            row_names, rows = rows.list.first(), rows.list.slice(1)
        warn_of_rows_above(name, numbered.head(row), separator, len(header))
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
    if (again := repeated_headers(name, header or [], columns, lines)).any():
        columns, lines = [column.filter(~again) for column in columns], lines[~again]
    if row_names is not None:
        row_names = row_names.filter(~again)
    return Grid(header, columns, lines, separator, row_names)


def _unknown_header(
    name: str,
    numbered: pl.DataFrame,
    separator: str,
    names: Sequence[str],
    by_number: bool,
    ragged: bool,
) -> int:
    """A header under other names, or -1. It follows any titles, and is made of words.

    Those are no numbers, unknown ids or ids with digits. Either they do not come again, or two of
    them are like names. A line that has two such, and is not made of words, gets a warning.
    A `ragged` table is a matrix, whose header may have numbers, and has the names of its rows.
    """
    text = numbered["text"]
    for row, split_line in enumerate(split(text.head(MOST_TITLE_LINES), separator)):
        cells = trimmed(split_line)
        if (words := cells.filter(cells != "")).len() == 1 and cells[0]:
            if len(cells) == 1 and cells[0] in names:
                return row  # beside row names
            continue  # a title, or a founder
        if words.str.contains(f"^{_COUNTED}$").all() and re.search(r"\D[01]$", words[0]):
            return row
        if words.str.contains(NO_ID).any() or (cells[1:3] == "").any():
            break
        is_of_words = not (
            words.str.contains(f"{NUMBER}|{_NO_VALUE}").any() or words.str.contains(r"\d").all()
        )
        like_names = _like_names(cells, text.slice(row + 1), separator)
        if not is_of_words and (ragged or len(like_names) < 2):
            break
        rest = pl.concat([text.head(row), text.slice(row + 1)])
        others = trimmed(split(rest, separator).explode().drop_nulls())
        # A name stands nowhere but in the header, and in its copies where files were joined.
        copies = int((rest == text[row]).sum())
        like_names = [word for word in like_names if (others == word).sum() == copies]
        comes_again = others.is_in(words.implode()).any()
        if len(like_names) < 2 and (comes_again or not is_of_words):
            break
        if not is_of_words:
            warn_of_header(name, numbered["line"][row])
            break
        is_doubtful = comes_again and not ragged and sum(map(_is_usual, like_names)) < 2
        if is_doubtful or (by_number and not others.str.contains(r"[1-9]").any()):
            warn(
                f"{name}, line {numbered['line'][row]} is taken for a header. If it is a row of "
                "data, put a header above it"
            )
        return row
    return -1


def _is_usual(word: str) -> bool:
    return re.fullmatch(USUAL_NAME, word.lower()) is not None


def _like_names(cells: pl.Series, below: pl.Series, separator: str) -> list[str]:
    """The words that are usual names, or stand above numbers, or alone lack a digit."""
    is_word = cells.str.contains(r"^\p{L}") & ~cells.str.contains(_NO_VALUE)
    rows, found = split(below.head(MOST_TITLE_LINES), separator), []
    shift = int((rows.list.len() == len(cells) + 1).all())  # past row names
    for k in is_word.arg_true().head(_MOST_WORDS):
        values = trimmed(rows.list.get(k + shift, null_on_oob=True).drop_nulls())
        values = values.filter(~values.str.contains(_NO_VALUE) & (values != cells[k]))
        unlike = NUMBER if re.search(r"\d", cells[k]) else r"\d"
        stands_out = len(values) > 0 and values.str.contains(unlike).all()
        if stands_out or _is_usual(cells[k]):
            found.append(cells[k])
    return found
