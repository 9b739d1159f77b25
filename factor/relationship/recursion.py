"""Faux and Gengler's Algorithms A and B: the inverse of A22, one animal after another.

With Z the block so far and y the next animal's relationships with it, b = Z^-1 y. The animal's
row of T^-1 is t = (-b, 1), its d is t'(y, 1 + F), and the inverse gains tt' / d.

Algorithm A computes all of b. Algorithm B computes it only at the k contributors u, by the
cheapest of

    EMPTY   k = 0
    PROD    b[u] = Z^-1[u, :] y
    LS      Z[u, u] b[u] = y[u]

Both run on the same code, A as PROD on a full pattern. Additions to the inverse are held back
for a batch of rows, so that nearly all the work is in matrix products.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from factor.relationship.coefficients import without_variance
from factor.relationship.pattern import a22_pattern
from factor.relationship.products import a22, require_dense_inverse
from factor.supernodal.blas import UPPER, N, T, gemm, gemv, potrf, trsv
from ordering.kernel import Array, kernel

PROCEDURES = np.array(["EMPTY", "LS", "PROD"])
_EMPTY, _LS, _PROD = range(3)
_BATCH = 128
_STRIP = 256  # rows of the inverse that are gathered or scattered at once


class Recursion(NamedTuple):
    """`inverse` = `t_inverse`' diag(1 / `d`) `t_inverse`. `procedure` has each row's choice."""

    inverse: Array
    t_inverse: Array
    d: Array
    procedure: Array


def choose_procedures(counts: Array) -> Array:
    """The procedure of fewest multiplications, for rows of T^-1 with so many entries."""
    k = counts - 1.0
    return np.select([k == 0, k**3 / 6 + k**2 < k * np.arange(len(k))], [_EMPTY, _LS], _PROD)


def a22_recursion(
    sire: ArrayLike,
    dam: ArrayLike,
    selected: ArrayLike,
    method: Literal["pattern", "recursive"] = "pattern",
) -> Recursion:
    """Invert A22 by Faux and Gengler's recursion, and keep its factors too.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the selected animals, ascending.
    method : {"pattern", "recursive"}, default "pattern"
        Their Algorithm B, which skips the zeros of T^-1, or their Algorithm A.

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
    if method not in ("pattern", "recursive"):
        raise ValueError(f"unknown method '{method}': choose pattern or recursive")
    require_dense_inverse(np.size(selected), copies=2)
    relationships = a22(sire, dam, selected)
    return recurse(relationships, a22_pattern(sire, dam, selected) if method == "pattern" else None)


def recurse(a: Array, pattern: sparse.csr_array | None) -> Recursion:
    """`a` is A22, and turns into T^-1."""
    n = len(a)
    procedure = np.full(n, _PROD) if pattern is None else choose_procedures(np.diff(pattern.indptr))
    inverse, d, work = np.zeros((n, n)), np.empty(n), np.empty(_STRIP * n)
    for first in range(0, n, _BATCH):
        end = min(first + _BATCH, n)
        if pattern is None:
            contributes = np.tri(end - first, end, first, dtype=bool)
        else:
            contributes = pattern[first:end].toarray()
        # Only the columns that the batch's rows hold take part.
        used = np.flatnonzero(contributes.any(axis=0))
        t, choice = np.zeros((end - first, len(used))), procedure[first:end]
        if (choice == _PROD).any():
            _multiply(inverse, a, first, used, t, work)
        y = np.ascontiguousarray(a[first:end, used])
        _finish_rows(
            a, used, np.ascontiguousarray(contributes[:, used]), choice, y, t, d[first:end]
        )
        if without_variance(d[first:end]).size:
            raise np.linalg.LinAlgError("A22 has no inverse, as some animals are completely inbred")
        _add_to_inverse(inverse, used, t / np.sqrt(d[first:end, None]), work)
        # LS reads A22 on and above its diagonal, so T^-1 can take the place below.
        a[first:end, :first] = 0
        a[first:end, used] = np.where(used < np.arange(first, end)[:, None], t, y)
    _make_unit_lower(a)
    return Recursion(inverse, a, d, PROCEDURES[procedure])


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
        if choice[r] == _PROD:  # the part of Z^-1 y that the batch's earlier rows have added
            gemv(T, own, r, 1.0, t, width, y[r], 1, 0.0, weights, 1)
            for earlier in range(r):
                weights[earlier] /= d[earlier]
            gemv(N, own, r, 1.0, t, width, weights, 1, 1.0, row, 1)
        elif choice[r] == _LS:
            _solve_small(a, used, np.flatnonzero(contributes[r, :own]), y[r], row)
        d[r] = y[r, own]
        for j in range(own):
            row[j] = -row[j] if contributes[r, j] else 0.0
            d[r] += row[j] * y[r, j]
        row[own] = 1.0


@kernel
def _solve_small(a: Array, used: Array, u: Array, y: Array, b: Array) -> None:
    k = len(u)
    z, x = np.empty((k, k)), np.empty(k)
    for i in range(k):
        x[i] = y[u[i]]
        for j in range(i + 1):
            z[i, j] = a[used[u[j]], used[u[i]]]
    potrf(UPPER, k, z, k)
    trsv(UPPER, T, N, k, z, k, x, 1)
    trsv(UPPER, N, N, k, z, k, x, 1)
    for i in range(k):
        b[u[i]] = x[i]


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
