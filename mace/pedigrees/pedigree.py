"""Numbering the animals of a pedigree, parents first."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from factor.relationship.parents import with_ancestors
from mace.errors import InputError
from mace.limits import require_traceable
from mace.options.reading import Reading
from mace.pedigrees import faults
from mace.pedigrees.grouping import dated_by_offspring, with_made_groups
from mace.pedigrees.lineage import Lineage, with_groups, with_metafounders
from mace.pedigrees.links import link, without_unused
from ordering.kernel import Array

# Of Mendelian sampling, in lines that have been selfed for over 25 generations. The inverse of a
# smaller one would drown their records in rounding, and this much changes A by about 1e-7.
_LEAST_VARIANCE = 1e-8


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
    born: Array  # each animal's year, or NaN
    sex: Array  # 0 is male, 1 female and -1 unknown

    def table(self, animals: Array, columns: list[str], values: Array) -> pl.DataFrame:
        """The ids of the animals at these positions, then their values. NaN is an empty cell."""
        # Column by column, since an expression would take a name such as * for a pattern.
        cells = zip(columns, values.T, strict=True)
        filled = (pl.Series(name, each, nan_to_null=True) for name, each in cells)
        return pl.DataFrame([self.ids.gather(animals), *filled])

    def lineage(self, *, inbreeding: bool, gamma: Array | None = None) -> Lineage:
        """With `gamma`, the groups are metafounders, and inbreeding always counts."""
        if inbreeding:
            require_traceable(self.parents, "turn inbreeding off")
        given = self.parents, self.groups, self.ids.is_null().to_numpy()
        if gamma is None:
            lineage = with_groups(*given, inbreeding=inbreeding)
        else:
            lineage = with_metafounders(*given, gamma)
        faults.refuse_complete_inbreeding(lineage.variance[lineage.n_groups :], self.ids)
        return replace(lineage, variance=np.maximum(lineage.variance, _LEAST_VARIANCE))

    def with_founders(self, ids: pl.Series) -> "Pedigree":
        """Further animals, whose parents are unknown and have no group."""
        n, room = len(ids), ((0, 0), (0, len(ids)))
        return replace(
            self,
            ids=pl.concat([self.ids, ids.alias(self.ids.name)]),
            parents=np.pad(self.parents, room, constant_values=-1),
            groups=np.pad(self.groups, room, constant_values=-1),
            listed=np.append(self.listed, len(self.ids) + np.arange(n)),
            n_added=self.n_added + n,
            born=np.append(self.born, np.full(n, np.nan)),
            sex=np.pad(self.sex, (0, n), constant_values=-1),
        )

    def group_years(self) -> Array:
        """The mean year of birth of each group's offspring. NaN if none of them can be dated."""
        year, n = dated_by_offspring(self.parents, self.born), len(self.group_names)
        side, animal = np.nonzero((self.parents < 0) & (self.groups >= 0) & ~np.isnan(year))
        group = self.groups[side, animal]
        counts = np.bincount(group, minlength=n)
        return np.bincount(group, year[animal], n) / np.where(counts, counts, np.nan)

    def without_groups(self) -> "Pedigree":
        return replace(self, groups=np.full_like(self.groups, -1), group_names=self.ids.clear())


def of_founders(ids: pl.Series) -> Pedigree:
    """For a model without a pedigree. An id may be null, or come again."""
    return unrelated(ids.drop_nulls().unique(maintain_order=True))


def unrelated(ids: pl.Series) -> Pedigree:
    """The distinct levels of an effect that has no pedigree, so that all are listed alike."""
    ids = ids.alias("animal")
    unknown, n = np.full((2, len(ids)), -1), len(ids)
    born = np.full(n, np.nan)
    return Pedigree(ids, unknown, unknown, ids.clear(), np.arange(n), n, 0, born, unknown[0])


def build_pedigree(
    rows: pl.DataFrame, where: faults.Where, reading: Reading, founders: pl.Series | None = None
) -> Pedigree:
    rows = without_unused(rows)
    links = link(rows, founders)
    faults.check(rows, links, where, selfing=reading.selfing)
    n = len(links.ids)
    if n == 0:
        raise InputError("the pedigree has no animals: check --group-prefix, and the column of ids")
    order = with_ancestors(links.parents[0], links.parents[1], np.arange(n))
    if reading.make_groups:
        links = with_made_groups(links, order, reading.make_groups)
    if reading.groups_after:  # 9 comes before 10
        names = links.group_names
        links = links.with_groups_named(
            names.gather(np.argsort(names.str.len_bytes().to_numpy(), kind="stable"))
        )
    position = np.full(n + 1, -1)  # the last entry serves the unknown parent
    position[order] = np.arange(n)
    return Pedigree(
        ids=links.ids.gather(order),
        parents=np.ascontiguousarray(position[links.parents[:, order]]),
        groups=links.groups[:, order],
        group_names=links.group_names,
        listed=position[: links.n_named],
        n_rows=len(links.rows),
        n_added=links.n_added,
        born=np.where(order < links.n_named, links.born[order], np.nan),
        sex=links.sex_by_role[order],
    )
