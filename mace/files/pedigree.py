"""The pedigree file, in sire-dam or sire-MGS form."""

import polars as pl

from mace.errors import InputError, listed, warn
from mace.files.table import Source, Table, read_list, read_table
from mace.pedigrees.ids import positions
from mace.pedigrees.pedigree import ANCESTORS, Pedigree, build_pedigree
from ordering.kernel import Array


def read_pedigree(source: Source, founders: pl.Series | None = None) -> Pedigree:
    """Read and check a pedigree. Those of `founders` that it does not name are added to it."""
    table = read_table(source, "pedigree", ["animal", "sire"])
    if not (table.has("dam") or table.has("mgs")):
        raise InputError(
            f"{table.name} needs a column dam, or mgs for a sire-MGS pedigree: its columns are "
            f"{listed(table.header, 12)}"
        )
    nobody = pl.repeat(None, len(table), dtype=pl.String, eager=True)
    rows = pl.DataFrame(
        {"animal": table.ids("animal", required=True)}
        | {
            name: table.ids(name) if table.has(name) else nobody
            for ancestor in ANCESTORS
            for name in (ancestor, f"{ancestor}_group")
        }
    )
    _refuse_floats(table, rows)
    return build_pedigree(rows, table.where, founders)


def warn_of_founders(pedigree: Pedigree, asked: pl.Series, what: str) -> None:
    if pedigree.n_added:
        missing = pedigree.ids.gather(pedigree.listed[-pedigree.n_added :])
        warn(
            f"{pedigree.n_added:,} of the {asked.drop_nulls().n_unique():,} {what} are missing "
            f"from the pedigree, and become founders: {listed(missing)}"
        )


def _refuse_floats(table: Table, rows: pl.DataFrame) -> None:
    """A column of whole ids with gaps is often saved as 12.0, which would be another animal."""
    for ancestor in ANCESTORS:
        ids = rows[ancestor]
        if (floats := ids.str.ends_with(".0").fill_null(False)).any():
            animals = rows["animal"].implode()
            wrong = floats & ~ids.is_in(animals) & ids.str.strip_suffix(".0").is_in(animals)
            table.refuse(wrong, ids, "was saved as a decimal number: save the ids as text")


def read_animals(source: Source, pedigree: Pedigree) -> Array:
    """The positions of a list of animals: a table with the column animal, or just their ids."""
    table = read_list(source, "animal", known=pedigree.ids)
    ids = table.ids("animal", required=True)
    found = positions(ids, pedigree.ids)
    table.refuse(found < 0, ids, "is not in the pedigree: correct the id, or remove it")
    table.refuse(~ids.is_first_distinct(), ids, "is repeated: list each animal once")
    return found
