"""The ways in which files say "missing" and "unknown", and spell one number."""

from collections.abc import Sequence

import polars as pl

from mace.files.tables.cells import normalised

# In text that stands for a cell which could not be read, this comes before the reason.
UNREADABLE = "\ue000"

_ABSENT = r"|\.|NA|N/A|#N/A|NaN|NULL"
_MARKERS = r"<NA>|<null>|#NA|N\.A\.?|-NaN|NaT|\\N"
_SIGNS = rf"[-*?_/\u2013\u2014\u2212]+|{_MARKERS}"
_WORDS = (
    "unknown|unk|unkn|not known|not recorded|unknown.(sire|dam|parent)|none|nil|"
    "missing|unbekannt|inconnue?|onbekend|desconocid[oa]|"
    "desconhecid[oa]|sconosciut[oa]|ukendt|ukjent|okänd|tuntematon|nieznan[ya]"
)
# A breed, a country and a sex may come before the zeros. A country's number needs all twelve.
_ALL_ZEROS = r"([A-Z]{2,7}|0+[MFU]?)? ?([0 -]{8,}|U{8,})|[A-Z]{0,3}\d{3}[MFU]? ?(0{12}|U{12})"

NO_ID = rf"(?i)^({_ABSENT}|0+)$"  # whatever else the file holds
UNKNOWN = rf"(?i)^({_SIGNS}|\.+|{_WORDS}|U{{3,}}|X{{3,}}|{_ALL_ZEROS})$"  # unless it has a row
NO_NUMBER = rf"(?i)^({_ABSENT}|{_SIGNS}|{_WORDS})$"
NO_LEVEL = rf"(?i)^({_ABSENT}|{_MARKERS}|#.*[!?])$"  # a word such as None may name a treatment
LONE_SIGN = r"^([-*?_\u2013\u2014]|--)$"


def is_among(cells: pl.Series, codes: Sequence[str] | None, *, by_value: bool = False) -> pl.Series:
    """-999 is -999.00 too. Only `by_value` is it also -0999, which would be another id."""
    if not codes:
        return pl.repeat(False, len(cells), eager=True)
    given = normalised(pl.Series(codes))
    among = cells.is_in(pl.concat([given, whole_numbers(given)]).implode())
    if by_value:
        values, wanted = (
            each.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False) + 0.0
            for each in (cells, given)
        )
        among |= values.is_in(wanted.drop_nulls().implode())
    return among.fill_null(False)


def whole_numbers(cells: pl.Series) -> pl.Series:
    """Ids and levels that were saved as 2.0, or as R's 1e+05, spelt as 2 and 100000.

    R writes an exponent only where that is shorter and exact. Other programs round, and would then
    shorten every long number: so one of three digits or more counts only beside others as long that
    are written out, and not at the length of an international id.
    """
    if not cells.str.contains(r"[.,]0+$|e\+").any():
        return cells
    cells = cells.str.replace(r"^(-?\d{1,15})[.,]0+$", "$1")
    short = cells.filter(cells.str.contains(r"^[1-9](\.\d*[1-9])?e\+(0\d|1[0-4])$")).unique()
    whole = short.cast(pl.Float64).cast(pl.Int64).cast(pl.String)
    lengths = cells.filter(cells.str.contains(r"^\d+$")).str.len_bytes().unique()
    exact = (short.str.len_bytes() < whole.str.len_bytes()) & (
        (short.str.len_bytes() <= len("1.2e+07"))
        | whole.str.len_bytes().is_in(lengths.filter(lengths <= 10).implode())
    )
    return cells.replace(short.filter(exact), whole.filter(exact)) if exact.any() else cells


def numbers_to(count: int) -> pl.Series:
    """From 1, as text: the names of rows or SNPs that have no others."""
    return pl.int_range(1, count + 1, eager=True).cast(pl.String)
