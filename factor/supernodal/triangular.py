"""Solves with L and L', in place. `x` has a row an equation, so BLAS sees it transposed."""

import numpy as np

from factor.supernodal.blas import RIGHT, UPPER, N, T, gemm, gemv, trsm, trsv
from factor.supernodal.symbolic import Panels
from ordering.kernel import Array, bare_kernel

_TOO_SMALL_FOR_BLAS = 64  # entries of a panel


@bare_kernel
def forward(panels: Panels, values: Array, x: Array, work: Array) -> None:
    """x <- L^-1 x. `work` has room for the longest column's rows of x."""
    count = x.shape[1]
    for p in range(len(panels.leading)):
        left, w = panels.first[p], panels.first[p + 1] - panels.first[p]
        panel = values[panels.value_start[p] : panels.value_start[p + 1]]
        rows = panels.rows[panels.row_start[p] : panels.row_end[p]]
        if len(panel) <= _TOO_SMALL_FOR_BLAS:
            for j in range(w):
                column = np.uint64(left + j)
                for c in range(count):
                    x[column, c] /= panel[j * w + j]
                for i in range(j + 1, len(rows)):
                    entry, row = panel[i * w + j], np.uint64(rows[i])
                    for c in range(count):
                        x[row, c] -= entry * x[column, c]
            continue
        below, lower = len(rows) - w, panel[w * w :]
        if count == 1:
            trsv(UPPER, T, N, w, panel, w, x[left:], 1)
            gemv(T, w, below, 1.0, lower, w, x[left:], 1, 0.0, work, 1)
        else:
            trsm(RIGHT, UPPER, N, N, count, w, 1.0, panel, w, x[left:], count)
            gemm(N, N, count, below, w, 1.0, x[left:], count, lower, w, 0.0, work, count)
        for i in range(below):
            row = np.uint64(rows[w + i])
            for c in range(count):
                x[row, c] -= work[np.uint64(i * count + c)]


@bare_kernel
def backward(panels: Panels, values: Array, x: Array, work: Array) -> None:
    """x <- L'^-1 x."""
    count = x.shape[1]
    for p in range(len(panels.leading) - 1, -1, -1):
        left, w = panels.first[p], panels.first[p + 1] - panels.first[p]
        panel = values[panels.value_start[p] : panels.value_start[p + 1]]
        rows = panels.rows[panels.row_start[p] : panels.row_end[p]]
        if len(panel) <= _TOO_SMALL_FOR_BLAS:
            for j in range(w - 1, -1, -1):
                column = np.uint64(left + j)
                for i in range(j + 1, len(rows)):
                    entry, row = panel[i * w + j], np.uint64(rows[i])
                    for c in range(count):
                        x[column, c] -= entry * x[row, c]
                for c in range(count):
                    x[column, c] /= panel[j * w + j]
            continue
        below, lower = len(rows) - w, panel[w * w :]
        for i in range(below):
            row = np.uint64(rows[w + i])
            for c in range(count):
                work[np.uint64(i * count + c)] = x[row, c]
        if count == 1:
            gemv(N, w, below, -1.0, lower, w, work, 1, 1.0, x[left:], 1)
            trsv(UPPER, N, N, w, panel, w, x[left:], 1)
        else:
            gemm(N, T, count, w, below, -1.0, work, count, lower, w, 1.0, x[left:], count)
            trsm(RIGHT, UPPER, T, N, count, w, 1.0, panel, w, x[left:], count)
