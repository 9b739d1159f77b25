"""Writing Interbull's fixed-width files. What does not fit its field is refused, and never cut."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import polars as pl

from mace.errors import InputError
from mace.files.interbull import LAYOUTS
from ordering.kernel import Array

# Beyond what our readers take.
_FURTHER = {
    "200": {"status": (74, 2), "name": (86, 30), "national_id": (117, 19), "sender": (137, 3)},
    "300": {"official": (40, 1), "reliability": (69, 7)},
    "301": {"date": (17, 8), "base": (35, 7), "published": (46, 1)},
}
_FROM_THE_LEFT = ("name", "national_id", "base")
_MOST_DECIMALS = 7
RECORD, SENT, IDS = "submit.json", "sent.csv", "ids.csv"  # beside the files, for blending
UNKNOWN_PARENT = "U" * 19


def record_lines(record: str, fields: Mapping[str, pl.Series | str], whose: pl.Series) -> pl.Series:
    """A field that is null or not given stays blank. `whose` names each line in a message."""
    lines = pl.repeat(record, len(whose), eager=True)
    for name, (first, width) in sorted((LAYOUTS[record] | _FURTHER[record]).items(), key=_column):
        given = fields.get(name, "")
        cells = pl.repeat(given, len(whose), eager=True) if isinstance(given, str) else given
        cells = cells.cast(pl.String).fill_null("")
        for row in ((cells.str.len_bytes() > width) | cells.str.contains("[^ -~]")).arg_true()[:1]:
            raise InputError(
                f"the {name.replace('_', ' ')} '{cells[row]}' of {whose[row]} does not fit file "
                f"{record}, which has {width} plain characters for it: "
                + (
                    "evaluate the trait in a larger unit"
                    if name == "proof"
                    else "shorten it, and write it without accents"
                )
            )
        padded = (cells.str.pad_end if name in _FROM_THE_LEFT else cells.str.pad_start)(width)
        lines = lines.str.pad_end(first - 1) + padded
    return lines


def _column(field: tuple[str, tuple[int, int]]) -> int:
    return field[1][0]


def with_decimals(values: Array, decimals: int) -> pl.Series:
    """Always with its point, without which Fortran would take the last digits for decimals."""
    digits = pl.Series(abs(values) * 10.0**decimals).round().cast(pl.Int128, strict=False)
    text = digits.cast(pl.String).str.zfill(decimals + 1)
    whole, fraction = (
        (text.str.head(-decimals), text.str.tail(decimals)) if decimals else (text, "")
    )
    sign = pl.Series(["", "-"]).gather((values < 0).astype(int))
    return (sign + whole + "." + fraction).fill_null(pl.Series(values).cast(pl.String))


def as_proofs(values: Array) -> pl.Series:
    """With as many decimals as the largest leaves room for, beside its sign and its point."""
    room = LAYOUTS["300"]["proof"][1] - 2 - len(f"{abs(values).max(initial=0):.0f}")
    return with_decimals(values, int(np.clip(room, 0, _MOST_DECIMALS)))


def as_file(lines: pl.Series) -> Callable[[Path], object]:
    return lambda path: lines.to_frame().write_csv(path, include_header=False, quote_style="never")
