"""The cells of a matrix in a text file or a frame, before it is known which of them are ids."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mace.errors import InputError
from mace.files.sources import as_path, is_path
from mace.files.tables.cells import MOST_TITLE_LINES, find_separator, matches, split, trimmed
from mace.files.tables.comments import without_comments
from mace.files.tables.containers import frame_cells, is_pandas, list_cells
from mace.files.tables.table import Table
from mace.files.tables.text import read_lines
from ordering.kernel import Array

_FORTRAN = r"^([-+]?\d*\.\d+)[dD]([-+]\d+)$"
_NUMBER = r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"


class Cells(NamedTuple):
    name: str
    header: pl.Series | None  # it may lack a cell above the rows' names
    columns: list[pl.Series]
    lines: Array
    unit: str = "line"
    separator: str = ","
    is_header_guessed: bool = False

    def with_header(self) -> "Cells":
        """With the first row taken for one, as a header of numbered ids looks like any row."""
        return self._replace(
            header=pl.concat([column.head(1) for column in self.columns]),
            columns=[column.slice(1) for column in self.columns],
            lines=self.lines[1:],
            is_header_guessed=True,
        )

    @property
    def has_row_names(self) -> bool:
        """As R and pandas write them, under no name."""
        header = self.header
        return header is not None and (len(header) < len(self.columns) or header[0] == "")

    @property
    def has_counted_header(self) -> bool:
        """As R and polars name the columns of a bare matrix."""
        header = self.header
        return header is not None and bool(header.str.contains(r"^((V|X|column_)\d+)?$").all())

    def named_triplets(self) -> "Cells | None":
        """The columns called row, column and value, wherever they stand."""
        if self.header is None:
            return None
        header = [""] * (len(self.columns) - len(self.header)) + self.header.to_list()
        named = [matches(header, name) for name in ("row", "column", "value")]
        if any(len(each) != 1 for each in named):
            return None
        return self._replace(columns=[self.columns[k] for (k,) in named])

    def table(self, header: list[str], columns: list[pl.Series], lines: Array) -> Table:
        return Table(self.name, header, columns, lines, self.unit, self.separator)


def is_number(cells: pl.Series) -> pl.Series:
    return cells.str.contains(_NUMBER)


def file_cells(path: Path) -> Cells | None:
    """None for a Matrix Market file."""
    numbered = read_lines(path)
    if len(numbered) and numbered["text"][0].lower().startswith("%%matrixmarket"):
        return None
    numbered, separator = _content(path, numbered)
    rows, lines = split(numbered["text"], separator), numbered["line"].to_numpy()
    rows = _padded(rows)
    width = len(rows[-1])
    top = [trimmed(row) for row in rows.head(MOST_TITLE_LINES)]
    first = next((k for k, row in enumerate(top) if not _is_title(row, width)), 0)
    header = top[first] if _is_header(top[first], top[first + 1 :], width) else None
    first += header is not None
    rows, lines = rows.slice(first), lines[first:]
    if rows.is_empty():
        raise InputError(f"{path} has no rows of numbers: check that it is the right file")
    for wrong in (rows.list.len() != width).arg_true().head(1):
        raise InputError(
            f"{path}, line {lines[wrong]} has {len(rows[wrong])} cells, and the last line {width}: "
            "give triplets of two ids and a value, or a square table"
        )
    flat = _as_usual(trimmed(rows.explode()))
    columns = [flat.gather_every(width, k) for k in range(width)]
    if header is None or len(header) == width:  # a column may be empty, as after a last separator
        names = [""] * width if header is None else header
        kept = [k for k in range(width) if names[k] or (columns[k] != "").any()]
        columns = [columns[k] for k in kept]
        header = None if header is None else header.gather(kept)
    return Cells(str(path), header, columns, lines, "line", separator)


def _padded(rows: pl.Series) -> pl.Series:
    """A lower triangle, whose rows grow by a cell each, is filled up with empty cells."""
    widths = rows.list.len().to_numpy().astype(int)
    for first in (0, 1):  # below any header
        if len(widths) > first + 1 and widths[first] <= 2 and (np.diff(widths[first:]) == 1).all():
            filled = [row + [""] * (widths[-1] - len(row)) for row in rows.slice(first).to_list()]
            return pl.concat([rows.head(first), pl.Series(filled)])
    return rows


def _as_usual(cells: pl.Series) -> pl.Series:
    return cells.str.replace(_FORTRAN, "${1}e$2")


def _is_title(row: pl.Series, width: int) -> bool:
    """A line of words above the table, which is not as wide."""
    filled = row.filter(row != "")
    ends_in_a_number = is_number(_as_usual(filled.tail(1))).any()
    if ends_in_a_number and (len(row) >= width - 1 or is_number(row).all()):
        return False
    return len(row) not in (width - 1, width) or (len(filled) == 1 and width > 2)


def _is_header(row: pl.Series, below: list[pl.Series], width: int) -> bool:
    """It lacks the cell above the rows' names, or has no number.

    But a first triplet without a number is a faulty row, and its first id comes again.
    """
    if len(row) < width or row[0] == "":
        return True
    if is_number(_as_usual(row)).any():
        return False
    return not any(row[0] in each.head(2) for each in below) and row[0] != row[min(1, width - 1)]


def frame_as_cells(frame: Any, name: str) -> Cells:
    """A pandas index holds the rows' names, unless it only counts them."""
    header, columns = frame_cells(frame, name)
    if not columns or not len(columns[0]):
        raise InputError(f"{name} is empty")
    if is_pandas(frame):
        n, width = frame.shape
        header, columns, index = header[:width], columns[:width], frame.index
        if list(index) == list(range(n)) and list(frame.columns) == list(range(width)):
            return Cells(name, None, columns, np.arange(n), "row")  # pandas has only counted them
        if index.names != [None] or list(index) != list(range(n)):
            levels = [list_cells(index.get_level_values(k)) for k in range(index.nlevels)]
            columns = [each for each in levels if each is not None] + columns
            header = [""] * index.nlevels + header
    return Cells(name, pl.Series(header), columns, np.arange(len(columns[0])), "row")


def listed_ids(source: Any, column: int | None = None) -> pl.Series:
    """From a file or a frame: that `column`, or the one called animal or id, or the only one."""
    name = str(source) if is_path(source) else "the frame of ids"
    if is_path(source):
        numbered, separator = _content(as_path(source), read_lines(as_path(source)))
        rows = split(numbered["text"], separator)
        top = [trimmed(row).to_list() for row in rows.head(MOST_TITLE_LINES)]
        first = next(
            (k for k, row in enumerate(top) if _of_ids(row) or row in (["x"], ["", "x"])), None
        )
        if first is None and column is None and separator == " ":  # an id may have a blank
            rows = split(numbered["text"], "\t")
        rows, width = rows.slice(first or 0), len(rows[-1])
        cells = [trimmed(rows.list.get(k, null_on_oob=True).fill_null("")) for k in range(width)]
        header = [] if first is None else [""] * (width - len(top[first])) + top[first]
        named = _of_ids(header) or matches(header, "x")
        cells = [each.slice(1) for each in cells] if named else cells
    else:
        header, cells = frame_cells(source, name)
        named = _of_ids(header)
    if named or len(cells) == 1 or (column is not None and column < len(cells)):
        return cells[named[0] if named else 0 if len(cells) == 1 else column or 0]
    raise InputError(f"{name} has {len(cells)} columns: keep only the ids, or call their column id")


def _of_ids(header: list[str]) -> list[int]:
    """A line such as Bull 7 is an id, and no header."""
    if is_number(pl.Series(header, dtype=pl.String)).any():
        return []
    return matches(header, "animal") or matches(header, "level")


def _content(path: Path, numbered: pl.DataFrame) -> tuple[pl.DataFrame, str]:
    """Without comments and ASReml's qualifiers; and the separator."""
    numbered = without_comments(str(path), numbered, lambda cells: 0, 1)
    numbered = numbered.filter(~pl.col("text").str.contains(r"^\s*![A-Za-z]"))
    if numbered.is_empty():
        raise InputError(f"{path} is empty: check that it is the right file")
    return numbered, find_separator(numbered["text"].tail(MOST_TITLE_LINES))
