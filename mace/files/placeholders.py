"""Parents that are no animals: groups, and codes for an unknown parent.

Read as an animal, such a code becomes the ancestor of everyone whose parent is unknown.
"""

import shlex
from collections.abc import Sequence

import numpy as np
import polars as pl

from mace.errors import listed
from mace.files.id_column import warn_of_other_ids
from mace.files.tables.codes import LONE_SIGN, NO_LEVEL, UNKNOWN, is_among
from mace.files.tables.table import Table
from mace.options.reading import ANCESTORS, Reading
from mace.pedigrees.ids import LIKE_A_CODE, STUDBOOK_WORD

_FEW = 5  # parents without a row; among more, one more is nothing unusual
_MANY = 20  # offspring


def is_group(ids: pl.Series, reading: Reading) -> pl.Series:
    found = pl.repeat(False, len(ids), eager=True)
    if reading.group_prefix:
        found |= ids.str.starts_with(reading.group_prefix).fill_null(False)
    if reading.groups_after:
        found |= (ids.cast(pl.Int64, strict=False) > reading.groups_after).fill_null(False)
    return found


def names_no_animal(ids: pl.Series, reading: Reading) -> pl.Series:
    """Among ids that have no row in the pedigree."""
    unknown = ids.str.contains(UNKNOWN).fill_null(False) | is_among(ids, reading.unknown_codes)
    return unknown | is_group(ids, reading)


def without_placeholders(
    table: Table, rows: pl.DataFrame, reading: Reading, metafounders: Sequence[str] = ()
) -> pl.DataFrame:
    """Make the codes unknown, move the groups to their own columns, and warn of any doubt."""
    groups = [f"{name}_group" for name in ANCESTORS]
    for name in [name for name in groups if rows[name].count()]:
        rows = rows.with_columns(
            pl.when(~pl.col(name).str.contains(f"{NO_LEVEL}|{LONE_SIGN}")).then(name)
        )
    if codes := reading.unknown_codes:
        rows = rows.with_columns(
            pl.when(~is_among(rows[name], codes)).then(name) for name in (*ANCESTORS, *groups)
        )
    # A name in the groups' own columns may also be that of an animal.
    named = [each for each in metafounders if not any(each in rows[name] for name in groups)]
    for name in ANCESTORS if reading.group_prefix or reading.groups_after or named else ():
        grouped = is_group(rows[name], reading) | is_among(rows[name], named)
        rows = rows.with_columns(
            pl.when(~grouped).then(name),
            pl.when(grouped).then(name).otherwise(f"{name}_group").alias(f"{name}_group"),
        )
    parents = pl.concat([rows[name].drop_nulls() for name in ANCESTORS]).unique()
    rowless = parents.filter(~parents.is_in(rows["animal"].implode()))
    if len(plain := rowless.filter(rowless.str.contains(UNKNOWN))):
        rows = rows.with_columns(
            pl.when(~pl.col(name).is_in(plain.implode())).then(name) for name in ANCESTORS
        )
        rowless, parents = (
            each.filter(~each.is_in(plain.implode())) for each in (rowless, parents)
        )
    warn_of_other_ids(table, rows, parents, rowless)
    if codes != []:
        _warn_of_codes(table, rows, parents, rowless)
        _warn_of_numbered_groups(table, rows, parents, rowless)
    return _without_their_rows(table, rows, reading, named)


def _without_their_rows(
    table: Table, rows: pl.DataFrame, reading: Reading, metafounders: list[str]
) -> pl.DataFrame:
    """A group or a code may have a row, but no parent."""
    animal, has_parent = rows["animal"], _has_parent(rows)
    unknown, grouped = is_among(animal, reading.unknown_codes), is_group(animal, reading)
    table.refuse(
        unknown & has_parent, animal, "is declared unknown, yet has a parent: check --unknown"
    )
    problem = "is numbered as a group is, yet has a parent: raise --groups-after"
    if reading.group_prefix:
        problem = "begins as a group does, yet has a parent: choose another --group-prefix"
    in_groups = rows.select(pl.any_horizontal(pl.col("^.*_group$").is_not_null())).to_series()
    table.refuse(grouped & (has_parent | in_groups), animal, problem)
    is_metafounder = is_among(animal, metafounders)
    problem = "is a metafounder in gamma, yet has a parent: rename one of the two"
    table.refuse(is_metafounder & (has_parent | in_groups), animal, problem)
    return rows.filter(~(unknown | grouped | is_metafounder))


def _has_parent(rows: pl.DataFrame) -> pl.Series:
    return rows.select(pl.any_horizontal(pl.col(ANCESTORS).is_not_null())).to_series()


def _doubt(table: Table, rows: pl.DataFrame, suspects: list[str], problem: str) -> None:
    cells = rows.select(
        pl.coalesce(pl.when(pl.col(name).is_in(suspects)).then(name) for name in ANCESTORS)
    ).to_series()
    table.doubt(cells.is_not_null(), cells.alias("the parent"), problem)


def _warn_of_codes(
    table: Table, rows: pl.DataFrame, parents: pl.Series, rowless: pl.Series
) -> None:
    negative = rowless.filter(rowless.str.contains(r"^-\d+$")).sort().to_list()
    if negative:
        _doubt(
            table,
            rows,
            negative,
            f"is negative and has no row, and counts as an animal. If {listed(negative)} "
            + ("are groups" if len(negative) > 1 else "is a group")
            + f", add --group-prefix=-. For an unknown parent, add --unknown={negative[0]}",
        )
    named = _named_like_codes(rows, parents, rowless)
    codes = named.filter(~named.is_in(negative)).to_list()
    # Founders have unknown parents. Where a column has none, a much-used name stands for them.
    if len(rowless) <= min(_FEW, len(parents) // _FEW) and not rows["sire_group"].count():
        full = [name for name in ANCESTORS if not rows[name].null_count()]
        codes += [
            code
            for code in rowless.sort()
            if any((rows[name] == code).sum() >= _MANY for name in full)
            and code not in codes + negative
        ]
    codes += [word for word in _lone_words(rows, parents, rowless) if word not in codes]
    for code in codes[:_FEW]:
        _doubt(
            table,
            rows,
            [code],
            "looks like a code for an unknown parent, and counts as an animal. If it is such a "
            f"code, add --unknown={shlex.quote(code)}. If not, --unknown none silences this",
        )


def _lone_words(rows: pl.DataFrame, parents: pl.Series, rowless: pl.Series) -> list[str]:
    """One or two shared parents without a row or a digit, where many others all have both."""
    if not 0 < len(rowless) <= 2 or len(parents) - len(rowless) < 2 * _FEW:
        return []
    words = parents.filter(~parents.str.contains(r"\d")).sort()
    if not words.equals(rowless.sort()):
        return []
    return [word for word in words if _uses(rows, [word]) > 1]


def _uses(rows: pl.DataFrame, parents: list[str]) -> int:
    return sum(int(rows[name].is_in(parents).sum()) for name in ANCESTORS)


def _named_like_codes(rows: pl.DataFrame, parents: pl.Series, rowless: pl.Series) -> pl.Series:
    """Ascending. One that has a row must be a founder, be used twice, and be no studbook's word."""
    codes = parents.filter(parents.str.contains(f"{LIKE_A_CODE}|{UNKNOWN}")).sort()
    if codes.is_empty():
        return codes
    animals, used = rows["animal"], pl.concat([rows[name].drop_nulls() for name in ANCESTORS])
    has_no_row = codes.is_in(rowless.implode())
    is_founder = ~codes.is_in(animals.filter(_has_parent(rows)).implode())
    is_shared = codes.is_in(used.filter(used.is_duplicated()).implode())
    is_shared &= ~codes.str.contains(STUDBOOK_WORD)
    is_odd = has_no_row & codes.str.contains(r"^\d{3,}$") & (len(rowless) <= _FEW)
    stands_alone = is_odd | ~_is_one_of_a_series(codes, animals, parents)
    return codes.filter(is_founder & (has_no_row | is_shared) & stands_alone)


def _is_one_of_a_series(codes: pl.Series, animals: pl.Series, parents: pl.Series) -> pl.Series:
    """As 999 is beside 1000, S0000 beside S0001, and X among other letters."""
    ids = pl.concat([animals, parents]).implode()
    before, after = (pl.Series([_next_to(code, step) for code in codes]) for step in (-1, 1))
    beside, is_letter = before.is_in(ids) | after.is_in(ids), codes.str.contains(r"^\p{L}$")
    return (is_letter & (animals.str.len_chars() == 1).any()) | (~is_letter & beside)


def _next_to(code: str, step: int) -> str:
    if code.removeprefix("-").isdecimal():
        return str(int(code) + step)
    return code[:-1] + chr(ord(code[-1]) + step)


def _warn_of_numbered_groups(
    table: Table, rows: pl.DataFrame, parents: pl.Series, rowless: pl.Series
) -> None:
    """BLUPF90 numbers the animals from 1, and its groups on from the last of them."""
    if not 0 < len(rowless) < len(parents) or rowless.cast(pl.Int64, strict=False).is_null().all():
        return
    animals = rows["animal"].cast(pl.Int64, strict=False).fill_null(0).to_numpy()
    last = int(animals.max())
    above = rowless.filter((rowless.cast(pl.Int64, strict=False) > last).fill_null(False)).to_list()
    if animals.min() < 1 or not above or _uses(rows, above) < 2 * len(above):
        return
    is_renumbered = (
        last == len(rows) and len(above) == len(rowless) and max(map(int, above)) <= 2 * last
    )
    if is_renumbered or not (rows["sire"].null_count() or rows["dam"].null_count()):
        _doubt(
            table,
            rows,
            above,
            "is numbered above the last animal and has no row, as BLUPF90's groups are, and counts "
            f"as an animal. For groups, add --groups-after {last}. If they are animals, "
            "--unknown none silences this",
        )


def last_animal_by_code(table: Table) -> int | None:
    """In BLUPF90's renumbered pedigree, the last animal's number; None in any other file.

    Its fourth column tells how many of the parents are animals. That is 3 minus their number, or,
    with inbreeding, 1000 for none, under 2000 for one and 2000 or more for both.
    """
    if not table.headless or len(table.columns) < 4:
        return None
    numbers = pl.DataFrame(
        {str(k): cells.cast(pl.Int64, strict=False) for k, cells in enumerate(table.columns[:4])}
    )
    animal, sire, dam, code = numbers.fill_null(-1).to_numpy().T
    known = sum(((parent > 0) & (parent <= animal.max())).astype(int) for parent in (sire, dam))
    stated = np.where(code < 1000, 3 - code, (code > 1000).astype(int) + (code >= 2000))
    fits = min(animal.min() - 1, sire.min(), dam.min()) >= 0 and np.array_equal(known, stated)
    return int(animal.max()) if fits else None
