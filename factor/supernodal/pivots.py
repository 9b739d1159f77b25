"""Factoring one panel, and judging its pivots by the test of `factor.rank`."""

from typing import NamedTuple

import numpy as np

from factor.supernodal.blas import UPPER, N, T, gemm, potrf
from factor.supernodal.probes import COUNT, combined
from factor.vectors import LINE_BYTES, load, load_line, store, store_line, total
from ordering.kernel import Array, Integer, inlined

_TOO_SMALL_FOR_LAPACK = 16  # columns
_STRIP = 32  # columns of a triangular solve; the rest of it goes to the faster gemm


class Pivots(NamedTuple):
    """A dependent column of L is that of the identity."""

    probes: Array
    zero: Array  # the size below which a dependent column's pivot counted as zero; else 0
    tolerance: float
    allow_dependent: bool
    negligible: float  # smaller entries of L become 0, so that no product of two is denormal


@inlined
def judge(pivots: Pivots, column: Integer, pivot: float, probe: Array) -> float:
    """The column's diagonal entry of L, or 0 if there is none. It also finishes the probe."""
    zero = pivots.tolerance * max(total(probe * probe), 1.0)
    if pivot > zero:
        root = np.sqrt(pivot)
        store(pivots.probes, COUNT * column, probe * (1 / root))
        return root
    if pivots.allow_dependent and pivot >= -100 * zero:
        pivots.zero[column] = zero
        return 1.0
    return 0.0


@inlined
def is_coupled(pivots: Pivots, dependent: Integer, entry: float) -> bool:
    """In a semidefinite matrix, no entry's square exceeds the product of its two pivots."""
    return not entry**2 <= 100 * pivots.zero[dependent]


@inlined
def factor_panel(panel: Array, height: int, left: int, w: int, pivots: Pivots, work: Array) -> int:
    """Factor in place. Return the column within the panel that fails, or -1."""
    if w <= _TOO_SMALL_FOR_LAPACK or not _factor_regular(panel, left, w, pivots, work):
        failed = _factor_by_column(panel, left, w, pivots)
        if failed >= 0:
            return failed
    if w == 1:
        reciprocal = 1 / panel[0]
        for i in range(1, height):
            panel[np.uint64(i)] *= reciprocal
    else:
        _solve_by_strips(panel, height - w, w, work)

    for j in range(w):
        if pivots.zero[left + j] > 0:
            for i in range(j + 1, height):
                if is_coupled(pivots, left + j, panel[i * w + j]):
                    return j
                panel[i * w + j] = 0.0
    for i in range(len(panel)):
        panel[i] *= abs(panel[i]) > pivots.negligible
    return -1


@inlined
def _solve_strip(triangle: Array, rows: Array, count: int, k: int, w: int, work: Array) -> None:
    """k columns of some rows, times the triangle's inverse transpose. Both have rows w apart.

    The rows are turned, so that one line of the cache holds an entry of each. BLAS takes twice as
    long for so narrow a triangle.
    """
    lanes = LINE_BYTES // work.itemsize
    reciprocals = work[_STRIP * lanes :]
    for j in range(k):
        reciprocals[j] = 1 / triangle[j * w + j]
    for top in range(0, count, lanes):
        for i in range(lanes):  # the last row fills up the last line
            at = min(top + i, count - 1) * w
            for j in range(k):
                work[np.uint64(j * lanes + i)] = rows[np.uint64(at + j)]
        for j in range(k):
            even = load_line(work, j * lanes)
            odd = even * 0.0
            for c in range(0, j - 1, 2):
                even -= load_line(work, c * lanes) * triangle[np.uint64(j * w + c)]
                odd -= load_line(work, (c + 1) * lanes) * triangle[np.uint64(j * w + c + 1)]
            if j & 1:
                odd -= load_line(work, (j - 1) * lanes) * triangle[np.uint64(j * w + j - 1)]
            store_line(work, j * lanes, (even + odd) * reciprocals[np.uint64(j)])
        for i in range(min(lanes, count - top)):
            for j in range(k):
                rows[np.uint64((top + i) * w + j)] = work[np.uint64(j * lanes + i)]


@inlined
def _solve_by_strips(panel: Array, below: int, w: int, work: Array) -> None:
    """L21 = A21 L11'^-1."""
    lower = panel[w * w :]
    for j in range(0, w, _STRIP):
        _solve_strip(panel[j * w + j :], lower[j:], below, min(_STRIP, w - j), w, work)
        # As in a recursive halving: update as many columns as this block has just finished.
        done = j + _STRIP
        if done < w and below:
            k = done & -done
            size, block = min(k, w - done), panel[done * w + done - k :]
            gemm(T, N, size, below, k, -1.0, block, w, lower[done - k :], w, 1.0, lower[done:], w)


@inlined
def _factor_regular(panel: Array, left: int, w: int, pivots: Pivots, work: Array) -> bool:
    """Try LAPACK on a copy of the diagonal block, and keep it if no pivot is doubtful."""
    for i in range(w * w):
        work[i] = panel[i]
    if potrf(UPPER, w, work, w) != 0:
        return False
    probes, saved = pivots.probes[COUNT * left :], work[w * w :]
    for i in range(COUNT * w):
        saved[i] = probes[i]
    for j in range(w):
        probe = load(probes, COUNT * j) - combined(probes, np.int64(0), j, work, j * w)
        probe *= 1 / work[j * w + j]
        if not total(probe * probe) * pivots.tolerance < 1:
            for i in range(COUNT * w):
                probes[i] = saved[i]
            return False
        store(probes, COUNT * j, probe)
    for i in range(w * w):
        panel[i] = work[i]
    return True


@inlined
def _factor_by_column(panel: Array, left: int, w: int, pivots: Pivots) -> int:
    for j in range(w):
        for i in range(j + 1):
            entry = panel[np.uint64(j * w + i)]
            for c in range(i):
                entry -= panel[np.uint64(j * w + c)] * panel[np.uint64(i * w + c)]
            if i < j and pivots.zero[np.uint64(left + i)] > 0:
                if is_coupled(pivots, left + i, entry):
                    return i
                panel[j * w + i] = 0.0
            else:
                panel[np.uint64(j * w + i)] = (
                    entry if i == j else entry / panel[np.uint64(i * w + i)]
                )

        probe = load(pivots.probes, COUNT * (left + j)) - combined(
            pivots.probes, left, j, panel, j * w
        )
        panel[np.uint64(j * w + j)] = root = judge(
            pivots, left + j, panel[np.uint64(j * w + j)], probe
        )
        if not root > 0:
            return j
    return -1
