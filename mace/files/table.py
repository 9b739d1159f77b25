"""A user's table, from a file or a data frame, as text cells that know their line."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mace.errors import InputError, listed, nearest
from mace.files.text import read_lines
from ordering.kernel import Array

Source = Any  # a path, or a polars or pandas data frame

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MOST_TITLE_LINES = 30
_SYNONYMS = {
    "animal": ("id", "animalid", "ind", "indiv", "individual", "bull", "bullid"),
    "sire": ("sireid", "father", "fatherid"),
    "dam": ("damid", "mother", "motherid"),
    "h2": ("heritability",),
}
_NO_ID = r"(?i)^(|0+|0\.0|\.|NA|N/A|#N/A|NaN|NULL)$"


@dataclass(frozen=True)
class Table:
    """Trimmed cells; an empty one is ''. `header` may repeat a name, so columns go by number."""

    name: str
    header: list[str]
    columns: list[pl.Series]
    lines: Array
    unit: str = "line"  # a data frame has rows, counted from 0
    separator: str = ","

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, *rows: int) -> str:
        numbers = " and ".join(str(self.lines[row]) for row in rows)
        return f"{self.name}, {self.unit}{'s' * (len(rows) > 1)} {numbers}"

    def filter(self, kept: Array) -> "Table":
        return replace(self, columns=[c.filter(kept) for c in self.columns], lines=self.lines[kept])

    def has(self, name: str) -> bool:
        return bool(_matches(self.header, name))

    def text(self, name: str) -> pl.Series:
        found = _matches(self.header, name)
        if not found:
            raise InputError(
                f"{self.name} has no column '{name}'{nearest(name, self.header)}: its columns "
                f"are {listed(self.header, 12)}"
            )
        if len(found) > 1:
            names = " and ".join(f"'{self.header[i]}'" for i in found)
            raise InputError(f"{self.name} has the columns {names} for '{name}': keep one")
        return self.columns[found[0]].alias(name)

    def labels(self, name: str) -> pl.Series:
        """A column that no row may leave empty."""
        cells = self.text(name)
        self.refuse(cells == "", cells, "is missing: fill it in or remove the row")
        return cells

    def ids(self, name: str, *, required: bool = False) -> pl.Series:
        """Ids, with null for the usual signs of an unknown animal."""
        cells = self.text(name)
        self.refuse(
            cells.str.contains(r"^\d([.,]\d+)?[eE]\+\d+$"),
            cells,
            "has lost its digits in a spreadsheet: export the ids again, formatted as text",
        )
        unknown = cells.str.contains(_NO_ID)
        if required:
            self.refuse(unknown, cells, "stands for an unknown animal: give an id, or drop the row")
        return pl.select(pl.when(~unknown).then(cells)).to_series().alias(name)

    def numbers(self, name: str, *, positive: bool = False, optional: bool = False) -> Array:
        """Finite numbers. With `optional`, an empty cell, NA or a dot is NaN."""
        cells = self.text(name)
        values = self._with_points(cells).cast(pl.Float64, strict=False).to_numpy()
        wrong = ~np.isfinite(values)
        if optional:
            wrong &= ~cells.str.contains(r"(?i)^(|\.|NA|NaN)$").to_numpy()
        self.refuse(wrong, cells, "is not a number: write it like 12.5, or remove the row")
        if positive:
            self.refuse(values <= 0, cells, "must be positive: correct it or remove the row")
        return values

    def refuse(self, wrong: Any, cells: pl.Series, problem: str) -> None:
        """Raise for the first row that is `wrong`, and count the others."""
        rows = np.flatnonzero(np.asarray(wrong))
        if rows.size:
            row, more = int(rows[0]), rows.size - 1
            whose = ""
            if cells.name != "animal" and len(found := _matches(self.header, "animal")) == 1:
                whose = f" of animal {self.columns[found[0]][row]}"
            others = f" ({more:,} more {self.unit}{'s' * (more > 1)} like it)" if more else ""
            cell = f"{cells.name} '{cells[row]}'{whose}"
            raise InputError(f"{self.where(row)}: {cell} {problem}{others}")

    def _with_points(self, cells: pl.Series) -> pl.Series:
        """Turn decimal commas into points, unless they may be marks of thousands."""
        commas = cells.str.contains(",", literal=True)
        if not commas.any() or cells.str.contains(r"\.\d").any():
            return cells
        thousands = cells.filter(commas).str.contains(r"^[-+]?[1-9]\d{0,2},\d{3}$").all()
        if thousands and self.separator != ";":
            self.refuse(commas, cells, "may be a decimal or thousands: write it without a comma")
        return cells.str.replace(",", ".", literal=True)


def read_table(source: Source, role: str, required: Sequence[str]) -> Table:
    """Read the `role` table, whose header is the first line that has the `required` columns."""
    if isinstance(source, str | os.PathLike):
        table = _from_file(Path(source), required)
    else:
        table = _from_frame(source, f"the {role} frame")
    for name in required:
        table.text(name)
    if len(table) == 0:
        raise InputError(f"{table.name} has a header but no rows: check that it is the right file")
    return table


def read_list(source: Source, name: str, known: pl.Series) -> Table:
    """A table with the column `name`, or bare values: a Python list, or a file with one a line."""
    if isinstance(source, list | tuple | np.ndarray | pl.Series):
        source = pl.DataFrame({name: pl.Series(source, strict=False)})
    elif isinstance(source, str | os.PathLike):
        numbered = read_lines(Path(source))
        cells = _trimmed(numbered["text"])
        _, _, header = _find_header(numbered["text"], [name]) if len(cells) else (0, "", [name])
        if not _matches(header, name) or (len(cells) and cells[0] in known):
            return Table(str(source), [name], [cells], numbered["line"].to_numpy())
    return read_table(source, name, [name])


def _matches(header: Sequence[str], name: str) -> list[int]:
    """The columns of this very name; failing that, in another spelling, or under a synonym."""

    def plain(text: str) -> str:
        return re.sub(r"[\s_.#-]", "", text.casefold())

    return (
        [i for i, cell in enumerate(header) if cell == name]
        or [i for i, cell in enumerate(header) if plain(cell) == plain(name)]
        or [i for i, cell in enumerate(header) if plain(cell) in _SYNONYMS.get(name, ())]
    )


def _split(lines: pl.Series, separator: str) -> pl.Series:
    """Each line as a list of cells, with their quotes and padding still on."""
    if separator == " ":
        return lines.str.extract_all(r'"(?:[^"]|"")*"|\S+')
    if not lines.str.contains('"', literal=True).any():
        return lines.str.split(separator)
    mark = re.escape(separator) if separator == "|" else separator
    cells = (lines + separator).str.extract_all(f' *"(?:[^"]|"")*" *{mark}|[^{mark}]*{mark}')
    return cells.list.eval(pl.element().str.strip_suffix(separator))


def _trimmed(cells: pl.Series) -> pl.Series:
    cells = cells.str.strip_chars()
    if cells.str.starts_with('"').any():
        unquoted = cells.str.replace(r'^"(.*)"$', "$1")
        return unquoted.str.replace_all('""', '"', literal=True).str.strip_chars()
    return cells


def _find_header(lines: pl.Series, required: Sequence[str]) -> tuple[int, str, list[str]]:
    """The earliest line, with its separator, that has the most of the required names."""
    top = lines.head(_MOST_TITLE_LINES)
    candidates = [
        (row, separator, _trimmed(cells).to_list())
        for separator in _SEPARATORS
        if separator == " " or top.str.contains(separator, literal=True).any()
        for row, cells in enumerate(_split(top, separator))
    ]

    def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, int, bool]:
        row, _, header = candidate
        return sum(bool(_matches(header, name)) for name in required), -row, len(header) > 1

    return max(candidates, key=merit)


def _from_file(path: Path, required: Sequence[str]) -> Table:
    numbered = read_lines(path)
    if numbered.is_empty():
        raise InputError(f"{path} is empty: it needs a header with {', '.join(required)}, and rows")
    row, separator, header = _find_header(numbered["text"], required)
    if not any(_matches(header, name) for name in required):
        raise InputError(
            f"{path} has no header: put a line of column names first, with {', '.join(required)}"
        )
    while not header[-1]:
        header.pop()
    body = numbered.slice(row + 1)
    lines, cells = body["line"].to_numpy(), _split(body["text"], separator)

    count = cells.list.len().to_numpy()
    wrong = count < len(header)
    if (count > len(header)).any():
        wrong |= cells.list.slice(len(header)).list.join("").str.contains(r'[^\s"]').to_numpy()
    if wrong.any():
        first = int(np.argmax(wrong))
        raise InputError(
            f"{path}, line {lines[first]} has {count[first]} cells, and the header "
            f"{len(header)}: give each column one cell, with 0 for an unknown parent, and quotes "
            "around a cell that holds the separator"
        )
    columns = [_trimmed(cells.list.get(i)) for i in range(len(header))]
    return Table(str(path), header, columns, lines, separator=separator)


def _from_frame(frame: Any, name: str) -> Table:
    if isinstance(frame, pl.DataFrame):
        columns = frame.get_columns()
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        columns = [_from_pandas(frame.iloc[:, i]) for i in range(frame.shape[1])]
    else:
        raise InputError(f"{name} must be a path or a data frame, not {type(frame).__name__}")
    header = [str(column).strip() for column in frame.columns]
    return Table(name, header, [_as_text(c) for c in columns], np.arange(len(frame)), unit="row")


def _from_pandas(column: Any) -> pl.Series:
    """Without pyarrow, which pandas users may not have."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return pl.Series(column.to_numpy())
    return pl.Series(column.astype(str).where(column.notna(), "").tolist(), dtype=pl.String)


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype.is_float():  # whole ids turn into floats where one is missing
        column = column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String).fill_null("").str.strip_chars()
