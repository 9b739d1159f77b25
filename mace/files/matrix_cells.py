"""The cells of a matrix in a text file or a frame, before it is known which of them are ids."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mace.errors import InputError
from mace.files.sources import as_path, is_path
from mace.files.tables.cells import MOST_TITLE_LINES, find_separator, matches, split, trimmed
from mace.files.tables.codes import NO_NUMBER
from mace.files.tables.comments import without_comments
from mace.files.tables.containers import frame_cells, is_pandas, list_cells
from mace.files.tables.table import Table
from mace.files.tables.text import read_lines
from ordering.kernel import Array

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
    width = len(rows[-1])
    top = [trimmed(row) for row in rows.head(MOST_TITLE_LINES)]
    first = next((k for k, row in enumerate(top) if _is_of_values(row, width)), None)
    if first is None:
        raise InputError(f"{path} has no rows of numbers: check that it is the right file")
    header = top[first - 1] if first and len(top[first - 1]) in (width - 1, width) else None
    for k, row in enumerate(top[: first - (header is not None)]):
        if is_number(row).all() or (len(row) >= 3 and is_number(row)[-1]):
            first = k  # no title, but a row of another width
            break
    rows, lines = rows.slice(first), lines[first:]
    for wrong in (rows.list.len() != width).arg_true().head(1):
        raise InputError(
            f"{path}, line {lines[wrong]} has {len(rows[wrong])} cells, and the last line {width}: "
            "give triplets of two ids and a value, or a square table with all its cells"
        )
    flat = trimmed(rows.explode())
    columns = [flat.gather_every(width, k) for k in range(width)]
    while len(columns) > 1 and (columns[-1] == "").all():  # a separator ends each line
        columns.pop()
        header = header if header is None or header[-1] else header.head(-1)
    return Cells(str(path), header, columns, lines, "line", separator)


def frame_as_cells(frame: Any, name: str) -> Cells:
    """A pandas index holds the rows' names, if the frame is square or its index has a name."""
    header, columns = frame_cells(frame, name)
    if not columns or not len(columns[0]):
        raise InputError(f"{name} is empty")
    if is_pandas(frame):
        n, width = frame.shape
        header, columns, index = header[:width], columns[:width], frame.index
        if list(index) == list(range(n)) and list(frame.columns) == list(range(width)):
            return Cells(name, None, columns, np.arange(n), "row")  # pandas has only counted them
        is_named = n == width and sorted(map(str, index)) == sorted(map(str, frame.columns))
        if is_named or index.names != [None]:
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
        width = len(rows[-1])
        rows = rows.filter((rows.list.len() == width).cum_max())  # below any title
        cells = [trimmed(rows.list.get(k, null_on_oob=True).fill_null("")) for k in range(width)]
        header = [each[0] for each in cells]
        named = matches(header, "animal") or matches(header, "level") or matches(header, "x")
        cells = [each.slice(1) for each in cells] if named else cells
    else:
        header, cells = frame_cells(source, name)
        named = matches(header, "animal") or matches(header, "level")
    if named or len(cells) == 1 or (column is not None and column < len(cells)):
        return cells[named[0] if named else 0 if len(cells) == 1 else column or 0]
    raise InputError(f"{name} has {len(cells)} columns: keep only the ids, or call their column id")


def _content(path: Path, numbered: pl.DataFrame) -> tuple[pl.DataFrame, str]:
    """Without comments and ASReml's qualifiers; and the separator."""
    numbered = without_comments(str(path), numbered, lambda cells: 0, 1)
    numbered = numbered.filter(~pl.col("text").str.contains(r"^\s*![A-Za-z]"))
    if numbered.is_empty():
        raise InputError(f"{path} is empty: check that it is the right file")
    return numbered, find_separator(numbered["text"])


def _is_of_values(row: pl.Series, width: int) -> bool:
    """Whether its last cell, but for empty ones, is a number."""
    filled = row.filter(~row.str.contains(NO_NUMBER))
    return len(row) == width and row[0] != "" and bool(is_number(filled.tail(1)).any())
