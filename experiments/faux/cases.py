"""Choosing the selected animals, and comparing two inverses of their A22."""

from functools import lru_cache

import numpy as np

from factor.relationship.extraction import distances
from mace.simulation.herdbook import simulate_herdbook
from ordering.kernel import Array

Case = tuple[Array, Array, Array]  # sire, dam, selected

herdbook = lru_cache(maxsize=1)(simulate_herdbook)


def draw(sire: Array, dam: Array, pool: Array, count: int, seed: int) -> Case:
    selected = np.random.default_rng([seed, count]).choice(pool, count, replace=False)
    return sire, dam, np.sort(selected)


def simulated(scale: float, seed: int, selected: int, **variant: float) -> Case:
    """As in the paper, the selected animals are drawn from those born after 1999."""
    book = herdbook(scale, seed, **variant)
    pool = np.flatnonzero(book.period == 3)
    return draw(book.sire, book.dam, pool, round(scale * selected), seed)


def deepest(case: Case) -> int:
    """The generations that it takes to extract every ancestor."""
    distance = distances(*case)
    return int(distance[distance <= len(distance)].max())


def relative_error(inverse: Array, exact: Array) -> float:
    """The largest difference in the lower triangle, relative to the largest entry."""
    worst = max(abs(inverse[i, : i + 1] - exact[i, : i + 1]).max() for i in range(len(exact)))
    return float(worst / np.diag(exact).max())


def squared_error(inverse: Array, exact: Array) -> float:
    """The paper's norm N. It overwrites `inverse`."""
    inverse -= exact
    return float(np.einsum("ij,ij", inverse, inverse) / np.einsum("ij,ij", exact, exact))
