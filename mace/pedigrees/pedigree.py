"""Numbering the animals of a pedigree, parents first."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from factor.relationship.parents import with_ancestors
from mace.pedigrees import faults
from mace.pedigrees.ids import positions
from mace.pedigrees.lineage import Lineage, with_groups
from ordering.kernel import Array

ANCESTORS = ("sire", "dam", "mgs", "mgd")


@dataclass(frozen=True)
class Pedigree:
    """Animals by position, parents first. A sire-MGS row implies a dam, whose id is null."""

    ids: pl.Series
    parents: Array  # a row of sires and a row of dams; -1 is unknown
    groups: Array  # of the same shape: the group of an unknown parent, or -1
    group_names: pl.Series
    listed: Array  # the named animals: the file's rows, parents without a row, added founders
    n_rows: int
    n_added: int

    def table(self, animals: Array, columns: list[str], values: Array) -> pl.DataFrame:
        """The ids of the animals at these positions, then their values. NaN is an empty cell."""
        table = pl.DataFrame(values, schema=columns, orient="row")
        return table.fill_nan(None).insert_column(0, self.ids.gather(animals))

    def lineage(self, *, inbreeding: bool) -> Lineage:
        implied = self.ids.is_null().to_numpy()
        lineage = with_groups(self.parents, self.groups, implied, inbreeding=inbreeding)
        faults.refuse_complete_inbreeding(lineage.variance[lineage.n_groups :], self.ids)
        return lineage


def build_pedigree(rows: pl.DataFrame, where: faults.Where, founders: pl.Series | None) -> Pedigree:
    """`rows` has the columns animal, `ANCESTORS` and their groups, with null for unknown."""
    rows = _without_unused(rows).with_row_index("row")
    found = faults.conflicts(rows, where)
    rows = rows.filter(pl.col("animal").is_first_distinct())
    in_file = _distinct(*(rows[column] for column in ("animal", *ANCESTORS)))
    ids = in_file if founders is None else _distinct(in_file, founders)
    group_names = _distinct(*(rows[f"{ancestor}_group"] for ancestor in ANCESTORS)).sort()

    known = np.stack([positions(rows[ancestor], ids) for ancestor in ANCESTORS])
    grouped = np.stack([positions(rows[f"{name}_group"], group_names) for name in ANCESTORS])
    with_mgs = np.flatnonzero((np.maximum(known[2:], grouped[2:]) >= 0).any(axis=0))
    n = len(ids) + len(with_mgs)
    parents, groups = np.full((2, 2, n), -1)
    parents[:, : len(rows)], groups[:, : len(rows)] = known[:2], grouped[:2]
    parents[:, len(ids) :], groups[:, len(ids) :] = known[2:, with_mgs], grouped[2:, with_mgs]
    parents[1, with_mgs] = np.arange(len(ids), n)

    faults.refuse(found + faults.loops(parents, ids, rows["row"], where))
    faults.warn_of_both_sexes(parents, ids)
    order = with_ancestors(parents[0], parents[1], np.arange(n))
    position = np.full(n + 1, -1)  # the last entry serves the unknown parent
    position[order] = np.arange(n)
    return Pedigree(
        ids=ids.extend_constant(None, len(with_mgs)).gather(order),
        parents=np.ascontiguousarray(position[parents[:, order]]),
        groups=groups[:, order],
        group_names=group_names,
        listed=position[: len(ids)],
        n_rows=len(rows),
        n_added=len(ids) - len(in_file),
    )


def _distinct(*columns: pl.Series) -> pl.Series:
    return pl.concat(columns).drop_nulls().unique(maintain_order=True).alias("animal")


def _without_unused(rows: pl.DataFrame) -> pl.DataFrame:
    """A group counts where its ancestor is unknown, and the dam's parents where she is."""
    maternal = ["mgs", "mgd", "mgs_group", "mgd_group"]
    rows = rows.with_columns(pl.when(pl.col("dam").is_null()).then(name) for name in maternal)
    implies_dam = pl.any_horizontal(pl.col(maternal).is_not_null())
    return rows.with_columns(
        pl.when(pl.col(name).is_null() & ~(implies_dam & (name == "dam"))).then(f"{name}_group")
        for name in ANCESTORS
    )
