"""Mending a pedigree. A doubtful parent becomes unknown; nothing is invented."""

import numpy as np
import polars as pl
from scipy import sparse

from mace.pedigrees import faults
from mace.pedigrees.links import PARENTAGE, Links, link, offspring_counts, without_unused
from ordering.kernel import Array

_CHANGE = ["row", "animal", "column", "was", "now", "reason"]
_CAREFUL_ROUNDS = 30  # of cutting one link in each set of looped animals
_WALK = 200  # steps


def mend(rows: pl.DataFrame, *, selfing: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The mended rows, and a table of the changes."""
    nothing = pl.lit(None, pl.String)
    no_id = rows.filter(pl.col("animal").is_null()).with_columns(
        column=nothing, was=nothing, now=nothing, reason=pl.lit("the row has no id, and is dropped")
    )
    rows, merged = _merge(rows.filter(pl.col("animal").is_not_null()))
    changes = [no_id, merged]
    # A dam that is cut uncovers the row's mgs and mgd, which must be checked in turn.
    while True:
        rows, cuts = _cut(rows, selfing=selfing)
        changes.append(cuts.with_columns(now=nothing))
        if "dam" not in cuts["column"]:
            break
    listed = pl.concat(each.select(_CHANGE) for each in changes)
    return rows, listed.sort("row", maintain_order=True)


def _cut(rows: pl.DataFrame, *, selfing: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    links, cuts = link(without_unused(rows)), []
    parents = links.parents.copy()
    for reason, find in (
        ("its own parent", lambda: faults.own_parents(parents)),
        (
            "the parent is younger than its offspring",
            lambda: faults.younger_parents(parents, links.born),
        ),
        (
            "the parent is of the other sex elsewhere",
            lambda: _lesser_roles(links, parents) & (not selfing),
        ),
        ("it closes a loop", lambda: _closing_links(links, parents)),
    ):
        parents[marked := find()] = -1
        cut = links.stated(marked).rename({"parent": "was"})
        cuts.append(cut.with_columns(reason=pl.lit(reason)))
        for (column,), some in cut.group_by("column"):
            rows = rows.with_columns(
                pl.when(~pl.col("row").is_in(some["row"].implode())).then(pl.col(str(column)))
            )
    return rows, pl.concat(cuts)


def _merge(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """An animal's first row takes each parent on which its rows agree, unknown ones aside."""
    known, animal = pl.col(PARENTAGE).drop_nulls(), pl.col("animal")
    repeated = rows.filter(animal.is_duplicated())
    agreed = repeated.with_columns(pl.when(known.n_unique() == 1).then(known.first()).over(animal))
    changes = pl.concat(
        repeated.select("row", animal, column=pl.lit(name), was=name, now=agreed[name])
        for name in PARENTAGE
    ).filter(pl.col("was").ne_missing(pl.col("now")))
    kept = rows.filter(animal.is_unique()), agreed.filter(animal.is_first_distinct())
    return (
        pl.concat(kept).sort("row"),
        changes.with_columns(reason=pl.lit("the animal's rows differ, and are merged")),
    )


def _lesser_roles(links: Links, parents: Array) -> Array:
    """A sire and dam keeps the role of its recorded sex, or else its commoner one, if any."""
    counts, sex = offspring_counts(parents), links.sex
    kept = np.where(sex >= 0, sex == np.array([[0], [1]]), counts > counts[::-1])
    return (parents >= 0) & np.take_along_axis(counts.all(axis=0) & ~kept, parents, axis=1)


def _closing_links(links: Links, parents: Array) -> Array:
    """One wrong link, from an old animal to a young one, makes many loops, and lies on them all.

    So a walk from offspring to parents, within the loops, takes it most often.
    """
    left = parents.copy()
    for _ in range(_CAREFUL_ROUNDS):
        marked, component = faults.in_loops(left)
        if not marked.any():
            break
        side, animal = np.nonzero(marked)
        members, offspring = np.unique(animal, return_inverse=True)
        share = 1 / np.bincount(offspring)[offspring]
        parent = np.searchsorted(members, left[side, animal])
        step = sparse.csr_array((share, (parent, offspring)), shape=(len(members),) * 2)
        visits = np.ones(len(members))
        for _ in range(_WALK):
            visits = (visits + step @ visits) / 2
        traffic = visits[offspring] * share * (left[side, animal] < links.n_named)
        # Of links taken equally often, the one from the earliest row to the latest is likeliest.
        ranked = np.lexsort((offspring - parent, -traffic.round(9), component[animal]))
        busiest = ranked[np.unique(component[animal][ranked], return_index=True)[1]]
        left[side[busiest], animal[busiest]] = -1
    # What is still tangled loses every link to a later row, and a loop needs one of those.
    later = links.stated_in[left] >= links.stated_in
    left[faults.in_loops(left)[0] & later & (left < links.n_named)] = -1
    return left != parents
