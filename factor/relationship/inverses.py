"""The dense inverse of A22: by any of the methods, or from an earlier one."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, solve_triangular

from factor.dense import add_squares, invert_in_place, mirror_lower
from factor.relationship.parents import checked_positions
from factor.relationship.products import RelationshipBlock, a22, require_dense_inverse
from factor.relationship.recursion import a22_recursion
from factor.relationship.schur import schur_inverse
from ordering.kernel import Array

Method = Literal["auto", "schur", "pattern", "recursive", "dense", "faux-a", "faux-b"]
METHODS = get_args(Method)
_STEP = 4096  # animals added at once: well under the order at which OpenBLAS's Cholesky crashes


def a22_inverse(
    sire: ArrayLike, dam: ArrayLike, selected: ArrayLike, method: Method = "auto"
) -> Array:
    """Compute the dense inverse of A22, the relationships among the selected animals.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the selected animals, ascending.
    method : {"auto", "schur", "pattern", "recursive", "dense", "faux-a", "faux-b"}, default "auto"
        All methods give the same inverse, and differ in time and memory.

        - "schur", which "auto" takes, eliminates the animals that are not selected from the sparse
          inverse of A. It needs about the memory of the result. Its time depends more on the
          pedigree than on the number selected.
        - "dense" forms A22 and inverts it with LAPACK, in the memory of the result. For a few
          thousand animals it is about as quick as "schur".
        - "faux-a" is Algorithm A of Faux and Gengler (2013) as published, which adds one animal at
          a time. It needs twice the memory of the result.
        - "faux-b" is their Algorithm B as published, which also skips the zeros that `a22_pattern`
          finds. It needs twice the memory of the result, and their lists of ancestors.
        - "recursive" and "pattern" are Algorithms A and B on batches of animals, which is several
          times faster. They need twice the memory of the result.

    Returns
    -------
    numpy.ndarray
        The inverse, with a row for each selected animal.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or a position is out of range or order.
    numpy.linalg.LinAlgError
        If some parents are completely inbred, so that there is no inverse.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> a22_inverse([-1, 0, 1], [-1, -1, -1], [0, 2]).round(4).tolist()
    [[1.0667, -0.2667], [-0.2667, 1.0667]]
    """
    if method not in METHODS:
        raise ValueError(f"unknown method '{method}': choose from {', '.join(METHODS)}")
    if method == "auto" or method == "schur":
        return schur_inverse(sire, dam, selected)
    if method != "dense":
        return a22_recursion(sire, dam, selected, method).inverse
    require_dense_inverse(np.size(selected))
    return invert_in_place(a22(sire, dam, selected))


def extend_a22_inverse(
    sire: ArrayLike, dam: ArrayLike, selected: ArrayLike, inverse: ArrayLike
) -> Array:
    """Extend an inverse of A22 to further animals, without starting again.

    With n animals in the inverse, each further one takes about n^2 operations.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the animals in `inverse`, and then of the added ones. They may come in any
        order, and need not be the youngest.
    inverse : array_like
        The inverse of A22 for as many of the first selected animals as it has rows.

    Returns
    -------
    numpy.ndarray
        The inverse for all of `selected`.

    Raises
    ------
    ValueError
        If `inverse` is not that of the first selected animals.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> extend_a22_inverse([-1, 0, 1], [-1, -1, -1], [0, 2], [[1.0]]).round(4).tolist()
    [[1.0667, -0.2667], [-0.2667, 1.0667]]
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
