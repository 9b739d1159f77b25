"""Turning the factor of A into that of A + cc' or A - cc', along the path from c's first entry.

Plane rotations of the columns of [L c] leave LL' + cc' as it is. An update takes one for each
column of the path, from the bottom, which clears that entry of c. A downdate undoes such rotations,
from the top. They follow from p = L^-1 c, and exist only if p'p < 1, so it can decline before it
has changed anything.
"""

from typing import NamedTuple

import numpy as np

from factor.changes import Change
from factor.supernodal.engine import Supernodal
from factor.supernodal.paths import clear, reach, roots_and_lengths
from factor.supernodal.schedule import parent_panel
from factor.supernodal.symbolic import Panels
from factor.supernodal.triangular import extent, forward
from factor.vectors import lanes_of, load, register_of, store, transposed
from ordering.kernel import Array, Integer, bare_kernel, inlined
from ordering.tree import EliminationTree

# A downdate declines if it would keep less than this of A along some direction, or cut a pivot to
# this share of its diagonal entry. Only a new factorisation can tell whether the rank then falls.
_LEAST_LEFT = 1e-6
_IN_RANGE = 1e-9  # what c may leave in a dependent equation without raising the rank
_TINY, _HUGE = 1e-150, 1e100  # on a diagonal near 1


class Walk(NamedTuple):
    """What all changes of one factor share. The columns go by the factor's own order."""

    parent: Array  # in the tree of columns
    c: Array  # zeros between calls
    cosine: Array
    sine: Array
    seen: Array
    stack: Array
    rows: Array  # of c


def new_walk(numeric: Supernodal, tree: EliminationTree) -> Walk:
    n, count = len(tree.parent), len(numeric.panels.leading)
    column = np.append(numeric.position[tree.permutation], np.int32(-1))
    parent = np.empty(n, dtype=np.int32)
    parent[column[:-1]] = column[tree.parent]
    return Walk._make(
        [parent, *np.zeros((3, n)), np.zeros(count, bool), np.empty(count, np.int32), parent.copy()]
    )


def values_on_paths(numeric: Supernodal, change: Change) -> float:
    """Those that the change's columns would rotate, all told."""
    filled = change.start[:-1][np.diff(change.start) > 0]
    first = np.minimum.reduceat(numeric.position[change.rows], filled)
    return roots_and_lengths(numeric.panels)[1][numeric.panels.of_column[first]].sum(dtype=float)


def rotate(numeric: Supernodal, walk: Walk, change: Change, scale: Array, peak: Array) -> bool:
    """Change the factor in place, and say whether that could be done.

    If not, a downdate leaves it as it was, and an update may have spoilt it.
    """
    panels, values = numeric.panels, numeric.values
    if may_stop_halfway := change.sign < 0 and len(change.start) > 2:
        begin, end = np.empty((2, len(walk.seen)), dtype=np.int64)
        count = _list_values(panels, numeric.position[change.rows], walk, begin, end)
        begin, end = begin[:count], end[:count]
        _exchange(values, begin, end, saved := np.empty((end - begin).sum()), False)
    given = change, numeric.position, (numeric.permutation, scale, peak), numeric.n_dependent > 0
    done = _change(panels, values, numeric.dependent, walk, *given)
    if may_stop_halfway and not done:
        _exchange(values, begin, end, saved, True)
    return done


@bare_kernel
def _change(
    panels: Panels,
    values: Array,
    dependent: Array,
    walk: Walk,
    change: Change,
    position: Array,
    peaks: tuple[Array, Array, Array],
    singular: bool,
) -> bool:
    """By each of the change's columns in turn, until one is declined. Say whether none was.

    `peaks` has the permutation, and for each equation its scale and the largest that its diagonal
    entry has been.
    """
    for k in range(len(change.start) - 1):
        rows = walk.rows[: _scatter(change, k, position, peaks[1], walk)]
        if len(rows) == 0:
            continue
        first, fits = _first_if_within(panels, walk, rows)
        if not fits:
            for row in rows:
                walk.c[row] = 0
            return False
        if singular or change.sign < 0:
            path = walk.stack[reach(panels, rows[first : first + 1], walk.seen, walk.stack) :]
            forward(panels, values, walk.c, path, path, np.int64(0))
            fits = not singular or _is_in_range(panels, path, dependent, walk.c)
            fits = fits and (change.sign > 0 or _plan_downdate(panels, values, path, walk, peaks))
            clear(panels, path, walk.c)
            if not fits:
                return False
            if change.sign < 0:
                for i in range(len(path) - 1, -1, -1):
                    _downdate_panel(panels, values, np.int64(path[i]), walk)
                clear(panels, path, walk.c)
                continue
            _scatter(change, k, position, peaks[1], walk)
        p: Integer = np.int64(panels.of_column[rows[first]])
        while p >= 0:
            _update_panel(panels, values, p, dependent, walk)
            p = parent_panel(panels, p)
    return True


@bare_kernel
def _list_values(panels: Panels, rows: Array, walk: Walk, begin: Array, end: Array) -> int:
    """List the ranges of values that a change in these rows may touch, and return their number."""
    reached = walk.stack[reach(panels, rows, walk.seen, walk.stack) :]
    for k, p in enumerate(reached):
        begin[k], end[k] = panels.value_start[p], panels.value_start[p + 1]
    return len(reached)


@bare_kernel
def _exchange(values: Array, begin: Array, end: Array, saved: Array, restore: bool) -> None:
    at = 0
    for k in range(len(begin)):
        for i in range(begin[k], end[k]):
            values[i] = saved[at] = saved[at] if restore else values[i]
            at += 1


@inlined
def _scatter(change: Change, k: int, position: Array, scale: Array, walk: Walk) -> int:
    """Column k becomes the walk's c. Return the number of its rows."""
    for i, at in enumerate(range(change.start[k], change.start[k + 1])):
        walk.rows[i] = position[change.rows[at]]
        walk.c[walk.rows[i]] = change.entries[at] * scale[change.rows[at]]
    return change.start[k + 1] - change.start[k]


@inlined
def _first_if_within(panels: Panels, walk: Walk, rows: Array) -> tuple[int, bool]:
    """Which of the distinct rows is first, and whether its column has room for all the others.

    They must also be its ancestors, so that the tree stays, and with it the order of the columns.
    """
    first = last = 0
    for k in range(len(rows)):
        first, last = k if rows[k] < rows[first] else first, k if rows[k] > rows[last] else last
        if not 0 < abs(walk.c[rows[k]]) < _HUGE:
            return first, False
    column, stored, ancestors = rows[first], 0, 0
    p = panels.of_column[column]
    for row in panels.rows[panels.row_start[p] : panels.row_end[p]]:
        stored += walk.c[row] != 0
    while 0 <= column <= rows[last]:
        column, ancestors = walk.parent[column], ancestors + (walk.c[column] != 0)
    return first, stored == ancestors == len(rows)


@inlined
def _is_in_range(panels: Panels, path: Array, dependent: Array, p: Array) -> bool:
    for panel in path:
        for j in range(panels.first[panel], panels.first[panel + 1]):
            if dependent[j]:
                if not abs(p[j]) < _IN_RANGE:
                    return False
                p[j] = 0
    return True


@inlined
def _plan_downdate(
    panels: Panels, values: Array, path: Array, walk: Walk, peaks: tuple[Array, Array, Array]
) -> bool:
    """The rotations that turn (p, sqrt(1 - p'p)) into (0, 1), unless the result is in doubt."""
    (permutation, scale, peak), p, left_over = peaks, walk.c, 1.0
    for panel in path:
        for j in range(panels.first[panel], panels.first[panel + 1]):
            left_over -= p[j] ** 2
    if not left_over > _LEAST_LEFT:
        return False
    length = np.sqrt(left_over)
    for i in range(len(path) - 1, -1, -1):
        left, w, at, _ = extent(panels, path[i])
        for j in range(left + w - 1, left - 1, -1):
            left_over += p[j] ** 2
            before, length = length, np.sqrt(left_over)
            walk.cosine[j], walk.sine[j] = before / length, -p[j] / length
            if walk.cosine[j] ** 2 < 0.5:
                root = values[at + (j - left) * (w + 1)] * walk.cosine[j] / scale[permutation[j]]
                if root**2 < _LEAST_LEFT * peak[permutation[j]]:
                    return False
    return True


@inlined
def _update_panel(panels: Panels, values: Array, p: Integer, dependent: Array, walk: Walk) -> None:
    """It leaves zeros in c for the panel's own columns."""
    (left, w, at, rows), c = extent(panels, p), walk.c
    first = 0
    while first < w and abs(c[np.uint64(left + first)]) < _TINY:
        c[np.uint64(left + first)], first = 0, first + 1
    if first == w:
        return
    cosine, sine = walk.cosine[: w - first], walk.sine[: w - first]
    for top in range(first, w, 4):
        end, done = min(top + 4, w), top - first
        if done:
            _rotate(values, at + top * w + first, w, rows[top:end], cosine[:done], sine, c, True)
        for j in range(top, end):
            column, diagonal = np.uint64(left + j), np.uint64(at + j * w + j)
            own, entry, c[column] = values[diagonal], c[column] * (not dependent[column]), 0
            values[diagonal] = length = np.sqrt(own * own + entry * entry)
            turn = own / length, entry / length
            cosine[np.uint64(j - first)], sine[np.uint64(j - first)] = turn
            for i in range(j + 1, end):
                place, row = np.uint64(at + i * w + j), np.uint64(left + i)
                values[place], c[row] = _turned(values[place], c[row], *turn)
    _rotate(values, at + w * w + first, w, rows[w:], cosine, sine, c, True)


@inlined
def _downdate_panel(panels: Panels, values: Array, p: Integer, walk: Walk) -> None:
    """A row begins at its diagonal with nothing in c, and ends at the bottom with its entry."""
    (left, w, at, rows), c = extent(panels, p), walk.c
    first = 0
    while first < w and abs(walk.sine[left + first]) < _TINY:
        first += 1
    if first == w:
        return
    cosine, sine = walk.cosine[left + first : left + w], walk.sine[left + first : left + w]
    for top in range(first, w, 4):
        end, done = min(top + 4, w), top - first
        for j in range(end - 1, top - 1, -1):
            for i in range(j, end):
                values[at + i * w + j], c[left + i] = _turned(
                    values[at + i * w + j], c[left + i], cosine[j - first], sine[j - first]
                )
        if done:
            _rotate(values, at + top * w + first, w, rows[top:end], cosine[:done], sine, c, False)
    _rotate(values, at + w * w + first, w, rows[w:], cosine, sine, c, False)


@inlined
def _turned(entry: Array, other: Array, cosine: float, sine: float) -> tuple[Array, Array]:
    return entry * cosine + other * sine, other * cosine - entry * sine


@inlined
def _rotate(
    values: Array,
    at: int,
    step: int,
    rows: Array,
    cosine: Array,
    sine: Array,
    c: Array,
    ascending: bool,
) -> None:
    """Turn each column of a block with c. In a row, each rotation must wait for the one before.

    So four rows share a register, and squares of four by four are transposed on the way.
    """
    w, whole = len(cosine), len(cosine) & -4
    fours = len(rows) & -4 if whole else 0
    block = values, at, step, rows
    if not ascending:
        _rotate_entries(block, 0, fours, range(w - 1, whole - 1, -1), cosine, sine, c)
    for i in range(0, fours, 4):
        own = register_of((c[rows[i]], c[rows[i + 1]], c[rows[i + 2]], c[rows[i + 3]]))
        for k in range(0, whole, 4):
            j = np.uint64(k if ascending else whole - 4 - k)
            top = at + i * step + np.int64(j)
            one, two, three, four = transposed(
                load(values, top),
                load(values, top + step),
                load(values, top + 2 * step),
                load(values, top + 3 * step),
            )
            cosines, sines = lanes_of(load(cosine, j)), lanes_of(load(sine, j))
            if ascending:
                one, own = _turned(one, own, cosines[0], sines[0])
                two, own = _turned(two, own, cosines[1], sines[1])
                three, own = _turned(three, own, cosines[2], sines[2])
                four, own = _turned(four, own, cosines[3], sines[3])
            else:
                four, own = _turned(four, own, cosines[3], sines[3])
                three, own = _turned(three, own, cosines[2], sines[2])
                two, own = _turned(two, own, cosines[1], sines[1])
                one, own = _turned(one, own, cosines[0], sines[0])
            one, two, three, four = transposed(one, two, three, four)
            store(values, top, one)
            store(values, top + step, two)
            store(values, top + 2 * step, three)
            store(values, top + 3 * step, four)
        c[rows[i]], c[rows[i + 1]], c[rows[i + 2]], c[rows[i + 3]] = lanes_of(own)
    if ascending:
        _rotate_entries(block, 0, fours, range(whole, w), cosine, sine, c)
    columns = range(w) if ascending else range(w - 1, -1, -1)
    _rotate_entries(block, fours, len(rows), columns, cosine, sine, c)


@inlined
def _rotate_entries(
    block: tuple[Array, int, int, Array],
    first: int,
    end: int,
    columns: range,
    cosine: Array,
    sine: Array,
    c: Array,
) -> None:
    values, at, step, rows = block
    for j in columns:
        if first == end:
            break
        turn = cosine[np.uint64(j)], sine[np.uint64(j)]
        for i in range(first, end):
            place, row = np.uint64(at + i * step + j), np.uint32(rows[np.uint64(i)])
            values[place], c[row] = _turned(values[place], c[row], *turn)
