"""Solves with L and L', in place. `factor.supernodal.groups` explains how threads share them.

On the way up, a group subtracts from the top's rows in a copy of its own, its *spill*, which lies
past the end of x. A panel of the top then adds the spills, and subtracts the earlier panels of the
top in a fixed order. On the way down, every panel only reads the rows above it.
"""

import numpy as np

from factor.atomics import publish, take_next, wait_for
from factor.supernodal.groups import Groups
from factor.supernodal.products import pull, push, solve_row, spilled, subtract_row
from factor.supernodal.schedule import Schedule
from factor.supernodal.symbolic import Panels
from factor.vectors import stretch
from ordering.kernel import Array, Integer, bare_kernel, inlined, kernel, prefetch

FORWARD, BACKWARD = 1, 2
_CACHED, _FIRST_VALUES = 2**20, 512  # of a factor; and those of a panel that nothing else foresees
_LINKS = 16  # that make a chain
_STRIP = 8  # columns of a diagonal block that are solved entry by entry


@bare_kernel
def read_rows(
    b: Array, position: Array, scale: Array, first: Integer, width: Integer, x: Array, part: slice
) -> None:
    """Some columns of b, scaled and permuted, and filled up with zeros."""
    for i in range(np.uint64(part.start), np.uint64(part.stop)):
        row = np.uint32(position[i])
        if x.ndim == 1:
            x[row] = b[i, np.uint64(first)] * scale[i]
        else:
            for c in range(np.uint64(width)):
                x[row, c] = b[i, np.uint64(first) + c] * scale[i]
            for c in range(np.uint64(width), np.uint64(x.shape[1])):
                x[row, c] = 0


@bare_kernel
def write_rows(
    x: Array,
    position: Array,
    scale: Array,
    first: Integer,
    width: Integer,
    result: Array,
    part: slice,
) -> None:
    for i in range(np.uint64(part.start), np.uint64(part.stop)):
        row = np.uint32(position[i])
        if x.ndim == 1:
            result[i, np.uint64(first)] = x[row] * scale[i]
        else:
            for c in range(np.uint64(width)):
                result[i, np.uint64(first) + c] = x[row, c] * scale[i]


@bare_kernel
def substitute(
    panels: Panels, plan: Schedule, groups: Groups, values: Array, x: Array, done: Array, ways: int
) -> None:
    """Take tasks until none is left. `done` begins as zeros, and counts them in its last element.

    Before that it has a flag for each task: up the groups and the top, and then down again.
    """
    order, start, spill = groups.order, groups.start, groups.spill
    n, n_groups = len(panels.of_column), len(start) - 1
    top = order[start[n_groups] :]
    half = n_groups + len(top)
    first, end = 0 if ways & FORWARD else half, 2 * half if ways & BACKWARD else half
    while True:
        task = first + take_next(done, np.intp(len(done) - 1))
        if task >= end:
            return
        own = task if task < half else 2 * half - 1 - task
        if task < n_groups:
            offset = n + (task - 1) * groups.n_top if task else 0
            forward(panels, values, x, order[start[task] : start[task + 1]], spill, offset)
        elif task < half:
            for g in range(n_groups):
                wait_for(done, g)
            _gather_panel(panels, plan, groups, values, x, top[own - n_groups], done)
        else:
            if ways & FORWARD:
                wait_for(done, own)
            if own >= n_groups:
                _backward_shared(panels, values, x, top, own - n_groups, done[half:])
            else:
                for k in range(len(top)):
                    wait_for(done, half + k)
                backward(panels, values, x, order[start[own] : start[own + 1]])
        publish(done, task)


@kernel
def solve_alone(
    panels: Panels, order: Array, values: Array, b: Array, position: Array, scale: Array, x: Array
) -> None:
    """All steps for one column and one group, as each call costs more than a small solve."""
    own, whole = np.empty(len(b), values.dtype), slice(0, len(b))
    read_rows(b, position, scale, np.int64(0), np.int64(1), own, whole)
    forward(panels, values, own, order, order, np.int64(0))
    backward(panels, values, own, order)
    write_rows(own, position, scale, np.int64(0), np.int64(1), x, whole)


@bare_kernel
def forward(
    panels: Panels, values: Array, x: Array, order: Array, spill: Array, offset: Integer
) -> None:
    """The way up through some panels, of which each comes before its parent."""
    k = 0
    while k < len(order):
        if x.ndim == 1 and _is_chain(panels, order, k):
            k = _up_the_chain(panels, values, x, order, k)
        _forward_panel(panels, values, x, np.int64(np.uint32(order[np.uint64(k)])), spill, offset)
        k += 1


@bare_kernel
def backward(panels: Panels, values: Array, x: Array, order: Array) -> None:
    k = len(order) - 1
    while k >= 0:
        p = np.int64(np.uint32(order[np.uint64(k)]))
        if p > panels.n_fringe and len(values) > _CACHED:  # the next panel is mostly the one before
            begin = panels.value_start[np.uint64(p - 1)]
            for at in range(begin, min(panels.value_start[np.uint64(p)], begin + _FIRST_VALUES), 8):
                prefetch(values, at)
        _backward_panel(panels, values, x, p)
        if x.ndim == 1 and _is_chain(panels, order, k - _LINKS):
            k = _down_the_chain(panels, values, x, order, k)
        k -= 1


@inlined
def _is_link(panels: Panels, order: Array, k: Integer) -> bool:
    """Whether this panel is a column whose one further row is that of the next panel."""
    if not 0 <= k < len(order) - 1:
        return False
    p = np.uint64(order[np.uint64(k)])
    at, following = panels.value_start[p], order[np.uint64(k + 1)]
    if p >= panels.n_fringe or panels.value_start[p + np.uint64(1)] != at + 2:
        return False
    return panels.rows[np.uint64(at + 1)] == following < panels.n_fringe


@inlined
def _is_chain(panels: Panels, order: Array, k: Integer) -> bool:
    """A quick guess that several links follow. Along those, x need not pass through memory."""
    if not 0 <= k < len(order) - _LINKS:
        return False
    at = panels.value_start[np.uint32(order[np.uint64(k)])]
    return panels.value_start[np.uint32(order[np.uint64(k + _LINKS)])] == at + 2 * _LINKS


@inlined
def _up_the_chain(panels: Panels, values: Array, x: Array, order: Array, k: Integer) -> Integer:
    """Finish the links from place k of the order on, and return the place after them."""
    if not _is_link(panels, order, k):
        return k
    known = x[order[k]]
    while _is_link(panels, order, k):
        p = np.uint32(order[np.uint64(k)])
        at = np.uint64(panels.value_start[p])
        reciprocal = x.dtype.type(1) / values[at]
        x[p], k = known * reciprocal, k + 1
        known = x[np.uint32(order[np.uint64(k)])] - values[at + np.uint64(1)] * reciprocal * known
    x[order[k]] = known
    return k


@inlined
def _down_the_chain(panels: Panels, values: Array, x: Array, order: Array, k: Integer) -> Integer:
    """Finish the links before place k of the order, and return the place of the lowest."""
    known = x[np.uint32(order[np.uint64(k)])]
    while _is_link(panels, order, k - 1):
        k -= 1
        p = np.uint32(order[np.uint64(k)])
        at = np.uint64(panels.value_start[p])
        reciprocal = x.dtype.type(1) / values[at]
        x[p] = known = x[p] * reciprocal - values[at + np.uint64(1)] * reciprocal * known
    return k


@inlined
def extent(panels: Panels, p: Integer) -> tuple[int, int, int, Array]:
    """Its first column, its width, the place of its values, and its rows."""
    own, following = np.uint64(p), np.uint64(p + 1)
    if p < panels.n_fringe:  # its rows lie where its values do
        at = panels.value_start[own]
        return p, 1, at, stretch(panels.rows, at, panels.value_start[following])
    rows = stretch(panels.rows, panels.row_start[own], panels.row_end[own])
    left = panels.first[own]
    return left, panels.first[following] - left, panels.value_start[own], rows


@inlined
def _forward_panel(
    panels: Panels, values: Array, x: Array, p: Integer, spill: Array, offset: Integer
) -> None:
    left, w, at, rows = extent(panels, p)
    if w == 1:  # as most are
        reciprocal = x.dtype.type(1) / values[np.uint64(at)]
        if x.ndim == 1:
            known = x[np.uint64(left)]
            x[np.uint64(left)] = known * reciprocal
            for i in range(np.uint64(1), np.uint64(len(rows))):
                share = values[np.uint64(at) + i] * reciprocal  # which need not wait for x
                x[np.uint64(spilled(rows[i], spill, offset))] -= share * known
            return
    _forward_diagonal(values, at, w, rows, x, left)
    push(values, at + w * w, w, w, stretch(rows, w, len(rows)), x, left, spill, offset)


@inlined
def _backward_panel(panels: Panels, values: Array, x: Array, p: Integer) -> None:
    left, w, at, rows = extent(panels, p)
    if w == 1:
        reciprocal = x.dtype.type(1) / values[np.uint64(at)]
        if x.ndim == 1:
            own = x[np.uint64(left)] * reciprocal
            for i in range(np.uint64(len(rows) - 1)):  # the parent is the last to be known
                k = np.uint64(len(rows) - 1) - i
                own -= values[np.uint64(at) + k] * reciprocal * x[np.uint32(rows[k])]
            x[np.uint64(left)] = own
            return
    pull(values, at + w * w, w, w, stretch(rows, w, len(rows)), x, left)
    _backward_diagonal(values, at, w, rows, x, left)


@inlined
def _forward_diagonal(values: Array, at: int, w: int, rows: Array, x: Array, left: int) -> None:
    for top in range(0, w, _STRIP):
        end = min(top + _STRIP, w)
        if top:
            push(values, at + top * w, w, top, stretch(rows, top, end), x, left, rows, np.int64(0))
        for j in range(top, end):
            solve_row(x, left + j, j - top, -1, values, at + j * w + j, 1)


@inlined
def _backward_diagonal(values: Array, at: int, w: int, rows: Array, x: Array, left: int) -> None:
    for top in range((w - 1) & -_STRIP, -1, -_STRIP):
        end = min(top + _STRIP, w)
        for j in range(end - 1, top - 1, -1):
            solve_row(x, left + j, end - 1 - j, 1, values, at + j * w + j, w)
        if top:
            pull(values, at + top * w, w, top, stretch(rows, top, end), x, left)


@inlined
def _gather_panel(
    panels: Panels, plan: Schedule, groups: Groups, values: Array, x: Array, p: int, done: Array
) -> None:
    """The way up, for a panel of the top."""
    left, w, at, rows = extent(panels, p)
    n, n_groups, spill = len(panels.of_column), len(groups.start) - 1, groups.spill
    top = groups.order[groups.start[n_groups] :]
    for g in range(n_groups - 1):
        for j in range(w):
            subtract_row(x, left + j, n + g * groups.n_top + spill[left] + j, x.dtype.type(-1))
    begin = plan.update_start[p + 1]  # the sources in the top come last
    while begin > plan.update_start[p] and spill[panels.first[plan.source[begin - 1]]] >= 0:
        begin -= 1
    for u in range(begin, plan.update_start[p + 1]):
        last = plan.source[u]
        wait_for(done, n_groups + place_among(top, last))
        first_row = end = panels.row_start[last] + plan.skipped[u]
        while end < panels.row_end[last] and panels.rows[end] < left + w:
            end += 1
        own_supernode = panels.leading[last] == panels.leading[p]
        for q in range(last if own_supernode else panels.leading[last], last + 1):
            if spill[panels.first[q]] >= 0:
                known, k, source, _ = extent(panels, q)
                source += (first_row - panels.row_start[q]) * k
                push(values, source, k, k, panels.rows[first_row:end], x, known, spill, np.int64(0))
    _forward_diagonal(values, at, w, rows, x, left)


@inlined
def _backward_shared(
    panels: Panels, values: Array, x: Array, top: Array, k: int, done: Array
) -> None:
    """The way down, for panel k of the top. Its lowest rows are the first to be known."""
    left, w, at, rows = extent(panels, top[k])
    end = len(rows)
    while end > w:
        above = panels.of_column[rows[end - 1]]
        begin = end - 1
        while rows[begin - 1] >= panels.first[above]:
            begin -= 1
        wait_for(done, len(top) - 1 - place_among(top, above))
        pull(values, at + begin * w, w, w, rows[begin:end], x, left)
        end = begin
    _backward_diagonal(values, at, w, rows, x, left)


@inlined
def place_among(ascending: Array, item: Integer) -> int:
    """Of the item, or of a neighbour if it is not there."""
    low, high = 0, len(ascending) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ascending[middle] < item else (low, middle)
    return low
