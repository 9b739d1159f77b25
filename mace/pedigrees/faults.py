"""What can be wrong with a pedigree, named by ids and lines."""

from collections.abc import Callable

import numpy as np
import polars as pl
from scipy.sparse.csgraph import connected_components

from factor.relationship.coefficients import without_variance
from factor.relationship.gene_flow import parent_matrix
from mace.errors import InputError, listed, warn
from ordering.kernel import Array

Where = Callable[..., str]  # rows of the table -> its name and their lines
_MOST_SHOWN = 10  # of one kind


def refuse(faults: list[str]) -> None:
    if faults:
        raise InputError("\n".join(faults))


def conflicts(rows: pl.DataFrame, where: Where) -> list[str]:
    """Ids whose rows differ. A row that is repeated exactly does no harm."""
    repeated = rows.filter(pl.col("animal").is_duplicated())
    distinct = repeated.unique([c for c in rows.columns if c != "row"], keep="first")
    by_animal = distinct.sort("row").group_by("animal", maintain_order=True).agg("row")
    differing = by_animal.filter(pl.col("row").list.len() > 1)
    return [
        f"{where(*at[:2])}: animal {animal} has two different sets of parents; keep one row"
        for animal, at in differing.head(_MOST_SHOWN).iter_rows()
    ] + _more(len(differing), "animals with different sets of parents")


def loops(parents: Array, ids: pl.Series, row: pl.Series, where: Where) -> list[str]:
    """One loop from each set of animals that are all ancestors of one another."""
    animals = np.arange(parents.shape[1])
    if (parents < animals).all():
        return []
    _, component = connected_components(parent_matrix(*parents), connection="strong")
    in_loop = (parents >= 0) & (component[parents] == component)
    looped = np.flatnonzero(in_loop.any(axis=0))
    _, first = np.unique(component[looped], return_index=True)
    step = np.where(in_loop[0], parents[0], parents[1])
    faults = []
    for animal in np.sort(looped[first])[:_MOST_SHOWN].tolist():
        visited: dict[int, int] = {}
        while animal not in visited:
            visited[animal], animal = len(visited), int(step[animal])
        loop = [each for each in list(visited)[visited[animal] :] if each < len(ids)]
        names = ids.gather(loop).to_list()
        if len(names) > 2 * _MOST_SHOWN:
            names[_MOST_SHOWN:-1] = [f"({len(names) - _MOST_SHOWN - 1:,} more)"]
        faults.append(
            f"{where(row[loop[0]])}: animal {names[0]} is its own ancestor, in the loop "
            f"{' -> '.join([*names, names[0]])} (each the offspring of the next); correct one "
            "of these parents, or set it to 0"
        )
    return faults + _more(len(first), "loops")


def refuse_complete_inbreeding(variance: Array, ids: pl.Series) -> None:
    if (animals := without_variance(variance)).size:
        raise InputError(
            f"A has no inverse, as the parents of {listed(ids.gather(animals).fill_null('a dam'))} "
            "are completely inbred: trace fewer generations"
        )


def warn_of_both_sexes(parents: Array, ids: pl.Series) -> None:
    as_sire, as_dam = (np.bincount(p[p >= 0], minlength=parents.shape[1]) > 0 for p in parents)
    if (both := np.flatnonzero(as_sire & as_dam)).size:
        warn(
            f"{both.size:,} of the animals are both a sire and a dam ({listed(ids.gather(both))}):"
            " check their ids, unless they are hermaphrodites"
        )


def _more(count: int, kind: str) -> list[str]:
    return [f"and {count - _MOST_SHOWN:,} more {kind}"] * (count > _MOST_SHOWN)
