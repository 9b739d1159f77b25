"""Ids in a column without a name: R's row names, and the index of pandas.

By default both only number the rows, and such numbers must not pass for ids.
"""

from collections.abc import Mapping, Sequence

import polars as pl

from mace.errors import InputError, warn
from mace.files.tables.cells import DESCRIPTIVE, matches, split, trimmed
from mace.files.tables.codes import NO_ID, numbers_to, whole_numbers
from mace.options.reading import ANCESTORS, COLUMN_NAMES

ROW_NAMES = "row.names"  # R's own name for them, as a column
_ROW_NUMBER = r"^(0|[1-9]\d{0,6})(\.\d+)?$"  # R numbers the copies of a row 7.1, 7.2 and so on
_FRACTION = r"^[-+]?\d*[.,]\d*[1-9]"  # which no id is


def lacking_key(
    header: Sequence[str], required: Sequence[str], given: Mapping[str, str]
) -> str | None:
    """The required column that names the rows, if the header has none like it.

    That is a leading country, or the animal. In records, a bull may be the animal's sire.
    """
    kind = "country" if "country" in required[:1] else "animal"
    keys = [name for name in required if matches([name], kind) and "bull" not in name.lower()]
    if not keys or keys[0] in given or matches(header, keys[0]) or matches(header, kind):
        return None
    return keys[0]


def keyed_header(
    name: str, header: list[str], columns: list[pl.Series], key: str, wanted: Sequence[str]
) -> list[str]:
    """With any row names called `key`. Those that may be numbers of rows must have no rival."""
    if (place := place_of_row_names(header)) is None:
        return header
    if (ids := columns[place]).str.contains(_ROW_NUMBER).all():
        others = (columns[k] for k in unexplained(header, wanted))
        if "0" in ids or not all(each.str.contains(_FRACTION).any() for each in others):
            return header
        if not _are_parents_among(ids, header, columns):
            warn(
                f"{name} has no column '{key}', so its first column, which has no name, is read "
                f"as that. If it only numbers the rows, add a column {key}. If not, give it that "
                "name to silence this"
            )
    return [*header[:place], key, *header[place + 1 :]]


def _are_parents_among(ids: pl.Series, header: list[str], columns: list[pl.Series]) -> bool:
    """False if the table names no parent."""
    named = [columns[k] for name in ANCESTORS for k in matches(header, name)]
    parents = whole_numbers(pl.concat([ids.clear(), *named]))
    parents = parents.filter(~parents.str.contains(NO_ID))
    return len(parents) > 0 and parents.is_in(ids.implode()).all()


def place_of_row_names(header: Sequence[str]) -> int | None:
    return 0 if header and not header[0] else next(iter(matches(header, ROW_NAMES)), None)


def unexplained(header: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The columns whose names do not tell what they hold, so that it may be the ids."""
    known = {k for name in (*wanted, *COLUMN_NAMES) for k in matches(header, name)}
    return [
        k for k, name in enumerate(header) if k not in known and not DESCRIPTIVE.fullmatch(name)
    ]


def begin_with_row_names(
    name: str, header: str, separator: str, rows: pl.Series, *, needs_them: bool
) -> bool:
    """R's write.table begins each row with a name, which has no cell in the header.

    A header `needs_them` if none of its columns can be that of the ids.
    """
    width = len(split(pl.Series([header]), separator)[0])
    if rows.is_empty() or len(rows[0]) != width + 1 or (rows.list.len() != width + 1).any():
        return False
    first = rows.list.first().str.strip_chars()
    if needs_them and (trimmed(rows.list.last()) != "").any():
        return True
    if header.lstrip().startswith('"') and first.str.contains(r'^".+"$').all():
        # Where every cell is quoted, it is no work of R's unless the names are numbers or ids.
        counted = first.str.contains(r'^"\d+"$').all() and first.is_unique().all()
        repeated = any((rows.list.get(k) == first).all() for k in range(1, width + 1))
        if counted or repeated or not rows.list.last().str.contains('"').all():
            return first.is_unique().all() and (rows.list.last() != "").any()
    if (first != numbers_to(len(first))).any():
        return False
    # Without quotes, the numbers may as well be ids, before a further column that has no name.
    if (rows.list.last().str.strip_chars() != "").any():
        raise InputError(
            f"{name} has a header one cell short, and rows that begin 1, 2, 3. If those are R's "
            "row names, write it with row.names = FALSE. Otherwise name the last column"
        )
    return False
