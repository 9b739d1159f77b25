"""Products with T = (I - P)^-1 of A = TDT', where P holds a half for each known parent."""

import numpy as np
from scipy import sparse

from ordering.kernel import Array, kernel


def parent_matrix(sire: Array, dam: Array) -> sparse.csr_array:
    """P: the expected merit of an animal, given its parents'."""
    n = len(sire)
    animal, parent = np.tile(np.arange(n), 2), np.concatenate([sire, dam])
    known = parent >= 0
    return sparse.csr_array((np.full(known.sum(), 0.5), (animal[known], parent[known])), (n, n))


@kernel
def flow_down(sire: Array, dam: Array, x: Array) -> None:
    """x <- Tx, a row an animal: each adds the mean of its parents."""
    if x.shape[1] == 1:  # without the rows' overhead; an unknown parent adds nothing
        for animal in range(len(sire)):
            father, mother = sire[animal], dam[animal]
            paternal, maternal = x[father, 0], x[mother, 0]
            x[animal, 0] += 0.5 * (
                (paternal if father >= 0 else 0) + (maternal if mother >= 0 else 0)
            )
        return
    for animal in range(len(sire)):
        for parent in (sire[animal], dam[animal]):
            if parent >= 0:
                own, inherited = x[animal], x[parent]
                for k in range(len(own)):
                    own[k] += 0.5 * inherited[k]


@kernel
def flow_up(sire: Array, dam: Array, x: Array) -> None:
    """x <- T'x, a row an animal: each passes half of its own to either parent."""
    if x.shape[1] == 1:
        for animal in range(len(sire) - 1, -1, -1):
            half, father, mother = 0.5 * x[animal, 0], sire[animal], dam[animal]
            x[father, 0] += half if father >= 0 else 0.0
            x[mother, 0] += half if mother >= 0 else 0.0
        return
    for animal in range(len(sire) - 1, -1, -1):
        for parent in (sire[animal], dam[animal]):
            if parent >= 0:
                own, credited = x[animal], x[parent]
                for k in range(len(own)):
                    credited[k] += 0.5 * own[k]
