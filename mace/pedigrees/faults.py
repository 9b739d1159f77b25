"""What can be wrong with a pedigree, named by ids and lines.

A *mark* is shaped as `Links.parents`, and is true for the links at fault.
"""

from collections.abc import Callable, Iterable

import numpy as np
import polars as pl
from scipy.sparse.csgraph import connected_components

from factor.relationship.coefficients import without_variance
from factor.relationship.gene_flow import parent_matrix
from mace.errors import InputError, listed, warn
from mace.pedigrees.ids import look_like_codes, warn_of_lookalikes
from mace.pedigrees.links import PARENTAGE, Links, offspring_counts
from ordering.kernel import Array

Where = Callable[..., str]  # rows of the table -> its name and their lines
_MOST_SHOWN = 50  # of one kind
_LONGEST_LOOP = 20  # that is shown whole


def check(rows: pl.DataFrame, links: Links, where: Where, *, selfing: bool) -> None:
    """Raise one error that names the faults of every kind."""
    own = own_parents(links.parents)
    others = np.where(own, -1, links.parents)
    faults = [
        *_without_id(rows, where),
        *_conflicts(rows, where),
        *_each_link(links, own, where, "is its own ancestor, as its {column} is {parent}"),
        *_loops(links, others, where),
        *(() if selfing else _both_sexes(links, others, where)),
        *_each_link(
            links,
            younger_parents(others, links.born),
            where,
            "was born before its {column} {parent}",
        ),
    ]
    if faults:
        advice = (
            "Correct the file, or let `mace pedigree FILE --repair --out DIR` write a mended copy"
        )
        raise InputError("\n".join([*faults, advice]))
    warn_of_lookalikes(links.ids[len(links.rows) : links.n_named], links.rows["animal"], "animals")
    warn_of_lookalikes(links.group_names, links.group_names, "groups")
    if not selfing and len(wrong := links.stated(against_recorded_sex(links))):
        row, animal, column, parent = wrong.row(0)
        warn(
            f"{where(row)}: the {column} {parent} of animal {animal} is recorded as the other sex "
            f"({len(wrong):,} such links): check that the parents' columns are not swapped"
        )


def refuse_complete_inbreeding(variance: Array, ids: pl.Series) -> None:
    if (animals := without_variance(variance)).size:
        raise InputError(
            f"A has no inverse, as the parents of {listed(ids.gather(animals).fill_null('a dam'))} "
            "are completely inbred: trace fewer generations"
        )


def own_parents(parents: Array) -> Array:
    return parents == np.arange(parents.shape[1])


def younger_parents(parents: Array, born: Array) -> Array:
    return (parents >= 0) & (born[parents] > born)


def against_recorded_sex(links: Links) -> Array:
    return (links.parents >= 0) & (links.sex[links.parents] == np.array([[1], [0]]))


def in_loops(parents: Array) -> tuple[Array, Array]:
    """The mark, and a number for each set of animals that are all ancestors of one another."""
    if (parents < np.arange(parents.shape[1])).all():
        return np.zeros(parents.shape, dtype=bool), np.arange(parents.shape[1])
    _, component = connected_components(parent_matrix(*parents), connection="strong")
    return (parents >= 0) & (component[parents] == component), component


def _shown(messages: Iterable[str], count: int, kind: str) -> list[str]:
    return [*messages] + [f"and {count - _MOST_SHOWN:,} more {kind}"] * (count > _MOST_SHOWN)


def _without_id(rows: pl.DataFrame, where: Where) -> list[str]:
    empty = rows.filter(pl.col("animal").is_null())["row"]
    messages = (f"{where(row)}: the row has no animal's id" for row in empty.head(_MOST_SHOWN))
    return _shown(messages, len(empty), "rows without an id")


def _conflicts(rows: pl.DataFrame, where: Where) -> list[str]:
    """A row that is repeated exactly does no harm."""
    repeated = rows.filter(pl.col("animal").is_duplicated() & pl.col("animal").is_not_null())
    distinct = repeated.unique(["animal", *PARENTAGE], keep="first")
    by_animal = distinct.sort("row").group_by("animal", maintain_order=True).agg("row")
    differing = by_animal.filter(pl.col("row").list.len() > 1)
    messages = (
        f"{where(*at[:2])}: animal {animal} has two different sets of parents"
        for animal, at in differing.head(_MOST_SHOWN).iter_rows()
    )
    return _shown(messages, len(differing), "animals with different sets of parents")


def _each_link(links: Links, marked: Array, where: Where, problem: str) -> list[str]:
    stated = links.stated(marked)
    messages = (
        f"{where(each['row'])}: animal {each['animal']} {problem.format(**each)}"
        for each in stated.head(_MOST_SHOWN).iter_rows(named=True)
    )
    return _shown(messages, len(stated), "like these")


def _both_sexes(links: Links, parents: Array, where: Where) -> list[str]:
    both = offspring_counts(parents).min(axis=0) > 0
    stated = links.stated((parents >= 0) & both[parents])
    male = pl.col("column").is_in(["sire", "mgs"])
    first = stated.group_by("parent", maintain_order=True).agg(
        as_sire=pl.col("row").filter(male).first(), as_dam=pl.col("row").filter(~male).first()
    )

    def advice(parent: str) -> str:
        unknown = f"if it stands for an unknown parent, add --unknown={parent}"
        if look_like_codes(pl.Series([parent])).item():
            return unknown + "; if for a group, --group-prefix=-" * parent.startswith("-")
        if parent in links.rows["animal"]:
            return "for selfing, add --selfing"
        numbers = links.rows["animal"].cast(pl.Int64, strict=False).fill_null(-1)
        if parent.isdecimal() and numbers.is_between(0, min(int(parent), 2**62)).all():
            return f"{unknown}; if for a group, --groups-after and the last animal's number"
        return f"{unknown}; for selfing, add --selfing"

    messages = (
        f"{where(*dict.fromkeys(rows))}: animal {parent} is both a sire and a dam; {advice(parent)}"
        for parent, *rows in first.head(_MOST_SHOWN).iter_rows()
    )
    return _shown(messages, len(first), "animals that are both a sire and a dam")


def _loops(links: Links, parents: Array, where: Where) -> list[str]:
    """One loop from each set of animals that are all ancestors of one another."""
    in_loop, component = in_loops(parents)
    looped = np.flatnonzero(in_loop.any(axis=0))
    _, first = np.unique(component[looped], return_index=True)
    step = np.where(in_loop[0], parents[0], parents[1])
    messages = []
    for animal in np.sort(looped[first])[:_MOST_SHOWN].tolist():
        visited: dict[int, int] = {}
        while animal not in visited:
            visited[animal], animal = len(visited), int(step[animal])
        loop = [each for each in list(visited)[visited[animal] :] if each < links.n_named]
        names = links.ids.gather(loop).to_list()
        if len(names) > _LONGEST_LOOP:
            names[_LONGEST_LOOP // 2 : -1] = [f"({len(names) - _LONGEST_LOOP // 2 - 1:,} more)"]
        messages.append(
            f"{where(links.rows['row'][loop[0]])}: animal {names[0]} is its own ancestor, in the "
            f"loop {' -> '.join([*names, names[0]])} (each the offspring of the next)"
        )
    return _shown(messages, len(first), "loops")
