"""Parents and genetic groups for simulated animals, which stand in order of birth."""

import numpy as np

from ordering.graph import inverse_permutation
from ordering.kernel import Array

_UNKNOWN_SIRE, _UNKNOWN_DAM = 0.08, 0.15  # shares of the herds' animals


def draw_parents(rng: np.random.Generator, born: Array, popularity: Array, ages: Array) -> Array:
    """For each animal, a parent between two ages, drawn by popularity; -1 if there is none."""
    so_far = np.append(0, np.cumsum(popularity))
    youngest, oldest = so_far[np.searchsorted(born, born - ages.T)]
    parent = np.searchsorted(so_far, rng.uniform(oldest, youngest), side="right") - 1
    return np.where(youngest > oldest, parent, -1)


def equal_groups(parents: Array, origin: Array, count: int) -> Array:
    """Group the unknown parents by origin, path and period, in groups of equal size."""
    path, animal = np.nonzero(parents < 0)
    ranked, groups = np.lexsort((animal, path, origin[animal])), np.full_like(parents, -1)
    groups[path[ranked], animal[ranked]] = (
        np.arange(len(animal)) * min(count, len(animal)) // len(animal)
    )
    return groups


def breed_in_herds(
    rng: np.random.Generator, born: Array, herd: Array, steers: Array | bool = False
) -> Array:
    """Herds keep their own dam lines, and share the sires of the elite, which is herd -1."""
    n = len(born)
    male = (herd < 0) & (rng.random(n) < 0.4)
    sire = draw_parents(rng, born, male * rng.lognormal(0, 2, n), np.full((n, 2), (3.0, 11.0)))
    # Laid end to end on one time line, the herds are too far apart to share a dam.
    order = np.argsort(herd, kind="stable")
    dam = draw_parents(
        rng, (1000 * herd + born)[order], 1.0 * ~(male | steers)[order], np.full((n, 2), (2.0, 7.0))
    )
    dam = np.append(order, -1)[dam][inverse_permutation(order)]
    sire[(herd >= 0) & (rng.random(n) < _UNKNOWN_SIRE)] = -1
    dam[(herd >= 0) & (rng.random(n) < _UNKNOWN_DAM)] = -1
    return np.stack([sire, dam])
