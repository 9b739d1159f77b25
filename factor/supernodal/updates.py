"""Subtracting an earlier supernode's product from a panel, by the means that suits its size.

The source S has k columns. Its rows from `top` on lie among the panel's rows, and the first `span`
of those among its columns. The update is S[top:] S[top:top + span]'. Entry (row, column) of the
panel is `values[slot[row] + column]`. What lands above the diagonal is never read.
"""

import numpy as np

from factor.integers import lanes
from factor.supernodal.blas import UPPER, N, T, gemm, syrk
from factor.supernodal.probes import subtract_probes
from factor.supernodal.rounding import (
    BLOCK_ROWS,
    PANELS_AT_ONCE,
    Rounding,
    multiply,
    pack_strips,
    words_for,
)
from factor.supernodal.symbolic import Panels
from factor.vectors import REGISTER_BYTES, load, store, zero_register
from ordering.kernel import Array, Integer, inlined

PRODUCT_ENTRIES = 2**18  # a product is made in pieces that stay in the cache until scattered
_WORTH_WINDOWS = 60  # multiplications
_WORTH_BLAS = 24  # columns of the source
_WORTH_INTEGERS = 16  # columns of the target


@inlined
def update(
    panels: Panels,
    values: Array,
    probes: Array,
    p: Integer,
    q: Integer,
    top: Integer,
    slot: Array,
    windows: Array,
    work: Array,
    rounding: Rounding | None,
) -> None:
    """From panel q of p's own supernode, or from the supernode whose last panel is q."""
    end: Integer = panels.row_end[q]
    rows, left, right = panels.rows, panels.first[p], panels.first[p + 1]
    inside = top + 1
    while inside < end and rows[np.uint64(inside)] < right:
        inside += 1
    k: Integer = panels.first[q + 1] - panels.first[q]
    span: Integer = inside - top
    w = right - left
    source = panels.value_start[q] + (top - panels.row_start[q]) * k
    subtract_probes(probes, rows, top, span, values, source, panels.first[q], k)

    if rounding is not None and rounding.start[q] >= 0 and span >= _WORTH_INTEGERS:
        first = q if panels.leading[q] == panels.leading[p] else np.int64(panels.leading[q])
        _by_integers(panels, values, probes, first, q, top, span, slot, work, rounding)
    elif panels.leading[q] == panels.leading[p]:  # the same rows, so nothing is scattered
        block, target = values[source:], values[panels.value_start[p] :]
        syrk(UPPER, T, w, k, -1.0, block, k, 1.0, target, w)
        gemm(T, N, w, end - inside, k, -1.0, block, k, block[w * k :], k, 1.0, target[w * w :], w)
    elif panels.leading[q] < q or (k >= _WORTH_BLAS and span > 1):
        _by_blas(panels, values, probes, q, top, span, slot, work)
    elif (
        span > 1
        and w * values.itemsize >= REGISTER_BYTES
        and k * span * (end - top) > _WORTH_WINDOWS
    ):
        count = _pack(values, source, k, rows[top:inside], right, windows, work)
        _by_windows(values, source, k, rows[top:end], slot, windows[:count], work)
    elif k == 1:  # a constant lets the compiler drop the innermost loop
        _by_entries(values, source, 1, rows, top, span, end, slot)
    elif k == 3:
        _by_entries(values, source, 3, rows, top, span, end, slot)
    else:
        _by_entries(values, source, k, rows, top, span, end, slot)


@inlined
def _by_entries(
    values: Array, source: int, k: int, rows: Array, top: int, span: int, end: int, slot: Array
) -> None:
    for j in range(span):
        column, of_column = rows[np.uint64(top + j)], source + j * k
        for i in range(j, end - top):
            product = values[np.uint64(source + i * k)] * values[np.uint64(of_column)]
            for c in range(1, k):
                product += values[np.uint64(source + i * k + c)] * values[np.uint64(of_column + c)]
            values[np.uint64(slot[np.uint32(rows[np.uint64(top + i)])] + column)] -= product


@inlined
def _pack(
    values: Array, source: int, k: int, columns: Array, right: int, windows: Array, packed: Array
) -> int:
    """Cover the updated columns with *windows* as wide as a register, and return their number.

    `windows` gets their first columns, and `packed` k registers for each: the source's rows, with
    zeros for the columns between them.
    """
    width, count = REGISTER_BYTES // values.itemsize, 0
    begin = -width
    for j, column in enumerate(columns):
        if column >= begin + width:
            windows[count] = begin = min(column, right - width)
            for c in range(k):
                store(packed, (count * k + c) * width, 0.0)
            count += 1
        into = (count - 1) * k * width + column - begin
        for c in range(k):
            packed[np.uint64(into + c * width)] = values[np.uint64(source + j * k + c)]
    return count


@inlined
def _by_windows(
    values: Array, source: int, k: int, rows: Array, slot: Array, windows: Array, packed: Array
) -> None:
    """The products stay in registers, four rows at a time, and go straight into the panel."""
    width, whole, needed = REGISTER_BYTES // values.itemsize, len(rows) & -4, 0
    for i in range(0, whole, 4):
        while needed < len(windows) and windows[needed] <= rows[i + 3]:
            needed += 1
        at = source + i * k
        into = slot[rows[i]], slot[rows[i + 1]], slot[rows[i + 2]], slot[rows[i + 3]]
        for window in range(needed):
            one = two = three = four = zero_register(values)
            for c in range(k):
                above = load(packed, (window * k + c) * width)
                one += above * values[np.uint64(at + c)]
                two += above * values[np.uint64(at + k + c)]
                three += above * values[np.uint64(at + 2 * k + c)]
                four += above * values[np.uint64(at + 3 * k + c)]
            begin = windows[window]
            store(values, into[0] + begin, load(values, into[0] + begin) - one)
            store(values, into[1] + begin, load(values, into[1] + begin) - two)
            store(values, into[2] + begin, load(values, into[2] + begin) - three)
            store(values, into[3] + begin, load(values, into[3] + begin) - four)
    for i in range(whole, len(rows)):
        for window in range(len(windows)):
            one = zero_register(values)
            for c in range(k):
                one += (
                    load(packed, (window * k + c) * width) * values[np.uint64(source + i * k + c)]
                )
            at = slot[rows[i]] + windows[window]
            store(values, at, load(values, at) - one)


@inlined
def _by_blas(
    panels: Panels,
    values: Array,
    probes: Array,
    last: Integer,
    top: Integer,
    span: int,
    slot: Array,
    work: Array,
) -> None:
    rows, end, begin = panels.rows, panels.row_end[last], top
    columns = rows[top : top + span]
    while begin < end:
        triangle = begin == top and span >= 64
        height = span if triangle else min(end - begin, PRODUCT_ENTRIES // span)
        for q in range(panels.leading[last], last + 1):
            k, keep = panels.first[q + 1] - panels.first[q], 1.0 * (q > panels.leading[last])
            source = panels.value_start[q] + (top - panels.row_start[q]) * k
            if begin == top and q < last:
                subtract_probes(probes, rows, top, span, values, source, panels.first[q], k)
            if triangle:
                syrk(UPPER, T, span, k, 1.0, values[source:], k, keep, work, span)
            else:
                piece = values[source + (begin - top) * k :]
                gemm(T, N, span, height, k, 1.0, values[source:], k, piece, k, keep, work, span)
        _scatter(work, span, rows[begin : begin + height], columns, begin - top, slot, values)
        begin += height


@inlined
def _by_integers(
    panels: Panels,
    values: Array,
    probes: Array,
    first: Integer,
    last: Integer,
    top: Integer,
    span: int,
    slot: Array,
    work: Array,
    rounding: Rounding,
) -> None:
    rows, end, stride = panels.rows, panels.row_end[last], span + -span % (2 * lanes())
    block, room = rounding.packed, words_for(panels.widest)
    strips = block[BLOCK_ROWS * room :]
    for lowest in range(first, last + 1, PANELS_AT_ONCE):
        for begin in range(top, end, BLOCK_ROWS):
            height: Integer = min(end - begin, BLOCK_ROWS)
            for q in range(lowest, min(lowest + PANELS_AT_ONCE, last + 1)):
                k, skipped = panels.first[q + 1] - panels.first[q], top - panels.row_start[q]
                source = panels.value_start[q] + skipped * k
                given = values[source:], k, rounding.units[rounding.start[q] + skipped :], span
                own = strips[(q - lowest) * stride * room :]
                if begin == top:
                    pack_strips(*given, block, own)
                    if q < last:
                        subtract_probes(probes, rows, top, span, values, source, panels.first[q], k)
                multiply(*given, begin - top, height, q > lowest, work, stride, block, own)
            columns = rows[top : top + span]
            _scatter(work, stride, rows[begin : begin + height], columns, begin - top, slot, values)


@inlined
def _scatter(
    product: Array, stride: int, rows: Array, columns: Array, above: int, slot: Array, values: Array
) -> None:
    """Subtract some rows of an update, which has so many rows `above` them."""
    is_run = columns[-1] - columns[0] == len(columns) - 1
    left = columns[0]
    for i, row in enumerate(rows):
        into, out_of, count = slot[row], i * stride, min(above + i + 1, len(columns))
        if is_run:  # which the compiler can vectorise
            for j in range(count):
                values[np.uint64(into + left + j)] -= product[np.uint64(out_of + j)]
        else:
            for j in range(count):
                values[np.uint64(into + columns[j])] -= product[np.uint64(out_of + j)]
