"""A pedigree's rows as numbered links from offspring to parents, before any check."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mace.options.reading import ANCESTORS
from mace.pedigrees.ids import names_at, positions
from ordering.kernel import Array

PARENTAGE = [name for ancestor in ANCESTORS for name in (ancestor, f"{ancestor}_group")]


def offspring_counts(parents: Array) -> Array:
    """As a sire and as a dam."""
    return np.stack([np.bincount(each[each >= 0], minlength=len(each)) for each in parents])


@dataclass(frozen=True)
class Links:
    """The animals with a row, those without, added founders, and then implied dams."""

    rows: pl.DataFrame  # one for each animal that has any
    ids: pl.Series  # null for an implied dam
    parents: Array  # a row of sires and a row of dams; -1 is unknown
    groups: Array
    group_names: pl.Series
    stated_in: Array  # each animal's place in `rows`, an implied dam's being her offspring's; or -1
    n_named: int
    n_added: int

    def column(self, name: str) -> pl.Series:
        """A column of `rows`, for every animal. An implied dam has her offspring's."""
        return names_at(self.rows[name], self.stated_in)

    @property
    def born(self) -> Array:
        return self.column("birth_year").cast(pl.Float64).to_numpy()

    @property
    def sex(self) -> Array:
        """As recorded: 0 is male and 1 female, like the rows of `parents`; -1 is unknown."""
        sex = (1 - self.column("male").cast(pl.Int8)).fill_null(-1).to_numpy(writable=True)
        sex[self.n_named :] = 1
        return sex

    @property
    def sex_by_role(self) -> Array:
        """Where an animal is a parent, its offspring decide."""
        roles = offspring_counts(self.parents)
        return np.where(roles.any(axis=0), roles[1] > roles[0], self.sex).astype(np.int8)

    def with_groups_named(self, names: pl.Series) -> "Links":
        """The same groups, numbered by their place among `names`."""
        groups = np.append(positions(self.group_names, names), -1)[self.groups]
        return replace(self, groups=groups, group_names=names)

    def stated(self, marked: Array) -> pl.DataFrame:
        """The row, animal, column and parent of each marked link, as the file has them."""
        side, animal = np.nonzero(marked)
        named = self.parents[side, animal] < self.n_named
        side, animal = side[named], animal[named]
        return (
            self.rows[self.stated_in[animal]]
            .select(
                "row",
                "animal",
                column=pl.Series(ANCESTORS).gather(side + 2 * (animal >= self.n_named)),
                parent=self.ids.gather(self.parents[side, animal]),
            )
            .sort("row", maintain_order=True)
        )


def link(rows: pl.DataFrame, founders: pl.Series | None = None) -> Links:
    """Each animal counts with its first row."""
    rows = rows.filter(pl.col("animal").is_first_distinct() & pl.col("animal").is_not_null())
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
    stated_in = np.concatenate([np.arange(len(rows)), np.full(len(ids) - len(rows), -1), with_mgs])
    return Links(
        rows,
        ids.extend_constant(None, len(with_mgs)),
        parents,
        groups,
        group_names,
        stated_in,
        len(ids),
        len(ids) - len(in_file),
    )


def without_unused(rows: pl.DataFrame) -> pl.DataFrame:
    """A group counts where its ancestor is unknown, and the dam's parents where she is."""
    maternal = ["mgs", "mgd", "mgs_group", "mgd_group"]
    rows = rows.with_columns(pl.when(pl.col("dam").is_null()).then(name) for name in maternal)
    implies_dam = pl.any_horizontal(pl.col(maternal).is_not_null())
    return rows.with_columns(
        pl.when(pl.col(name).is_null() & ~(implies_dam & (name == "dam"))).then(f"{name}_group")
        for name in ANCESTORS
    )


def _distinct(*columns: pl.Series) -> pl.Series:
    return pl.concat(columns).drop_nulls().unique(maintain_order=True).alias("animal")
