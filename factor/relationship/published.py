"""Faux and Gengler's (2013) three algorithms, step by step as they published them.

They take one animal at a time, on one core. `pattern` and `recursion` reach the same results
sooner, and give the algebra. Algorithm A runs on B's loops, with every earlier animal as a
contributor, so the two differ in their work alone.
"""

import numpy as np
from scipy import sparse

from factor.supernodal.blas import UPPER, N, T, potrf, trsv
from ordering.kernel import Array, Integer, index_type, kernel

EMPTY, LS, PROD = range(3)


def list_contributors(sire: Array, dam: Array, selected: Array) -> sparse.csr_array:
    """The pattern of T^-1, by their lists c of contributors and r of excluded ancestors."""
    is_selected = np.zeros(len(sire), dtype=bool)
    is_selected[selected] = True
    offspring = np.bincount(np.concatenate([sire, dam]) + 1, minlength=len(sire) + 1)[1:]
    start, columns = _contributors(sire, dam, is_selected, offspring)
    index, n = index_type(len(columns)), len(selected)
    entries = np.ones(len(columns), dtype=bool), columns.astype(index, copy=False)
    # Transposing twice sorts the rows, faster than a sort does.
    return sparse.csr_array((*entries, start.astype(index)), (n, n)).tocsc().tocsr()


@kernel
def _append(items: Array, into: Array, length: Integer, seen: Array, stamp: int) -> int:
    """Add the items that `into` does not hold yet. Returns its new length."""
    for item in items:
        if seen[np.uint32(item)] != stamp:
            seen[np.uint32(item)], into[np.uint64(length)] = stamp, item
            length += 1
    return length


@kernel
def _contributors(
    sire: Array, dam: Array, is_selected: Array, offspring_left: Array
) -> tuple[Array, Array]:
    """The comments number the steps as the paper does."""
    n = len(sire)
    animals = np.arange(n).astype(np.int32)
    x, nothing = animals.copy(), np.empty(0, dtype=np.int32)
    c, r = [nothing] * n, [nothing] * n
    own_c, own_r, t = np.empty((3, n), dtype=np.int32)
    in_c, in_r, in_t = np.full((3, n), -1, dtype=np.int32)
    for i in range(n):
        n_c: Integer = np.int64(0)
        n_r: Integer = np.int64(0)
        if is_selected[i]:  # 1
            n_c = _append(animals[i : i + 1], own_c, n_c, in_c, i)
        else:
            n_r = _append(animals[i : i + 1], own_r, n_r, in_r, i)
        for parent in (sire[i], dam[i]):  # 2 and 3
            if parent >= 0 and is_selected[parent]:
                n_c = _append(animals[parent : parent + 1], own_c, n_c, in_c, i)
            elif parent >= 0:
                n_r = _append(r[parent], own_r, n_r, in_r, i)
                offspring_left[parent] -= 1
                if not offspring_left[parent]:  # nothing reads this list again
                    r[parent] = nothing
        if is_selected[i]:
            n_t = _append(x[own_r[:n_r]], t, np.int64(0), in_t, i)  # 4a
            for k in t[:n_t]:  # 4b
                n_c = _append(c[k], own_c, n_c, in_c, i)
                _replace(x[:i], k, animals[i])
        else:
            r[i] = own_r[:n_r].copy()
        c[i] = own_c[:n_c].copy()

    selected, row_of = np.flatnonzero(is_selected), np.cumsum(is_selected) - 1
    start = np.zeros(len(selected) + 1, dtype=np.int64)
    for row, animal in enumerate(selected):
        start[row + 1] = start[row] + len(c[animal])
    columns = np.empty(start[-1], dtype=np.int32)
    for row, animal in enumerate(selected):
        for at, contributor in enumerate(c[animal]):
            columns[start[row] + at] = row_of[contributor]
    return start, columns


@kernel
def _replace(x: Array, old: int, new: int) -> None:
    for j in range(len(x)):
        x[j] = new if x[j] == old else x[j]


def add_rows(
    a: Array,
    pattern: sparse.csr_array | None,
    procedure: Array,
    inverse: Array,
    d: Array,
    rows: range,
) -> None:
    """Take some rows into the inverse: by Algorithm B, or by Algorithm A if there is no pattern.

    `a` keeps A22 on and above its diagonal, for LS, and gets T^-1 below it.
    """
    for i in rows:
        u = (
            np.arange(i + 1)
            if pattern is None
            else pattern.indices[slice(*pattern.indptr[i : i + 2])]
        )
        d[i] = _add_row(a, u.astype(np.uint32), procedure[i], inverse)


@kernel
def _add_row(a: Array, u: Array, procedure: int, inverse: Array) -> float:
    """u has the contributors, and then the animal itself. Returns its d."""
    i, k = u[-1], len(u) - 1
    y, t = a[i], np.ones(len(u))
    if procedure == PROD:
        related = np.flatnonzero(y[:i]).astype(np.uint32)
        _multiply(inverse, u[:k], related, y[related], t)
    elif procedure == LS:
        for j in range(k):
            t[j] = y[u[j]]
        solve_among(a, u[:k], t)
    d = y[i]
    for j in range(k):
        t[j] = -t[j]
        d += t[j] * y[u[j]]
    _add_square(inverse, u, t, 1 / d)
    for j in range(i):
        y[j] = 0.0
    for j in range(k):
        y[u[j]] = t[j]
    return float(d)


@kernel
def solve_among(a: Array, u: Array, b: Array) -> None:
    """LS: b <- A22[u, u]^-1 b, by a Cholesky factor. It reads A22 on and above its diagonal."""
    k = len(u)
    z = np.empty((k, k))
    for i in range(k):
        for j in range(i + 1):
            z[i, j] = a[u[j], u[i]]
    potrf(UPPER, k, z, k)
    trsv(UPPER, T, N, k, z, k, b, 1)
    trsv(UPPER, N, N, k, z, k, b, 1)


@kernel
def _multiply(inverse: Array, u: Array, related: Array, y: Array, b: Array) -> None:
    """PROD: b = inverse[u, related] y, as the other entries of y are 0.

    Four rows go together, so that no sum waits on the one before. The last may be repeated.
    """
    for j in range(0, len(u), 4):
        k, m, p = min(j + 1, len(u) - 1), min(j + 2, len(u) - 1), min(j + 3, len(u) - 1)
        first, second, third, fourth = inverse[u[j]], inverse[u[k]], inverse[u[m]], inverse[u[p]]
        one = two = three = four = 0.0
        for at in range(len(related)):
            column, value = related[at], y[at]
            one += first[column] * value
            two += second[column] * value
            three += third[column] * value
            four += fourth[column] * value
        b[j], b[k], b[m], b[p] = one, two, three, four


@kernel
def _add_square(inverse: Array, u: Array, t: Array, alpha: float) -> None:
    """inverse[u, u] += alpha tt'."""
    for j in range(0, len(u) - 3, 4):  # four rows keep more of the memory's channels busy
        first, second, third, fourth = (
            inverse[u[j]],
            inverse[u[j + 1]],
            inverse[u[j + 2]],
            inverse[u[j + 3]],
        )
        one, two, three, four = t[j], t[j + 1], t[j + 2], t[j + 3]
        for at in range(len(u)):
            column, value = u[at], alpha * t[at]
            first[column] += one * value
            second[column] += two * value
            third[column] += three * value
            fourth[column] += four * value
    for j in range(len(u) - len(u) % 4, len(u)):
        for at in range(len(u)):
            inverse[u[j], u[at]] += t[j] * (alpha * t[at])
