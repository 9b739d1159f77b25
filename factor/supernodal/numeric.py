"""Left-looking factorisation: assemble a panel, subtract the earlier ones, and factor it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from factor.supernodal.blas import UPPER, N, T, gemm, syrk
from factor.supernodal.pivots import Pivots, factor_panel
from factor.supernodal.symbolic import Panels
from factor.supernodal.triangular import eliminate_below
from ordering.graph import inverse_permutation
from ordering.kernel import Array, kernel
from ordering.progress import advance

_PRODUCT_ENTRIES = 2**20  # an update is made in pieces that stay in the cache until scattered
_TOO_SMALL_FOR_BLAS = 400  # multiplications


class _Waiting(NamedTuple):
    """For each panel, a linked list of the supernodes that update it next, by their last panel."""

    head: Array
    after: Array
    next_row: Array  # where in `rows` the supernode's part in that update begins


def factorise(
    matrix: sparse.csr_array, permutation: Array, panels: Panels, values: Array, pivots: Pivots
) -> int:
    """Fill `values` with L. Return the column that has no acceptable pivot, or -1."""
    n, widest = len(permutation), int(np.diff(panels.first).max(initial=0))
    waiting = _Waiting(*np.full((3, len(panels.leading)), -1))
    start, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    work = np.empty(max(_PRODUCT_ENTRIES, widest**2, pivots.probes.size), values.dtype)
    slot = np.empty(n, dtype=np.int64)
    position = inverse_permutation(permutation)
    for begin, end in panels.batches():
        state = panels, values, pivots, waiting, slot, work
        failed = _factorise(start, columns, matrix.data, permutation, position, *state, begin, end)
        if failed >= 0:
            return failed
        advance(panels.value_start[end] / len(values))
    return -1


@kernel
def _factorise(
    start: Array,
    columns: Array,
    entries: Array,
    vertex: Array,
    position: Array,
    panels: Panels,
    values: Array,
    pivots: Pivots,
    waiting: _Waiting,
    slot: Array,
    work: Array,
    begin: int,
    end: int,
) -> int:
    first, rows, row_end = panels.first, panels.rows, panels.row_end
    head, after, next_row = waiting
    for p in range(begin, end):
        left, w = first[p], first[p + 1] - first[p]
        own = rows[panels.row_start[p] : row_end[p]]
        target = values[panels.value_start[p] : panels.value_start[p + 1]]
        for i in range(len(target)):
            target[i] = 0.0
        for i in range(len(own)):
            slot[own[i]] = i * w - left  # L[row, column] is target[slot[row] + column]
        for column in range(left, left + w):
            for at in range(start[vertex[column]], start[vertex[column] + 1]):
                row = position[columns[at]]
                if row >= column:
                    target[slot[row] + column] = entries[at]

        # Earlier panels of the same supernode have the same rows, so nothing is scattered.
        for q in range(panels.leading[p], p):
            k = first[q + 1] - first[q]
            source = values[panels.value_start[q] + (left - first[q]) * k :]
            syrk(UPPER, T, w, k, -1.0, source, k, 1.0, target, w)
            below = len(own) - w
            gemm(T, N, w, below, k, -1.0, source, k, source[w * k :], k, 1.0, target[w * w :], w)

        q = head[p]
        while q >= 0:
            following, inside = after[q], next_row[q]
            while inside < row_end[q] and rows[inside] < left + w:
                inside += 1
            _update(panels, values, q, next_row[q], inside, target, slot, work)
            if inside < row_end[q]:
                later = panels.of_column[rows[inside]]
                next_row[q], after[q], head[later] = inside, head[later], q
            q = following

        failed = factor_panel(target, left, w, pivots, work)
        if failed >= 0:
            return left + failed
        eliminate_below(target, own, w, pivots.probes, work)
        if len(own) > w and panels.leading[panels.of_column[own[w]]] != panels.leading[p]:
            later = panels.of_column[own[w]]
            next_row[p], after[p], head[later] = panels.row_start[p] + w, head[later], p
    return -1


@kernel
def _update(
    panels: Panels,
    values: Array,
    last: int,
    top: int,
    inside: int,
    target: Array,
    slot: Array,
    work: Array,
) -> None:
    """Subtract L[top:, K] L[top:inside, K]' for the supernode K whose last panel is given."""
    rows, end, span = panels.rows, panels.row_end[last], inside - top
    columns = rows[top:inside]
    k = panels.first[last + 1] - panels.first[last]
    if panels.leading[last] == last and k * span * (end - top) < _TOO_SMALL_FOR_BLAS:
        source = values[panels.value_start[last] + (top - panels.row_start[last]) * k :]
        for i in range(end - top):
            for j in range(min(i + 1, span)):
                product = 0.0
                for c in range(k):
                    product += source[np.uint64(i * k + c)] * source[np.uint64(j * k + c)]
                target[slot[rows[top + i]] + columns[j]] -= product
        return

    begin = top
    while begin < end:
        triangle = begin == top and span >= 64
        height = span if triangle else min(end - begin, _PRODUCT_ENTRIES // span)
        for q in range(panels.leading[last], last + 1):
            k, keep = panels.first[q + 1] - panels.first[q], 1.0 * (q > panels.leading[last])
            source = values[panels.value_start[q] + (top - panels.row_start[q]) * k :]
            if triangle:
                syrk(UPPER, T, span, k, 1.0, source, k, keep, work, span)
            else:
                piece = source[(begin - top) * k :]
                gemm(T, N, span, height, k, 1.0, source, k, piece, k, keep, work, span)
        for i in range(height):
            into, out_of = slot[rows[begin + i]], i * span
            for j in range(min(begin - top + i + 1, span)):
                target[np.uint64(into + columns[j])] -= work[np.uint64(out_of + j)]
        begin += height
