"""Workbooks, Parquet files and data frames as text, so that one reader checks every table."""

import io
import zipfile
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import polars as pl

from mace.errors import InputError
from mace.files.tables.cells import normalised
from mace.files.tables.codes import UNREADABLE
from mace.files.tables.workbooks import first_sheet
from mace.pedigrees.ids import names_at

_PARQUET, _WORKBOOKS = b"PAR1", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_EXACT = 1e15  # a spreadsheet keeps 15 digits


def is_container(content: bytes) -> bool:
    return content.startswith(_WORKBOOKS) or (content.startswith(_PARQUET) and b"\0" in content)


def container_text(content: bytes, path: Path) -> str:
    """Cells between tabs, with a line for each row."""
    from python_calamine import CalamineError

    try:
        if content.startswith(_PARQUET):
            frame = pl.read_parquet(io.BytesIO(content))
            if all(name.isdecimal() for name in frame.columns):  # they would pass for a row
                frame.columns = [f"column_{k + 1}" for k in range(frame.width)]
            return frame_text(frame, str(path))
        rows = first_sheet(content, path)
    except (
        CalamineError,
        pl.exceptions.PolarsError,
        OSError,
        OverflowError,
        ValueError,
        zipfile.BadZipFile,
        ParseError,
    ) as error:
        raise InputError(
            f"{path} is not plain text, nor a whole workbook or Parquet file ({error}): unpack it, "
            "or save it again"
        ) from None
    return "\n".join("\t".join(map(_cell_text, row)) for row in rows)


def _value_text(value: Any) -> str:
    """A number too long to be whole is written as a spreadsheet shows it, and is no id then."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value)) if abs(float(value)) < _EXACT else f"{value:.16E}"
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:  # such as a UUID
            return value.hex()
    if isinstance(value, Decimal) and value == value.to_integral_value():
        return f"{value.to_integral_value():f}"
    return "" if value is None else str(value)


def _cell_text(cell: Any) -> str:
    text = _value_text(cell).replace("\t", " ").replace("\n", " ").replace("\r", " ")
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def frame_text(frame: Any, name: str) -> str:
    header, columns = frame_cells(frame, name)
    cells = pl.DataFrame({str(k): column for k, column in enumerate(columns)})
    cells = cells.select(pl.all().str.replace_all(r"[\t\r\n]", " ").replace("", None))
    return (
        "\t".join(map(_cell_text, header))
        + "\n"
        + cells.write_csv(include_header=False, separator="\t")
    )


def frame_cells(frame: Any, name: str) -> tuple[list[str], list[pl.Series]]:
    """The header and the trimmed cells of a polars or pandas frame.

    A pandas index that has a name counts as a further column.
    """
    if isinstance(frame, pl.DataFrame):
        named = list(zip(frame.columns, frame.get_columns(), strict=True))
    elif is_pandas(frame):
        named = [(each, _from_pandas(column)) for each, column in frame.items()]
        named += [
            (level, _from_pandas(frame.index.get_level_values(k)))
            for k, level in enumerate(frame.index.names)
            if level is not None and level not in frame.columns
        ]
    else:
        raise InputError(f"{name} must be a path or a data frame, not {type(frame).__name__}")
    return [str(each).strip() for each, _ in named], [_as_text(column) for _, column in named]


def unnamed_index(frame: Any) -> pl.Series | None:
    """The cells of a pandas index without a name, unless it counts the rows from 0."""
    if not is_pandas(frame) or list(frame.index.names) != [None]:
        return None
    is_default = np.array_equal(frame.index, np.arange(len(frame)))
    return None if is_default else _as_text(_from_pandas(frame.index))


def is_pandas(frame: Any) -> bool:
    return hasattr(frame, "iloc") and hasattr(frame, "columns")


def list_cells(values: Any) -> pl.Series | None:
    """The cells of a list, an array, a series or an index; None for anything else."""
    if isinstance(values, pl.Series):
        return _as_text(values)
    if isinstance(values, np.ndarray | Sequence):
        return _as_text(_from_objects(list(values)))
    return _as_text(_from_pandas(values)) if hasattr(values, "to_frame") else None


def _from_pandas(column: Any) -> pl.Series:
    """Without pyarrow, which pandas users may not have."""
    if column.dtype.name == "category":
        levels, codes = _as_text(_from_pandas(column.dtype.categories)), column.array.codes
        return names_at(levels, codes.astype(int))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return pl.Series(column.to_numpy())
    if column.dtype.kind == "f" and hasattr(column.dtype, "numpy_dtype"):
        return pl.Series(column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan))
    if column.dtype.kind in "Mm":
        column = column.astype(str).where(column.notna(), "")
    return _from_objects(np.where(column.isna(), "", column.astype(object)).tolist())


def _from_objects(cells: list[Any]) -> pl.Series:
    """Each cell reads as it would in a column of its own type."""
    if not set(map(type, cells)) <= {str}:
        cells = [_value_text(cell) for cell in cells]
    return pl.Series(cells, dtype=pl.String)


def _as_text(column: pl.Series) -> pl.Series:
    column = column.alias("")  # polars would take a name such as ^x$ for a pattern
    if column.dtype.is_nested() or column.dtype == pl.Duration:
        reason = f"is of the type {column.dtype.base_type()}: save it as text or as a number"
        return pl.repeat(UNREADABLE + reason, len(column), eager=True)
    if column.dtype in (pl.Binary, pl.Object):
        column = _from_objects(column.to_list())
    if column.dtype.is_decimal():
        column = column.cast(pl.String).str.replace(r"\.0+$|(\.\d*[1-9])0+$", "$1")
    if column.dtype.is_float():  # whole ids turn into floats where one is missing
        column = column.fill_nan(None)
        exact = _EXACT if column.dtype == pl.Float64 else 2**24
        rounded = (column.is_finite() & (column.abs() >= exact)).arg_true()
        shown = [f"{value:.16E}" for value in column.gather(rounded)]
        column = column.cast(pl.String).str.strip_suffix(".0")
        if shown:
            column = column.scatter(rounded, shown)
    return normalised(column.cast(pl.String).fill_null(""))
