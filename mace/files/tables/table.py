"""A user's table, from a file or a data frame, as text cells that know their line."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from mace.errors import InputError, listed, nearest, warn
from mace.files.sources import AnimalList, Source, as_path, is_path
from mace.files.tables.cells import column_name, find_header, matches, series_name, trimmed
from mace.files.tables.codes import (
    LONE_SIGN,
    NO_ID,
    NO_LEVEL,
    NO_NUMBER,
    UNREADABLE,
    is_among,
    whole_numbers,
)
from mace.files.tables.comments import COMMENT
from mace.files.tables.containers import frame_cells, list_cells, unnamed_index
from mace.files.tables.header import as_grid
from mace.files.tables.outliers import suspects
from mace.files.tables.row_names import ROW_NAMES, keyed_header, lacking_key, place_of_row_names
from mace.files.tables.text import read_lines
from mace.options.reading import COLUMN_NAMES, SHARED_COLUMNS
from ordering.kernel import Array

NEEDS_ID = "stands for an unknown animal: give an id, or drop the row"
_MOST_WARNINGS = 5  # for one column
LARGEST = 1e50  # whose squares and products still fit
_THOUSANDS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


@dataclass(frozen=True)
class Table:
    """Trimmed cells; an empty one is ''. `header` may repeat a name, so columns go by number."""

    name: str
    header: list[str]
    columns: list[pl.Series]
    lines: Array
    unit: str = "line"  # a data frame has rows, counted from 0
    separator: str = ","
    given: Mapping[str, str] = field(default_factory=dict)  # what the user says a column is called
    headless: bool = False  # the header is then the columns' numbers
    record_type: str = ""  # of an Interbull file

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, *rows: int) -> str:
        numbers = " and ".join(str(self.lines[row]) for row in rows)
        return f"{self.name}, {self.unit}{'s' * (len(rows) > 1)} {numbers}"

    def filter(self, kept: Array) -> "Table":
        return replace(self, columns=[c.filter(kept) for c in self.columns], lines=self.lines[kept])

    def gather(self, rows: Array) -> "Table":
        return replace(self, columns=[c.gather(rows) for c in self.columns], lines=self.lines[rows])

    def with_only(self, name: str, cells: pl.Series) -> "Table":
        """The same lines, with one column that was made from theirs."""
        return replace(self, header=[name], columns=[cells], given={})

    def has(self, name: str) -> bool:
        """A column that the user has named must be there."""
        return bool(self.located(name)) or (name in self.given and name not in SHARED_COLUMNS)

    def located(self, name: str) -> list[int]:
        return _located(self.header, name, self.given)

    def in_order(self, role: str, names: Sequence[str], *, usual: bool) -> "Table":
        """Name the columns of a file without a header, unless the user has.

        They are taken to be `names` only if the file has their `usual` shape, and with a warning.
        """
        if not self.headless or (self.has(names[0]) and any(map(self.has, names[1:]))):
            return self
        example = ",".join(f"{role}.{name}={k}" for k, name in enumerate(names[:4], 1))
        if not usual or any(self.has(name) for name in self.given):
            raise InputError(
                f"{self.name} has no header: put a line of column names first, or number the "
                f"columns, as in --columns {example}"
            )
        warn(
            f"{self.name} has no header, so its columns are read as {listed(names, 6)}. If they "
            f"are not, or to silence this, number them, as in --columns {example}"
        )
        return replace(self, header=[*names, *self.header[len(names) :]])

    def text(self, name: str) -> pl.Series:
        found, called = self.located(name), self.given.get(name, name)
        if not found and self.headless:
            raise InputError(
                f"{self.name} has no header, and no column '{called}': put a line of column "
                f"names first, or give the column by its number, from 1 to {len(self.header)}"
            )
        if not found:
            advice = f". Rename one, or say --columns {name}=NAME" * (name in COLUMN_NAMES)
            if place_of_row_names(self.header) is not None:
                advice += (
                    f". Its first column has no name, as row names have none: if it holds {name}, "
                    "give it that name"
                )
            named = [each for each in self.header if each not in ("", ROW_NAMES)]
            raise InputError(
                f"{self.name} has no column '{called}'{nearest(called, self.header)}: its columns "
                f"are {listed(named, 12)}{advice}"
            )
        if len(found) > 1:
            names = " and ".join(f"'{self.header[i]}'" for i in found)
            raise InputError(
                f"{self.name} has the columns {names} for '{name}': keep one, or choose with "
                "--columns"
            )
        twins = (
            set(matches(self.header, f"{name}_id")) - set(found) if name not in self.given else ()
        )
        for twin in twins:
            warn(
                f"{self.name}: the column '{self.header[found[0]]}' is read, and not "
                f"'{self.header[twin]}'. If the ids are in that one, say --columns "
                f"{name}={self.header[twin]}"
            )
        cells = self.columns[found[0]].alias(series_name(name))
        for row in cells.str.starts_with(UNREADABLE).arg_true().head(1):
            raise InputError(f"{self.where(row)}: {name} {cells[row].removeprefix(UNREADABLE)}")
        return cells

    def labels(self, name: str) -> pl.Series:
        """A column that no row may leave empty."""
        cells = self.text(name)
        self.refuse(cells == "", cells, "is missing: fill it in or remove the row")
        return cells

    def levels(self, name: str, missing: Sequence[str] | None) -> pl.Series:
        """The levels of a class, with null where one is missing."""
        cells = whole_numbers(self.text(name))
        absent = cells.str.contains(NO_LEVEL)
        signs = cells.filter(~absent & cells.str.contains(r"^[\W_]+$")).unique()
        # Beside others, as in + and - or * and **, a sign is a level.
        if missing != [] and signs.str.contains(LONE_SIGN).all():
            absent |= cells.is_in(signs.implode())
        return _nulled(cells, absent | is_among(cells, missing))

    def ids(self, name: str, *, required: bool = False) -> pl.Series:
        """Ids, with null for the usual signs of an unknown animal."""
        cells = self.text(name)
        if cells.str.contains(r"^-?\d+[.,eE]").any():
            cells = whole_numbers(cells)
            self.refuse(
                cells.str.contains(r"^(\d([.,]\d+)?[eE]\+\d+|\d{16,}\.0+)$"),
                cells,
                "has lost its digits, or may have: export the ids again as text. In R, set "
                "options(scipen = 99) first",
            )
        if cells.str.contains("#", literal=True).any():
            problem = "counts as an id, with its #. If that begins a comment, give it its own line"
            self.doubt(cells.str.contains(r"\s#\s"), cells, problem)
        unknown = cells.str.contains(NO_ID)
        if required:
            self.refuse(unknown, cells, NEEDS_ID)
        return _nulled(cells, unknown)

    def numbers(
        self,
        name: str,
        *,
        positive: bool = False,
        optional: bool = False,
        missing: Sequence[str] | None = None,
    ) -> Array:
        """Finite numbers. With `optional`, NaN stands for the usual and the `missing` codes."""
        cells = self.text(name)
        given = _nulled(cells, is_among(cells, missing, by_value=True)) if missing else cells
        values = self._with_points(given).cast(pl.Float64, strict=False).to_numpy()
        wrong = ~np.isfinite(values)
        if optional and wrong.any():
            wrong &= ~given.str.contains(NO_NUMBER).fill_null(True).to_numpy()
        declare = ". For a missing value write NA, or declare its code with --missing" * optional
        self.refuse(
            wrong, cells, f"is not a number: write it like 12.5{declare or ', or remove the row'}"
        )
        self.refuse(
            abs(values) > LARGEST, cells, f"is too large to compute with: correct it{declare}"
        )
        if positive:
            self.refuse(
                values <= 0, cells, f"must be positive: correct it{declare or ' or remove the row'}"
            )
            self.refuse(values < 1 / LARGEST, cells, "is too small to compute with: correct it")
        return values

    def warn_of_outliers(
        self,
        name: str,
        values: Array,
        missing: Sequence[str] | None,
        within: Array | None = None,
        *,
        many_zeros: bool = False,
    ) -> None:
        """`within` parts the rows by their scales. An empty `missing` says there are no codes."""
        if missing is not None and not missing:
            return
        parts = [slice(None)] if within is None else [within == k for k in np.unique(within)]
        far = np.zeros(len(values), dtype=bool)
        for part in parts:
            far[part] = np.isin(values[part], suspects(values[part], many_zeros=many_zeros))
        for value in np.unique(values[far])[:_MOST_WARNINGS]:
            code = f"{value + 0.0:.15g}"
            self.doubt(
                far & (values == value),
                self.text(name),
                f"stands far out from the other values, yet counts as one. If it means missing, "
                f"add --missing={code}, or missing = [{code}] to a model or batch file. If it is "
                "right, --missing none silences this",
            )

    def refuse(self, wrong: Any, cells: pl.Series, problem: str) -> None:
        """Raise for the first row that is `wrong`, and count the others."""
        if (rows := np.flatnonzero(np.asarray(wrong))).size:
            more = rows.size - 1
            others = f" ({more:,} more {self.unit}{'s' * (more > 1)} like it)" if more else ""
            raise InputError(f"{self._cell(int(rows[0]), cells)} {problem}{others}")

    def doubt(self, doubtful: Any, cells: pl.Series, problem: str) -> int:
        """Warn of the first row that is `doubtful`, with the count of all, which it returns."""
        if (rows := np.flatnonzero(np.asarray(doubtful))).size:
            count = f"{rows.size:,} such {self.unit}{'s' * (rows.size > 1)}"
            warn(f"{self._cell(int(rows[0]), cells)} ({count}) {problem}")
        return rows.size

    def _cell(self, row: int, cells: pl.Series) -> str:
        whose = ""
        if cells.name != "animal" and len(found := self.located("animal")) == 1:
            animal = self.columns[found[0]][row]
            whose = f" of animal {animal}" * (animal not in ("", cells[row]))
        column = f"column {cells.name}:" if cells.name.isdecimal() else column_name(cells)
        return f"{self.where(row)}: {column} '{cells[row]}'{whose}"

    def _with_points(self, cells: pl.Series) -> pl.Series:
        """Turn decimal commas into points, unless they may be marks of thousands."""
        commas, points = cells.str.contains(",", literal=True), cells.str.contains(r"\.\d")
        if commas.any() == points.any():
            return cells
        marked, other = (commas, r"\.") if commas.any() else (points, ",")
        if cells.filter(marked).str.contains(_THOUSANDS).all():
            unusual = commas.any() and self.separator != ";"
            if unusual or any(
                column.str.contains(rf"^[-+]?\d+{other}\d+$").any() for column in self.columns
            ):
                self.refuse(
                    marked,
                    cells,
                    "may be a decimal or thousands: write all numbers with a decimal point, and no "
                    "other mark",
                )
        return cells.str.replace(",", ".", literal=True)


def read_table(
    source: Source,
    role: str,
    required: Sequence[str],
    columns: Mapping[str, str] | None = None,
    *,
    lines: pl.DataFrame | None = None,
    ragged: bool = False,
    expected: Sequence[str] = (),
) -> Table:
    """Read the `role` table, whose header is the first line that has the `required` columns.

    `columns` says what the file calls them. Without a header they go by number: check `headless`,
    and call `in_order`. `lines` are the file's, if already read. A `ragged` row may end early.
    """
    if is_path(source):
        lines = read_lines(as_path(source)) if lines is None else lines
        grid = as_grid(str(source), lines, required, columns or {}, ragged, expected)
        header = grid.header or [str(k + 1) for k in range(len(grid.columns))]
        table = Table(
            str(source),
            header,
            grid.columns,
            grid.lines,
            "line",
            grid.separator,
            columns or {},
            not grid.header,
        )
        row_names = grid.row_names
    else:
        header, cells = frame_cells(source, f"the {role} frame")
        table = Table(
            f"the {role} frame",
            header,
            cells,
            np.arange(len(cells[0]) if cells else 0),
            "row",
            given=columns or {},
        )
        row_names = unnamed_index(source)
    if not table.headless and (key := lacking_key(table.header, required, table.given)):
        if row_names is not None:  # last, so that the other columns keep their numbers
            cells = [*table.columns, trimmed(row_names)]
            table = replace(table, header=[*table.header, ROW_NAMES], columns=cells)
        wanted = [*required, *expected, *table.given.values()]
        header = keyed_header(table.name, table.header, table.columns, key, wanted)
        table = replace(table, header=header)
    for name in () if table.headless else required:
        table.text(name)
    if len(table) == 0:
        raise InputError(f"{table.name} has a header but no rows: check that it is the right file")
    return table


def read_list(source: AnimalList, name: str, known: pl.Series) -> Table:
    """A table with the column `name`, or bare values: a Python list, or a file with one a line."""
    if not is_path(source):
        values = list_cells(source)
        frame: Any = source if values is None else values.to_frame(name)
        return read_table(frame, name, [name])
    lines = read_lines(as_path(source))
    text = lines["text"].str.strip_chars()
    bare = lines.filter(~text.str.contains(COMMENT) | text.is_in(known.drop_nulls().implode()))
    if len(cells := trimmed(bare["text"])):
        if bare["text"][0] in ('"x"', '"","x"') and "x" not in known:  # R's name for a vector
            cells = trimmed(bare["text"].str.replace(r'^"\d+"[ ,]', ""))
            return Table(str(source), [name], [cells[1:]], bare["line"].to_numpy()[1:])
        header = find_header(bare["text"], lambda names: len(matches(names, name)))[2]
        has_header = matches(header, name) or (len(header) > 1 and not header[0])
        if not has_header or cells[0] in known:
            return Table(str(source), [name], [cells], bare["line"].to_numpy())
    return read_table(source, name, [name], lines=lines)


def _nulled(cells: pl.Series, where: pl.Series) -> pl.Series:
    return pl.select(pl.when(~where).then(cells)).to_series().alias(cells.name)


def _located(header: Sequence[str], name: str, given: Mapping[str, str]) -> list[int]:
    """A column that is given for one name is not found under another."""

    def find(called: str) -> list[int]:
        if (found := matches(header, called)) or not called.isdecimal():
            return found
        return [int(called) - 1] * (0 < int(called) <= len(header))

    if name in given and ((found := find(given[name])) or name not in SHARED_COLUMNS):
        return found
    taken = {column for called in given.values() for column in find(called)}
    return [column for column in find(name) if column not in taken]
