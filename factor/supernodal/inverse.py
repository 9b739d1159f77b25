"""The selected inverse: the entries of Z = (LL')^-1 on the pattern of L (Takahashi's equations).

Go through the panels from the last. With U = L21 L11^-1,

    Z21 = -Z22 U,    Z11 = L11'^-1 L11^-1 - U'Z21.

The rows of L21 are a clique, so the part of Z22 that meets them has been computed already.
Leaving the dependent rows out of L11^-1 gives the generalised inverse that is zero in them.
"""

import numpy as np

from factor.supernodal.blas import LEFT, UPPER, N, T, gemm, trmm, trtri
from factor.supernodal.schedule import share_subtrees
from factor.supernodal.symbolic import Panels
from ordering.kernel import Array, Integer, bare_kernel, inlined
from ordering.progress import advance
from ordering.threads import in_threads, thread_count, threads_for_kernels

_GATHERED_ENTRIES = 2**20
_WORTH_THREADS = 2**20  # values
_TOO_LOW_FOR_BLAS = 24  # rows of a panel


def invert(panels: Panels, values: Array, dependent: Array) -> None:
    """Overwrite L with Z. The diagonal blocks get both triangles.

    BLAS shares out the panels at the top of the tree. Below them, each thread takes whole subtrees.
    """
    owner, threads = np.full(len(panels.leading), -1, dtype=np.int32), thread_count()
    if threads > 1 and len(values) > _WORTH_THREADS:
        share_subtrees(panels, np.zeros(len(owner)), np.zeros(threads), owner)
    sizes = np.diff(panels.value_start)

    def work_through(thread: int) -> None:
        saved = np.empty(sizes.max(initial=0, where=owner == thread))
        work = np.empty(max(_GATHERED_ENTRIES, panels.widest**2))
        found = np.empty(len(dependent), dtype=np.int64)
        for begin, end in panels.batches()[::-1]:
            _invert(panels, values, dependent, saved, work, found, owner, thread, begin, end)
            if thread < 0:
                advance(1 - panels.value_start[begin] / len(values))

    work_through(-1)
    if owner.max(initial=-1) >= 0:
        with threads_for_kernels():
            in_threads(work_through, range(threads))


@bare_kernel
def _invert(
    panels: Panels,
    values: Array,
    dependent: Array,
    saved: Array,
    work: Array,
    found: Array,
    owner: Array,
    thread: int,
    begin: int,
    end: int,
) -> None:
    for p in range(end - 1, begin - 1, -1):
        if owner[p] != thread:
            continue
        if panels.row_end[p] - panels.row_start[p] <= _TOO_LOW_FOR_BLAS:
            _invert_by_column(panels, values, dependent, p, work)
            continue
        left, w = panels.first[p], panels.first[p + 1] - panels.first[p]
        panel = values[panels.value_start[p] : panels.value_start[p + 1]]
        rows = panels.rows[panels.row_start[p] + w : panels.row_end[p]]
        for i in range(len(panel)):
            saved[i], panel[i] = panel[i], 0.0
        u, z21 = saved[w * w :], panel[w * w :]
        trtri(UPPER, N, w, saved, w)
        trmm(LEFT, UPPER, N, N, w, len(rows), 1.0, saved, w, u, w)
        for j in range(w):
            for c in range(0 if dependent[left + j] else j + 1, w):
                saved[j * w + c] = 0.0

        top, located = 0, -1
        while top < len(rows):
            q = panels.of_column[rows[top]]
            inside = top
            while inside < len(rows) and rows[inside] < panels.first[q + 1]:
                inside += 1
            if panels.leading[q] != located:
                located = panels.leading[q]
                at = panels.row_start[q]
                for i in range(top, len(rows)):
                    found[i] = at = locate(panels.rows, at, panels.row_end[q], rows[i])
            _multiply(panels, values, q, rows[top:], found[top:], inside - top, u[top * w :],
                      z21[top * w :], w, work)  # fmt: skip
            top = inside

        gemm(N, T, w, w, w, 1.0, saved, w, saved, w, 0.0, panel, w)
        gemm(N, T, w, w, len(rows), -1.0, u, w, z21, w, 1.0, panel, w)
        for j in range(w):
            for c in range(j):
                panel[c * w + j] = panel[j * w + c]


@inlined
def _invert_by_column(panels: Panels, values: Array, dependent: Array, p: int, z: Array) -> None:
    """The same equations one column at a time, on a dense copy of Z in the panel's rows."""
    rows, panel = (
        panels.rows[panels.row_start[p] : panels.row_end[p]],
        values[panels.value_start[p] :],
    )
    m, w = len(rows), panels.first[p + 1] - panels.first[p]
    for j in range(w, m):
        q = panels.of_column[rows[j]]
        at, k = (
            panels.row_start[q] + rows[j] - panels.first[q],
            panels.first[q + 1] - panels.first[q],
        )
        base = panels.value_start[q] - panels.row_start[q] * k + rows[j] - panels.first[q]
        for i in range(j, m):
            at = locate(panels.rows, at, panels.row_end[q], rows[i])
            z[np.uint64(i * m + j)] = z[np.uint64(j * m + i)] = values[np.uint64(base + at * k)]
    for j in range(w - 1, -1, -1):
        reciprocal = 1 / panel[j * w + j]
        own = 0.0 if dependent[rows[j]] else reciprocal
        for i in range(j + 1, m):
            total = 0.0
            for c in range(j + 1, m):
                total -= z[np.uint64(i * m + c)] * panel[np.uint64(c * w + j)]
            z[np.uint64(i * m + j)] = z[np.uint64(j * m + i)] = total * reciprocal
            own -= total * reciprocal * panel[np.uint64(i * w + j)]
        z[j * m + j] = own * reciprocal
    for i in range(m):
        for j in range(w):
            panel[np.uint64(i * w + j)] = z[np.uint64(i * m + j)]


@inlined
def _multiply(
    panels: Panels,
    values: Array,
    q: int,
    rows: Array,
    found: Array,
    span: int,
    u: Array,
    z21: Array,
    w: int,
    work: Array,
) -> None:
    """Subtract the part of Z22 U that comes from panel q, which holds the first `span` rows."""
    k, source = panels.first[q + 1] - panels.first[q], values[panels.value_start[q] :]
    in_place = found[len(rows) - 1] - found[0] == len(rows) - 1
    begin = 0
    while begin < len(rows):
        height = len(rows) - begin
        if in_place:
            offset = found[0] - panels.row_start[q]
            block, stride = source[offset * k + offset :], k
        else:
            block, stride, height = work, span, min(height, len(work) // span)
            for i in range(height):
                out_of = (found[begin + i] - panels.row_start[q]) * k - panels.first[q]
                for j in range(span):
                    work[np.uint64(i * span + j)] = source[np.uint64(out_of + rows[j])]
        gemm(N, N, w, height, span, -1.0, u, w, block, stride, 1.0, z21[begin * w :], w)
        square = span if begin == 0 else 0  # the rest also stands above the diagonal
        mirrored, rest = block[square * stride :], u[(begin + square) * w :]
        gemm(N, T, w, span, height - square, -1.0, rest, w, mirrored, stride, 1.0, z21, w)
        begin += height


@inlined
def locate(rows: Array, low: int, end: int, row: Integer) -> int:
    """Where `row` is in the ascending `rows[low:end]`, which must hold it."""
    high = min(end - 1, low + row - rows[low])  # right at once where no row is skipped
    while rows[high] != row:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return high


@bare_kernel
def read_entries(values: Array, which: Array, places: Array, entries: Array) -> None:
    for k in range(len(which)):
        entries[which[k]] = values[places[k]]
