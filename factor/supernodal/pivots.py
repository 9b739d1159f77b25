"""Factoring one panel, and judging its pivots by the test of `factor.rank`."""

from typing import NamedTuple

import numpy as np

from factor.supernodal.blas import LEFT, RIGHT, UPPER, N, T, gemm, potrf, trsm
from ordering.kernel import Array, kernel

_TOO_SMALL_FOR_LAPACK = 12  # columns
_STRIP = 64  # columns of a triangular solve; the rest of it goes to the faster gemm


class Pivots(NamedTuple):
    """A dependent column of L is that of the identity."""

    probes: Array  # a row a column; turns into L^-1 probes as the factorisation goes
    zero: Array  # the size below which a dependent column's pivot counted as zero; else 0
    tolerance: float
    allow_dependent: bool
    negligible: float  # smaller entries of L become 0, so that no product of two is denormal


@kernel
def factor_panel(panel: Array, left: int, w: int, pivots: Pivots, work: Array) -> int:
    """Factor in place. Return the column within the panel that fails, or -1."""
    below, lower = len(panel) // w - w, panel[w * w :]
    if w <= _TOO_SMALL_FOR_LAPACK or not _factor_regular(panel, left, w, pivots, work):
        failed = _factor_by_column(panel, left, w, pivots)
        if failed >= 0:
            return failed

    if w == 1:
        for i in range(below):
            lower[i] /= panel[0]
    else:
        for j in range(0, w, _STRIP):
            strip = min(_STRIP, w - j)
            trsm(LEFT, UPPER, T, N, strip, below, 1.0, panel[j * w + j :], w, lower[j:], w)
            # As in a recursive halving: update as many columns as this block has just finished.
            done = j + _STRIP
            if done < w:
                k = done & -done
                size, block = min(k, w - done), panel[done * w + done - k :]
                gemm(
                    T, N, size, below, k, -1.0, block, w, lower[done - k :], w, 1.0, lower[done:], w
                )

    for j in range(w):
        if pivots.zero[left + j] > 0:
            # In a semidefinite matrix, no entry's square exceeds the product of its two pivots.
            for i in range(j + 1, w + below):
                if not panel[i * w + j] ** 2 <= 100 * pivots.zero[left + j]:
                    return j
                panel[i * w + j] = 0.0
    if pivots.negligible > 0:
        for i in range(len(panel)):
            panel[i] = panel[i] if abs(panel[i]) > pivots.negligible else 0.0
    return -1


@kernel
def _factor_regular(panel: Array, left: int, w: int, pivots: Pivots, work: Array) -> bool:
    """Try LAPACK on a copy of the diagonal block, and keep it if no pivot is doubtful."""
    count = pivots.probes.shape[1]
    for i in range(w * w):
        work[i] = panel[i]
    if potrf(UPPER, w, work, w) != 0:
        return False
    solved = pivots.probes[left : left + w].copy()
    trsm(RIGHT, UPPER, N, N, count, w, 1.0, work, w, solved, count)
    for j in range(w):
        square = 0.0
        for c in range(count):
            square += solved[j, c] ** 2
        if not square * pivots.tolerance < 1:
            return False
    for i in range(w * w):
        panel[i] = work[i]
    for j in range(w):
        for c in range(count):
            pivots.probes[left + j, c] = solved[j, c]
    return True


@kernel
def _factor_by_column(panel: Array, left: int, w: int, pivots: Pivots) -> int:
    for j in range(w):
        row, probe = panel[j * w :], pivots.probes[left + j]
        for i in range(j + 1):
            earlier, entry = panel[i * w :], row[i]
            for c in range(i):
                entry -= row[c] * earlier[c]
            if i == j:
                row[j] = entry
            elif pivots.zero[left + i] > 0:
                if not entry**2 <= 100 * pivots.zero[left + i]:
                    return i
                row[i] = 0.0
            else:
                row[i] = entry / earlier[i]
                for c in range(len(probe)):
                    probe[c] -= row[i] * pivots.probes[left + i, c]

        square = 0.0
        for c in range(len(probe)):
            square += probe[c] ** 2
        zero = pivots.tolerance * max(square, 1.0)
        if row[j] > zero:
            row[j] = np.sqrt(row[j])
            for c in range(len(probe)):
                probe[c] /= row[j]
        elif pivots.allow_dependent and row[j] >= -100 * zero:
            row[j], pivots.zero[left + j] = 1.0, zero
        else:
            return j
    return -1
