"""The dense inverse of A22: by any of the methods, or from an earlier one."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, solve_triangular

from factor.dense import add_squares, invert_in_place, mirror_lower
from factor.relationship.parents import checked_positions
from factor.relationship.products import RelationshipBlock, a22, require_dense_inverse
from factor.relationship.recursion import a22_recursion
from factor.relationship.schur import schur_inverse
from ordering.kernel import Array

METHODS = ("auto", "schur", "pattern", "recursive", "dense")
_STEP = 4096  # animals added at once: well under the order at which OpenBLAS's Cholesky crashes


def a22_inverse(
    sire: ArrayLike, dam: ArrayLike, selected: ArrayLike, method: str = "auto"
) -> Array:
    """The dense inverse of the relationships among the selected animals.

    `method` is "schur", which "auto" takes; Faux and Gengler's Algorithm A, "recursive", or B,
    "pattern"; or "dense", LAPACK on A22.

    >>> a22_inverse([-1, 0, 1], [-1, -1, -1], [0, 2]).round(4).tolist()
    [[1.0667, -0.2667], [-0.2667, 1.0667]]
    """
    if method not in METHODS:
        raise ValueError(f"unknown method '{method}': choose from {', '.join(METHODS)}")
    if method in ("auto", "schur"):
        return schur_inverse(sire, dam, selected)
    if method != "dense":
        return a22_recursion(sire, dam, selected, method).inverse
    require_dense_inverse(np.size(selected))
    return invert_in_place(a22(sire, dam, selected))


def extend_a22_inverse(
    sire: ArrayLike, dam: ArrayLike, selected: ArrayLike, inverse: ArrayLike
) -> Array:
    """The inverse for all of `selected`, from the `inverse` for as many of them as it has rows.

    The added animals come last, in any order; they need not be the youngest. This is the recursion
    with thousands of them in a step, at n^2 flops or so an animal.
    """
    selected, earlier = checked_positions(selected, np.size(sire), "selected"), np.asarray(inverse)
    n, p = len(selected), len(earlier)
    if earlier.shape != (p, p) or p > n or len(np.unique(selected)) < n:
        raise ValueError(
            f"need a square inverse for the first of {n} distinct animals, not {earlier.shape}"
        )
    require_dense_inverse(n)
    probe = np.random.default_rng(0).uniform(-1, 1, p)
    restored = earlier @ (RelationshipBlock(sire, dam, selected[:p], selected[:p]) @ probe)
    if not abs(restored - probe).max(initial=0) < 1e-6:
        raise ValueError(
            f"this is not the inverse for the first {p:,} selected animals: if their order or "
            "their ancestors have changed, start again with a22_inverse"
        )
    extended = np.zeros((n, n))
    extended[:p, :p] = earlier
    for first in range(p, n, _STEP):
        end = min(first + _STEP, n)
        # The new rows of T^-1, divided by the roots of their d, are L^-1 (-B', I) with LL' the
        # variance of the new animals given the earlier.
        added = RelationshipBlock(sire, dam, selected[first:end], selected[:end]).toarray()
        rows = np.hstack([-added[:, :first] @ extended[:first, :first], np.eye(end - first)])
        rows = solve_triangular(cholesky(rows @ added.T, lower=True), rows, lower=True)
        add_squares(extended[:end, :end], 1.0, rows)
        mirror_lower(extended[:end, :end])
    return extended
