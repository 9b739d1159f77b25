"""Faux and Gengler's Algorithms A and B: the inverse of A22, one animal after another.

With Z the block so far and y the next animal's relationships with it, b = Z^-1 y. The animal's
row of T^-1 is t = (-b, 1), its d is t'(y, 1 + F), and the inverse gains tt' / d.

Algorithm A computes all of b. Algorithm B computes it only at the k contributors u, by the
cheapest of

    EMPTY   k = 0
    PROD    b[u] = Z^-1[u, :] y
    LS      Z[u, u] b[u] = y[u]

Here both run on the same code, A as PROD on a full pattern. Additions to the inverse are held back
for a batch of rows, so that nearly all the work is in matrix products. `published` has the two
row by row.
"""

from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from factor.relationship.coefficients import without_variance
from factor.relationship.pattern import a22_pattern
from factor.relationship.products import a22, require_dense_inverse
from factor.relationship.published import EMPTY, LS, PROD, add_rows, solve_among
from factor.supernodal.blas import N, T, gemm, gemv
from ordering.kernel import Array, kernel

PROCEDURES = np.array(["EMPTY", "LS", "PROD"])
Method = Literal["pattern", "recursive", "faux-a", "faux-b"]
_BATCH = 128
_STRIP = 256  # rows of the inverse that are gathered or scattered at once


class Recursion(NamedTuple):
    """The result of `a22_recursion`, as a named tuple: the inverse of A22 = TDT', and its factors.

    Attributes
    ----------
    inverse : numpy.ndarray
        The inverse of A22, which equals `t_inverse.T @ np.diag(1 / d) @ t_inverse`.
    t_inverse : numpy.ndarray
        The lower triangular T^-1. A row holds the regression of a selected animal on those before
        it, with the signs reversed, and 1 on the diagonal.
    d : numpy.ndarray
        The diagonal of D, which is the variance that each regression leaves unexplained.
    procedure : numpy.ndarray
        How each regression was found, by Faux and Gengler's names. It is "EMPTY" if no earlier
        animal contributes, "LS" for solving a small linear system among those that do, and "PROD"
        for a product with the inverse so far.
    """

    inverse: Array
    t_inverse: Array
    d: Array
    procedure: Array


def choose_procedures(counts: Array) -> Array:
    """The procedure of fewest multiplications, for rows of T^-1 with so many entries."""
    k = counts - 1.0
    return np.select([k == 0, k**3 / 6 + k**2 < k * np.arange(len(k))], [EMPTY, LS], PROD)


def a22_recursion(
    sire: ArrayLike,
    dam: ArrayLike,
    selected: ArrayLike,
    method: Method = "pattern",
) -> Recursion:
    """Invert A22 by the recursion of Faux and Gengler (2013), and keep its factors too.

    The recursion adds one animal after another, by regressing it on those before it. This gives
    the factors of A22 = TDT', where T is lower triangular and D is diagonal.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the selected animals, ascending.
    method : {"pattern", "recursive", "faux-a", "faux-b"}, default "pattern"
        "faux-a" is their Algorithm A, and "faux-b" their Algorithm B, which skips the zeros of
        T^-1. Both go row by row, as published. "recursive" and "pattern" are A and B on batches of
        rows, which is several times faster.

    Returns
    -------
    Recursion
        The inverse, T^-1, the diagonal of D, and each row's procedure.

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
    >>> a22_recursion([-1, 0, 0], [-1, -1, -1], [1, 2]).d.tolist()
    [1.0, 0.9375]
    """
    if method not in get_args(Method):
        raise ValueError(f"unknown method '{method}': choose from {', '.join(get_args(Method))}")
    require_dense_inverse(np.size(selected), copies=2)
    return recurse(a22(sire, dam, selected), (sire, dam, selected), method)


def recurse(a: Array, case: tuple[ArrayLike, ArrayLike, ArrayLike], method: Method) -> Recursion:
    """`a` is the A22 of the case's sires, dams and selected animals. It turns into T^-1."""
    n, by_row = len(a), method in ("faux-a", "faux-b")
    pattern, procedure = None, np.full(n, PROD)
    if method in ("pattern", "faux-b"):
        pattern = a22_pattern(*case, "faux" if by_row else "tree")
        procedure = choose_procedures(np.diff(pattern.indptr))
    inverse, d = np.zeros((n, n)), np.empty(n)
    for first in range(0, n, _BATCH):
        rows = range(first, min(first + _BATCH, n))
        (add_rows if by_row else _add_batch)(a, pattern, procedure, inverse, d, rows)
        if without_variance(d[first : rows.stop]).size:
            raise np.linalg.LinAlgError("A22 has no inverse, as some animals are completely inbred")
    _make_unit_lower(a)
    return Recursion(inverse, a, d, PROCEDURES[procedure])


def _add_batch(
    a: Array,
    pattern: sparse.csr_array | None,
    procedure: Array,
    inverse: Array,
    d: Array,
    rows: range,
) -> None:
    first, end, work = rows.start, rows.stop, np.empty(_STRIP * len(a))
    if pattern is None:
        contributes = np.tri(end - first, end, first, dtype=bool)
    else:
        contributes = pattern[first:end].toarray()
    # Only the columns that the batch's rows hold take part.
    used = np.flatnonzero(contributes.any(axis=0))
    t, choice = np.zeros((end - first, len(used))), procedure[first:end]
    if (choice == PROD).any():
        _multiply(inverse, a, first, used, t, work)
    y = np.ascontiguousarray(a[first:end, used])
    _finish_rows(a, used, np.ascontiguousarray(contributes[:, used]), choice, y, t, d[first:end])
    with np.errstate(divide="ignore", invalid="ignore"):  # the caller looks at d
        _add_to_inverse(inverse, used, t / np.sqrt(d[first:end, None]), work)
    # LS reads A22 on and above its diagonal, so T^-1 can take the place below.
    a[first:end, :first] = 0
    a[first:end, used] = np.where(used < np.arange(first, end)[:, None], t, y)


@kernel
def _multiply(inverse: Array, a: Array, first: int, used: Array, t: Array, work: Array) -> None:
    """t[r, u] = Z^-1[u, :] y of row first + r, with Z as it stood before the batch."""
    n, earlier = len(a), len(used) - len(t)
    for top in range(0, earlier, _STRIP):
        height = min(_STRIP, earlier - top)
        rows, stride = inverse.reshape(-1)[used[top] * n :], n
        if used[top + height - 1] - used[top] >= height:
            rows, stride = work, first
            for i in range(height):
                source, target = inverse[used[top + i]], work[i * first :]
                for j in range(first):
                    target[j] = source[j]
        gemm(
            T, N, height, len(t), first, 1.0, rows, stride, a[first], n, 0.0, t[0, top:], len(used)
        )


@kernel
def _finish_rows(
    a: Array, used: Array, contributes: Array, choice: Array, y: Array, t: Array, d: Array
) -> None:
    width, weights = len(used), np.empty(len(t))
    for r in range(len(t)):
        row, own = t[r], width - len(t) + r
        if choice[r] == PROD:  # the part of Z^-1 y that the batch's earlier rows have added
            gemv(T, own, r, 1.0, t, width, y[r], 1, 0.0, weights, 1)
            for earlier in range(r):
                weights[earlier] /= d[earlier]
            gemv(N, own, r, 1.0, t, width, weights, 1, 1.0, row, 1)
        elif choice[r] == LS:
            u = np.flatnonzero(contributes[r, :own])
            b = y[r][u]
            solve_among(a, used[u].astype(np.uint32), b)
            for i in range(len(u)):
                row[u[i]] = b[i]
        d[r] = y[r, own]
        for j in range(own):
            row[j] = -row[j] if contributes[r, j] else 0.0
            d[r] += row[j] * y[r, j]
        row[own] = 1.0


@kernel
def _add_to_inverse(inverse: Array, used: Array, t: Array, work: Array) -> None:
    """inverse[u, u] += t't."""
    width, flat = len(used), inverse.reshape(-1)
    if used[-1] == width - 1:
        gemm(N, T, width, width, len(t), 1.0, t, width, t, width, 1.0, flat, len(inverse))
        return
    for top in range(0, width, _STRIP):
        height = min(_STRIP, width - top)
        gemm(N, T, width, height, len(t), 1.0, t, width, t[0, top:], width, 0.0, work, width)
        for i in range(height):
            target, source = inverse[used[top + i]], work[i * width :]
            for j in range(width):
                target[np.uint64(used[j])] += source[j]


@kernel
def _make_unit_lower(a: Array) -> None:
    for i in range(len(a)):
        for j in range(i, len(a)):
            a[i, j] = 1.0 * (i == j)
