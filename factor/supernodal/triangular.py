"""Solves with L and L', in place. `x` has a row an equation, so BLAS sees it transposed."""

import numpy as np

from factor.supernodal.blas import RIGHT, UPPER, N, T, gemm, gemv, trsm, trsv
from factor.supernodal.symbolic import Panels
from ordering.kernel import Array, kernel

_TOO_SMALL_FOR_BLAS = 48  # entries of a panel


@kernel
def forward(panels: Panels, values: Array, x: Array, work: Array) -> None:
    """x <- L^-1 x. `work` has room for the longest column's rows of x."""
    count = x.shape[1]
    for p in range(len(panels.leading)):
        left, w = panels.first[p], panels.first[p + 1] - panels.first[p]
        panel = values[panels.value_start[p] : panels.value_start[p + 1]]
        if w == 1:
            for c in range(count):
                x[left, c] /= panel[0]
        elif count == 1:
            trsv(UPPER, T, N, w, panel, w, x[left:], 1)
        else:
            trsm(RIGHT, UPPER, N, N, count, w, 1.0, panel, w, x[left:], count)
        eliminate_below(panel, panels.rows[panels.row_start[p] : panels.row_end[p]], w, x, work)


@kernel
def eliminate_below(panel: Array, rows: Array, w: int, x: Array, work: Array) -> None:
    """Subtract L21 x1 from the rows of x below a panel's diagonal block."""
    count, left, below = x.shape[1], rows[0], len(rows) - w
    if len(panel) <= _TOO_SMALL_FOR_BLAS:
        for i in range(w, len(rows)):
            for j in range(w):
                entry, row, column = panel[i * w + j], np.uint64(rows[i]), np.uint64(left + j)
                for c in range(count):
                    x[row, c] -= entry * x[column, c]
        return
    if count == 1:
        gemv(T, w, below, 1.0, panel[w * w :], w, x[left:], 1, 0.0, work, 1)
    else:
        gemm(N, N, count, below, w, 1.0, x[left:], count, panel[w * w :], w, 0.0, work, count)
    for i in range(below):
        row = np.uint64(rows[w + i])
        for c in range(count):
            x[row, c] -= work[np.uint64(i * count + c)]


@kernel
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
