"""Metafounders: related ancestors that stand for whole base populations (Legarra et al. 2015).

They are the first animals of a pedigree, and their relationships are gamma. With Q for the animals'
shares of genes from them,

    A = Q gamma Q' + TDT',

where D is 0 for a metafounder. For any other animal it is 1/2 - (F of sire + F of dam) / 4 as
usual, with gamma_ii - 1 for the F of a metafounder.
"""

import numpy as np
from numpy.typing import ArrayLike

from factor.relationship.gene_flow import flow_down
from ordering.kernel import Array

_COLUMNS_AT_ONCE = 32
_ROUNDING = 1e-8


def checked_gamma(gamma: ArrayLike | None, sire: Array, dam: Array) -> Array:
    """A matrix, which is empty without metafounders."""
    if gamma is None:
        return np.empty((0, 0))
    matrix = np.atleast_2d(np.asarray(gamma, dtype=float))
    n = len(matrix)
    if matrix.shape != (n, n) or n > len(sire) or not np.isfinite(matrix).all():
        raise ValueError(
            "gamma must be a square matrix of numbers, with a row for each of the first animals, "
            f"which are the metafounders; its shape is {matrix.shape}"
        )
    for wrong in np.flatnonzero(np.maximum(sire[:n], dam[:n]) >= 0)[:1]:
        raise ValueError(f"metafounder {wrong} has a parent: put the {n} metafounders first")
    for i, j in np.argwhere(abs(matrix - matrix.T) > _ROUNDING)[:1]:
        raise ValueError(f"gamma has {matrix[i, j]} and {matrix[j, i]} for {i} with {j}")
    if np.linalg.eigvalsh(matrix).min(initial=0) < -_ROUNDING:
        raise ValueError("gamma is not positive semidefinite, so it holds no relationships")
    for wrong in np.flatnonzero(matrix.diagonal() > 2)[:1]:
        raise ValueError(f"gamma has {matrix[wrong, wrong]} for metafounder {wrong}, above 2")
    return (matrix + matrix.T) / 2


def root_of(gamma: Array) -> Array:
    """R of gamma = RR'."""
    values, vectors = np.linalg.eigh(gamma)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def through_metafounders(sire: Array, dam: Array, root: Array) -> tuple[Array, Array]:
    """Of Q gamma Q', for each animal: its own entry, and that of its sire and its dam."""
    n = len(sire)
    own, between = np.zeros((2, n))
    for first in range(0, len(root), _COLUMNS_AT_ONCE):
        some = root[:, first : first + _COLUMNS_AT_ONCE]
        shares = np.zeros((n + 1, some.shape[1]))  # the last row serves the unknown parent
        shares[: len(root)] = some
        flow_down(sire, dam, shares[:n])
        own += np.einsum("ij,ij->i", shares[:n], shares[:n])
        between += np.einsum("ij,ij->i", shares[sire], shares[dam])
    return own, between
