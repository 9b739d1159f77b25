"""The pedigree file, in sire-dam or sire-MGS form."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from mace.errors import InputError, listed, warn
from mace.files.interbull import read_either
from mace.files.sources import AnimalList, Source
from mace.files.table import Table, read_list
from mace.options.reading import ANCESTORS, Reading
from mace.pedigrees.ids import positions
from mace.pedigrees.pedigree import Pedigree, build_pedigree
from ordering.kernel import Array

_FAM = ["family", "animal", "sire", "dam", "sex", "phenotype"]  # PLINK's
_MALE, _FEMALE = r"(?i)^(m|male|bull)$", r"(?i)^(f|female|cow)$"
_PLAIN = Reading()


def read_pedigree(
    source: Source, reading: Reading = _PLAIN, founders: pl.Series | None = None
) -> Pedigree:
    """Read and check a pedigree. Those of `founders` that it does not name are added to it."""
    table = read_pedigree_table(source, reading)
    return build_pedigree(pedigree_rows(table, reading), table.where, reading, founders)


def read_pedigree_table(source: Source, reading: Reading) -> Table:
    columns = reading.columns_of("pedigree")
    table, _ = read_either(source, "pedigree", "200", ["animal", "sire"], columns)
    if table.headless and Path(table.name).suffix == ".fam" and len(table.header) == len(_FAM):
        table = replace(table, header=_FAM)
    # BLUPF90's renumbered pedigree has ten columns, and begins as its plain one does.
    table = table.in_order(
        "pedigree", ["animal", "sire", "dam"], usual=len(table.header) in (3, 10)
    )
    if not (table.has("dam") or table.has("mgs")):
        raise InputError(
            f"{table.name} needs a column dam, or mgs for a sire-MGS pedigree: its columns are "
            f"{listed(table.header, 12)}. Rename one, or say --columns dam=NAME"
        )
    return table


def pedigree_rows(table: Table, reading: Reading) -> pl.DataFrame:
    """The columns animal, `ANCESTORS` and their groups, male, birth_year and country."""
    nobody = pl.repeat(None, len(table), dtype=pl.String, eager=True)
    rows = pl.DataFrame(
        {"animal": table.ids("animal")}
        | {
            name: table.ids(name) if table.has(name) or name == "sire" else nobody
            for ancestor in ANCESTORS
            for name in (ancestor, f"{ancestor}_group")
        }
    )
    _refuse_floats(table, rows)
    sex, born, country = (
        _optional(table, name, nobody) for name in ("sex", "birth_year", "country")
    )
    rows = rows.with_columns(
        male=pl.when(sex.str.contains(_MALE))
        .then(True)
        .when(sex.str.contains(_FEMALE))
        .then(False),
        birth_year=_years(born),
        country=country.replace(["", "NA", ".", "0"], None),
    ).with_row_index("row")
    return _with_groups(table, rows, reading.group_prefix) if reading.group_prefix else rows


def _optional(table: Table, name: str, nobody: pl.Series) -> pl.Series:
    """Columns that only resemble it, such as both Year and Born, are further columns."""
    return (
        table.text(name)
        if len(table.located(name)) == 1 or (table.has(name) and name in table.given)
        else nobody
    )


def _years(cells: pl.Series) -> pl.Series:
    """From a year, or a date that has all four of its digits. Anything else is unknown."""
    first = cells.str.extract(r"^((?:1[89]|2[01])\d\d)(?:\d{4}|[-/.].*)?$")
    return first.fill_null(cells.str.extract(r"^\d\d?[-/.]\d\d?[-/.]((?:1[89]|2[01])\d\d)")).cast(
        pl.Int64
    )


def _with_groups(table: Table, rows: pl.DataFrame, prefix: str) -> pl.DataFrame:
    """Move groups from the parents' columns to their own. A group needs no row."""
    is_group = rows["animal"].str.starts_with(prefix).fill_null(False)
    has_parent = rows.select(pl.any_horizontal(pl.col(ANCESTORS).is_not_null())).to_series()
    table.refuse(
        is_group & has_parent,
        rows["animal"],
        "begins as a group does, yet has a parent: choose another --group-prefix",
    )
    for name in ANCESTORS:
        grouped = pl.col(name).str.starts_with(prefix).fill_null(False)
        rows = rows.with_columns(
            pl.when(~grouped).then(name),
            pl.when(grouped).then(name).otherwise(f"{name}_group").alias(f"{name}_group"),
        )
    return rows.filter(~is_group)


def warn_of_founders(pedigree: Pedigree, asked: pl.Series, what: str) -> None:
    if pedigree.n_added:
        missing = pedigree.ids.gather(pedigree.listed[-pedigree.n_added :])
        total = asked.drop_nulls().n_unique()
        advice = ". So few match that the ids may differ in leading zeros, prefixes or case"
        warn(
            f"{pedigree.n_added:,} of the {total:,} {what} are missing from the pedigree, and "
            f"become founders: {listed(missing)}{advice * (2 * pedigree.n_added > total)}"
        )


def _refuse_floats(table: Table, rows: pl.DataFrame) -> None:
    """A column of whole ids with gaps is often saved as 12.0, which would be another animal."""
    for ancestor in ANCESTORS:
        ids = rows[ancestor]
        if (floats := ids.str.ends_with(".0").fill_null(False)).any():
            animals = rows["animal"].implode()
            wrong = floats & ~ids.is_in(animals) & ids.str.strip_suffix(".0").is_in(animals)
            table.refuse(
                wrong.fill_null(False), ids, "was saved as a decimal number: save the ids as text"
            )


def read_animals(source: AnimalList, pedigree: Pedigree) -> Array:
    """The positions of a list of animals: a table with the column animal, or just their ids."""
    table = read_list(source, "animal", known=pedigree.ids)
    ids = table.ids("animal", required=True)
    found = positions(ids, pedigree.ids)
    table.refuse(found < 0, ids, "is not in the pedigree: correct the id, or remove it")
    table.refuse(~ids.is_first_distinct(), ids, "is repeated: list each animal once")
    return found
