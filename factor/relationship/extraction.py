"""The part of a pedigree that bears on some selected animals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from factor.relationship.parents import checked_parents, checked_positions
from ordering.kernel import Array, kernel


class Extracted(NamedTuple):
    """The result of `extract`: a smaller pedigree, numbered anew, as a named tuple.

    Attributes
    ----------
    sire, dam : numpy.ndarray
        The parents of each animal that was kept, as new positions.
    selected : numpy.ndarray
        The new positions of the selected animals.
    kept : numpy.ndarray
        The position that each animal had in the whole pedigree.
    """

    sire: Array
    dam: Array
    selected: Array
    kept: Array


def extract(
    sire: ArrayLike, dam: ArrayLike, selected: ArrayLike, generations: int | None = None
) -> Extracted:
    """Cut a pedigree down to some selected animals and their ancestors.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the selected animals, ascending.
    generations : int, optional
        Keep only the ancestors within so many generations. A parent that is left out becomes
        unknown. By default all are kept, and A22 does not change.

    Returns
    -------
    Extracted
        The smaller pedigree, numbered anew.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or a position is out of range or order.

    Examples
    --------
    >>> extract([-1, 0, 1, 1], [-1, -1, -1, -1], [3], generations=1).kept.tolist()
    [1, 3]
    """
    sire, dam = checked_parents(sire, dam)
    selected = checked_positions(selected, len(sire), "selected", ascending=True)
    if generations is not None and generations < 0:
        raise ValueError(f"the number of generations cannot be {generations}")
    distance = distances(sire, dam, selected)
    kept = np.flatnonzero(
        distance <= (len(sire) if generations is None else min(generations, len(sire)))
    )
    position = np.full(len(sire) + 1, -1)  # the last entry serves the unknown parent
    position[kept] = np.arange(len(kept))
    return Extracted(position[sire[kept]], position[dam[kept]], position[selected], kept)


def distances(sire: Array, dam: Array, selected: Array) -> Array:
    """Generations from each animal to its nearest selected descendant; over n if it has none."""
    distance = np.full(len(sire) + 1, len(sire) + 1)
    distance[selected] = 0
    _pass_up(sire, dam, distance)
    return distance[:-1]


@kernel
def _pass_up(sire: Array, dam: Array, distance: Array) -> None:
    for animal in range(len(sire) - 1, -1, -1):
        for parent in (sire[animal], dam[animal]):
            distance[parent] = min(distance[parent], distance[animal] + 1)
