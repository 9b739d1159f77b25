"""The pedigree file, in sire-dam or sire-MGS form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from mace.errors import InputError, listed, warn
from mace.files.genotypes.plink import FAM, refuse_shared_ids
from mace.files.interbull import read_either
from mace.files.placeholders import last_animal_by_code, names_no_animal, without_placeholders
from mace.files.sources import AnimalList, Source
from mace.files.tables.cells import DESCRIPTIVE
from mace.files.tables.codes import NO_ID, NO_NUMBER, whole_numbers
from mace.files.tables.table import Table, read_list
from mace.options.reading import PEDIGREE_COLUMNS, Reading
from mace.pedigrees.ids import look_like_codes, positions
from mace.pedigrees.links import PARENTAGE
from mace.pedigrees.pedigree import Pedigree, build_pedigree
from ordering.kernel import Array

_MALE, _FEMALE = r"(?i)^(m|male|bull)$", r"(?i)^(f|female|cow)$"
_YEAR = r"((?:1[89]|2[01])\d\d)"
_DATES = (
    rf"^{_YEAR}(?:\d{{4}}|[-/. ].*)?$",
    rf"^\d\d?[-/.]\d\d?[-/.]{_YEAR}",
    rf"\p{{L}}{{3}}(?:.*\D)?{_YEAR}(?:\D|$)",  # after a month's name
)
_PLAIN = Reading()


@dataclass(frozen=True)
class PedigreeFile:
    table: Table
    rows: pl.DataFrame  # row, animal, `ANCESTORS` and their groups, male, birth_year and country
    reading: Reading  # with what the file itself says of its groups


def read_pedigree(
    source: Source,
    reading: Reading = _PLAIN,
    founders: pl.Series | None = None,
    groups: Sequence[str] = (),
) -> Pedigree:
    """Read and check a pedigree. The animals among `founders` that it does not name are added.

    A parent whose id is among `groups` is a group.
    """
    return pedigree_of(read_pedigree_file(source, reading, groups), founders)


def pedigree_of(file: PedigreeFile, founders: pl.Series | None = None) -> Pedigree:
    if founders is not None:
        founders = founders.filter(~names_no_animal(founders, file.reading))
    return build_pedigree(file.rows, file.table.where, file.reading, founders)


def read_pedigree_file(
    source: Source, reading: Reading, groups: Sequence[str] = ()
) -> PedigreeFile:
    columns = reading.columns_of("pedigree")
    table = read_either(source, "pedigree", "200", ["animal"], columns, ("sire", "dam"))
    if table.headless and ".fam" in Path(table.name).suffixes and len(table.header) == len(FAM):
        table = replace(table, header=FAM)
    if last := last_animal_by_code(table):
        reading = _with_coded_groups(table, reading, last)
        if not columns:
            table = replace(table, header=["animal", "sire", "dam", *table.header[3:]])
    # BLUPF90's renumbered pedigree has ten columns, and begins as its plain one does.
    table = table.in_order(
        "pedigree", ["animal", "sire", "dam"], usual=len(table.header) in (3, 10)
    )
    _require_parents(table)
    refuse_shared_ids(table)
    return PedigreeFile(table, without_placeholders(table, _rows(table), reading, groups), reading)


def _with_coded_groups(table: Table, reading: Reading, last: int) -> Reading:
    parents = pl.concat(table.columns[1:3]).unique()
    groups = parents.filter(parents.cast(pl.Int64) > last)
    if reading.groups_after or not len(groups := groups.filter(~names_no_animal(groups, reading))):
        return reading
    warn(
        f"{table.name} is BLUPF90's renumbered pedigree, by the code in its fourth column, so the "
        f"{len(groups):,} parents above {last} are read as groups. To silence this, add "
        f"--groups-after {last}, or groups_after = {last} to a model or batch file"
    )
    return replace(reading, groups_after=last)


def _require_parents(table: Table) -> None:
    """One parent's column will do, unless the other's may be there under a name of its own."""
    present = {"sire": table.has("sire"), "dam": table.has("dam") or table.has("mgs")}
    known = {k for name in PEDIGREE_COLUMNS for k in table.located(name)}
    further = [
        k
        for k, name in enumerate(table.header)
        if k not in known and not DESCRIPTIVE.fullmatch(name)
    ]
    for name in (name for name, there in present.items() if not there):
        ids = table.text("animal").implode()
        if not any(present.values()) or any(table.columns[k].is_in(ids).any() for k in further):
            raise InputError(
                f"{table.name} needs a column {name}"
                + ", or mgs for a sire-MGS pedigree" * (name == "dam")
                + f": its columns are {listed(table.header, 12)}. Rename one, or say --columns "
                f"{name}=NAME. If no {name} is known, add an empty column of that name"
            )
        if further:
            warn(
                f"{table.name} has no column {name}, so every {name} is unknown. If they are in "
                f"{listed(table.header[k] for k in further)}, say --columns {name}=NAME"
            )


def _rows(table: Table) -> pl.DataFrame:
    nobody = pl.repeat(None, len(table), dtype=pl.String, eager=True)
    rows = pl.DataFrame(
        {"animal": table.ids("animal")}
        | {name: table.ids(name) if table.has(name) else nobody for name in PARENTAGE}
    )
    sex, born, country = (
        _optional(table, name, nobody) for name in ("sex", "birth_year", "country")
    )
    rows = rows.with_columns(
        male=_sexes(table, sex),
        birth_year=_understood(table, born, _year, "write years or dates with all four digits"),
        country=_by_value(country, lambda cells: cells.set(_is_blank(cells), None)),
    )
    if table.record_type and rows["animal"].is_duplicated().any():
        # Each country sends what it knows of an animal, and not knowing a parent is no conflict.
        stated = pl.col("sire", "dam", "birth_year")
        rows = rows.with_columns(stated.fill_null(stated.drop_nulls().first().over("animal")))
    return rows.with_row_index("row")


def _optional(table: Table, name: str, nobody: pl.Series) -> pl.Series:
    """Columns that only resemble it, such as both Year and Born, are further columns."""
    return (
        table.text(name)
        if len(table.located(name)) == 1 or (table.has(name) and name in table.given)
        else nobody
    )


def _by_value(cells: pl.Series, read: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """These columns have few distinct values, and each is read once."""
    distinct = cells.unique().drop_nulls()
    values = read(distinct)
    return cells.replace_strict(distinct, values, default=None, return_dtype=values.dtype)


def _is_blank(cells: pl.Series) -> pl.Series:
    return cells.str.contains(rf"{NO_ID}|{NO_NUMBER}|^(-1|-9+|0+[-/.0]+)$")


def _understood(
    table: Table, cells: pl.Series, read: Callable[[pl.Series], pl.Series], advice: str
) -> pl.Series:
    """What `read` cannot make out is unknown. A column of nothing else gets a warning."""
    values = _by_value(cells, read)
    if not values.count() and cells.count():
        problem = f"is not understood, nor is any other value of that column: {advice}"
        table.doubt(~_is_blank(cells), cells, problem)
    return values


def _sexes(table: Table, cells: pl.Series) -> pl.Series:
    """True for a male. In a column of 0 and 1, the 0 is the code at fault."""
    if (male := _by_value(cells, _is_male)).count() or not cells.count():
        return male
    advice = "write M and F, or 1 for male and 2 for female"
    if "1" not in (codes := whole_numbers(cells)):
        return _understood(table, cells, _is_male, advice)
    table.doubt(codes == "0", cells, f"is not understood, so no sex is used: {advice}")
    return male


def _is_male(cells: pl.Series) -> pl.Series:
    """1 is male only beside a 2, as a column of 0 and 1 may have it either way."""
    male, female, code = (
        cells.str.contains(_MALE),
        cells.str.contains(_FEMALE),
        whole_numbers(cells),
    )
    if "2" in code or "0" not in code:
        male, female = male | (code == "1"), female | (code == "2")
    return pl.select(pl.when(male | female).then(male)).to_series()


def _year(cells: pl.Series) -> pl.Series:
    """From a year, or a date that has all four of its digits."""
    years = (cells.str.extract(pattern) for pattern in _DATES)
    return pl.select(pl.coalesce(years).cast(pl.Int64)).to_series()


def warn_of_founders(pedigree: Pedigree, asked: pl.Series, what: str) -> None:
    if pedigree.n_added:
        missing = pedigree.ids.gather(pedigree.listed[-pedigree.n_added :])
        total, advice = asked.drop_nulls().n_unique(), ""
        if code := next(iter(missing.filter(look_like_codes(missing))), None):
            advice = f". If {code} stands for an unknown animal, add --unknown={code}"
        elif 2 * pedigree.n_added > total:
            advice = ". So few match that the ids may differ in leading zeros, prefixes or case"
        warn(
            f"{pedigree.n_added:,} of the {total:,} {what} are missing from the pedigree, and "
            f"become founders: {listed(missing)}{advice}"
        )


def read_animals(source: AnimalList, pedigree: Pedigree) -> Array:
    """The positions of a list of animals: a table with the column animal, or just their ids."""
    table = read_list(source, "animal", known=pedigree.ids)
    ids = table.ids("animal", required=True)
    found = positions(ids, pedigree.ids)
    problem = "is not in the pedigree: correct the id, or remove it"
    if table.unit == "line" and found[0] < 0 <= found[1:].max(initial=-1):
        problem += ". If that line is a header, call the column of the ids animal"
    table.refuse(found < 0, ids, problem)
    table.refuse(~ids.is_first_distinct(), ids, "is repeated: list each animal once")
    return found
