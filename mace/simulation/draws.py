"""Parents and genetic groups for simulated animals, which stand in order of birth."""

import numpy as np

from ordering.kernel import Array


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
