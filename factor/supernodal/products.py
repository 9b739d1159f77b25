"""The products of a solve, between some rows of a panel and x.

x is a vector, or has a row for each equation that fills whole lines of the cache. A *block* is the
first w columns of some rows of a panel: it begins at `values[at]`, with `step` between its rows.
Its columns are the equations from `left` on, and `rows` names its rows. Most blocks are far too
small for BLAS, and the large ones are bound by the speed of memory.
"""

import numpy as np

from factor.vectors import (
    LINE_BYTES,
    REGISTER_BYTES,
    last_lanes,
    load,
    load_line,
    store,
    store_line,
    total,
    zero_register,
)
from ordering.kernel import Array, Integer, inlined, prefetch

_AHEAD = 512  # values
_Four = tuple[int, int, int, int]


@inlined
def _fetch_ahead(values: Array, at: int) -> None:
    """Four registers' worth. The processor does not see that four rows read in turn are one run."""
    prefetch(values, at + _AHEAD)
    prefetch(values, at + _AHEAD + LINE_BYTES // values.itemsize)


@inlined
def subtract_row(x: Array, target: Integer, source: Integer, times: float) -> None:
    if x.ndim == 1:
        x[np.uint64(target)] -= times * x[np.uint64(source)]
    else:
        count = x.shape[1]
        for c in range(0, count, LINE_BYTES // x.itemsize):
            taken = load_line(x, source * count + c) * times
            store_line(x, target * count + c, load_line(x, target * count + c) - taken)


@inlined
def solve_row(
    x: Array,
    own: Integer,
    count: Integer,
    way: int,
    values: Array,
    diagonal: Integer,
    step: Integer,
) -> None:
    """From the `count` rows before it (way -1) or after it (1), whose entries lie `step` apart.

    The nearest row comes last, as it is the last to be known.
    """
    reciprocal = x.dtype.type(1) / values[np.uint64(diagonal)]
    if x.ndim == 1:
        left = x[np.uint64(own)]
        for k in range(count, 0, -1):
            left -= x[np.uint64(own + way * k)] * values[np.uint64(diagonal + way * k * step)]
        x[np.uint64(own)] = left * reciprocal
    else:
        width = x.shape[1]
        for at in range(own * width, (own + 1) * width, LINE_BYTES // x.itemsize):
            line = load_line(x, at)
            for k in range(count, 0, -1):
                entry = values[np.uint64(diagonal + way * k * step)]
                line -= load_line(x, at + way * k * width) * entry
            store_line(x, at, line * reciprocal)


@inlined
def spilled(row: Integer, spill: Array, offset: Integer) -> Integer:
    """A row that has a place in `spill` is sent so far past the `offset`, unless that is 0."""
    if offset and spill[np.uint32(row)] >= 0:
        return np.int64(offset + spill[np.uint32(row)])
    return np.int64(row)


@inlined
def push(
    values: Array,
    at: Integer,
    step: Integer,
    w: Integer,
    rows: Array,
    x: Array,
    left: Integer,
    spill: Array,
    offset: Integer,
) -> None:
    """x[rows] -= block x[columns], four rows at a time. The last row fills up the last four."""
    last = len(rows) - 1
    for i in range(0, len(rows), 4):
        b, c, d = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        tops = at + i * step, at + b * step, at + c * step, at + d * step
        into = (
            spilled(rows[np.uint64(i)], spill, offset),
            spilled(rows[np.uint64(b)], spill, offset),
            spilled(rows[np.uint64(c)], spill, offset),
            spilled(rows[np.uint64(d)], spill, offset),
        )
        if x.ndim == 1:
            _push_vector(values, tops, w, into, x, left)
        else:
            _push_lines(values, tops, w, into, x, left)


@inlined
def _push_vector(values: Array, tops: _Four, w: int, into: _Four, x: Array, left: int) -> None:
    """All four rows are read before any is written, so that a repeated one changes only once."""
    lanes = REGISTER_BYTES // x.itemsize
    a, b = x[np.uint64(into[0])], x[np.uint64(into[1])]
    c, d = x[np.uint64(into[2])], x[np.uint64(into[3])]
    if w < lanes:
        for j in range(w):
            known = x[np.uint64(left + j)]
            a -= known * values[np.uint64(tops[0] + j)]
            b -= known * values[np.uint64(tops[1] + j)]
            c -= known * values[np.uint64(tops[2] + j)]
            d -= known * values[np.uint64(tops[3] + j)]
    else:  # the last register overlaps the one before it
        tail, whole = w - lanes, (w - 1) & -lanes
        some = last_lanes(load(x, left + tail), w - whole)
        one, two = some * load(values, tops[0] + tail), some * load(values, tops[1] + tail)
        three, four = some * load(values, tops[2] + tail), some * load(values, tops[3] + tail)
        _fetch_ahead(values, tops[0] + 4 * (w + whole))
        for j in range(0, whole, lanes):
            _fetch_ahead(values, tops[0] + 4 * (w + j))
            some = load(x, left + j)
            one += some * load(values, tops[0] + j)
            two += some * load(values, tops[1] + j)
            three += some * load(values, tops[2] + j)
            four += some * load(values, tops[3] + j)
        a, b, c, d = a - total(one), b - total(two), c - total(three), d - total(four)
    x[np.uint64(into[0])], x[np.uint64(into[1])] = a, b
    x[np.uint64(into[2])], x[np.uint64(into[3])] = c, d


@inlined
def _push_lines(values: Array, tops: _Four, w: int, into: _Four, x: Array, left: int) -> None:
    count = x.shape[1]
    for line in range(0, count, LINE_BYTES // x.itemsize):
        a, b = load_line(x, into[0] * count + line), load_line(x, into[1] * count + line)
        c, d = load_line(x, into[2] * count + line), load_line(x, into[3] * count + line)
        for j in range(w):
            known = load_line(x, (left + j) * count + line)
            a -= known * values[np.uint64(tops[0] + j)]
            b -= known * values[np.uint64(tops[1] + j)]
            c -= known * values[np.uint64(tops[2] + j)]
            d -= known * values[np.uint64(tops[3] + j)]
        store_line(x, into[0] * count + line, a)
        store_line(x, into[1] * count + line, b)
        store_line(x, into[2] * count + line, c)
        store_line(x, into[3] * count + line, d)


@inlined
def pull(
    values: Array, at: Integer, step: Integer, w: Integer, rows: Array, x: Array, left: Integer
) -> None:
    """x[columns] -= block' x[rows]."""
    if x.ndim == 1:
        if w * x.itemsize < REGISTER_BYTES:
            _pull_narrow(values, at, step, w, rows, x, left)
        else:
            _pull_vector(values, at, step, w, rows, x, left)
    else:
        _pull_lines(values, at, step, w, rows, x, left)


@inlined
def _pull_narrow(
    values: Array, at: int, step: int, w: int, rows: Array, x: Array, left: int
) -> None:
    for j in range(w):
        even, odd = x[np.uint64(left + j)], x.dtype.type(0)  # each addition waits for the last
        for i in range(0, len(rows) - 1, 2):
            even -= values[np.uint64(at + i * step + j)] * x[np.uint32(rows[np.uint64(i)])]
            odd -= values[np.uint64(at + (i + 1) * step + j)] * x[np.uint32(rows[np.uint64(i + 1)])]
        if len(rows) & 1:
            odd -= values[np.uint64(at + (len(rows) - 1) * step + j)] * x[np.uint32(rows[-1])]
        x[np.uint64(left + j)] = even + odd


@inlined
def _pull_vector(
    values: Array, at: int, step: int, w: int, rows: Array, x: Array, left: int
) -> None:
    lanes, fours = REGISTER_BYTES // x.itemsize, len(rows) & -4
    tail, whole, of_tail = w - lanes, (w - 1) & -lanes, zero_register(x)
    for i in range(0, fours, 4):
        a, b = x[np.uint32(rows[np.uint64(i)])], x[np.uint32(rows[np.uint64(i + 1)])]
        c, d = x[np.uint32(rows[np.uint64(i + 2)])], x[np.uint32(rows[np.uint64(i + 3)])]
        top = at + i * step
        _fetch_ahead(values, top + 4 * (w + whole))
        for j in range(0, whole, lanes):
            _fetch_ahead(values, top + 4 * (w + j))
            first = load(values, top + j) * a + load(values, top + step + j) * b
            second = load(values, top + 2 * step + j) * c + load(values, top + 3 * step + j) * d
            store(x, left + j, load(x, left + j) - (first + second))
        top += tail
        first = load(values, top) * a + load(values, top + step) * b
        of_tail += first + load(values, top + 2 * step) * c + load(values, top + 3 * step) * d
    for i in range(fours, len(rows)):
        a, top = x[np.uint32(rows[np.uint64(i)])], at + i * step
        for j in range(0, whole, lanes):
            store(x, left + j, load(x, left + j) - load(values, top + j) * a)
        of_tail += load(values, top + tail) * a
    store(x, left + tail, load(x, left + tail) - last_lanes(of_tail, w - whole))


@inlined
def _pull_lines(
    values: Array, at: int, step: int, w: int, rows: Array, x: Array, left: int
) -> None:
    count, fours = x.shape[1], len(rows) & -4
    for i in range(0, fours, 4):
        top = at + i * step
        for line in range(0, count, LINE_BYTES // x.itemsize):
            a = load_line(x, rows[np.uint64(i)] * count + line)
            b = load_line(x, rows[np.uint64(i + 1)] * count + line)
            c = load_line(x, rows[np.uint64(i + 2)] * count + line)
            d = load_line(x, rows[np.uint64(i + 3)] * count + line)
            for j in range(w):
                own = load_line(x, (left + j) * count + line)
                own -= a * values[np.uint64(top + j)]
                own -= b * values[np.uint64(top + step + j)]
                own -= c * values[np.uint64(top + 2 * step + j)]
                own -= d * values[np.uint64(top + 3 * step + j)]
                store_line(x, (left + j) * count + line, own)
    for i in range(fours, len(rows)):
        for j in range(w):
            subtract_row(x, left + j, rows[np.uint64(i)], values[np.uint64(at + i * step + j)])
