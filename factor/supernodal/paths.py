"""Solves that touch only some paths of the tree.

Column j of L has entries only in j's ancestors. So L^-1 b is zero off the paths from b's entries to
their roots, its *reach*, and an entry of L'^-1 y needs only the entries on its own path.
"""

import numpy as np
from scipy import sparse

from factor.memory import require_memory
from factor.supernodal.engine import Supernodal
from factor.supernodal.schedule import parent_panel
from factor.supernodal.symbolic import Panels
from factor.supernodal.triangular import BACKWARD, FORWARD, backward, forward
from ordering.kernel import Array, Integer, bare_kernel, inlined
from ordering.progress import advance

_VALUES_AT_ONCE = 2**27  # that a kernel reads before it returns to Python


def solve_sparse(numeric: Supernodal, b: sparse.csc_array, ways: int) -> sparse.csc_array:
    """Both b and the result go by the factor's own order."""
    panels, (n, count) = numeric.panels, b.shape
    start, rows = b.indptr.astype(np.int64), b.indices.astype(np.int64)
    if ways & BACKWARD:  # a solution fills each tree that b touches
        root = roots_and_lengths(panels)[0][panels.of_column]
        ones, shape = np.ones(n, dtype=bool), (n, len(panels.leading))
        members = sparse.csc_array((ones, (np.arange(n), root)), shape)
        touched = sparse.csc_array(
            (np.ones(b.nnz, bool), root[rows], start.copy()), (shape[1], count)
        )
        touched.sum_duplicates()
        _require_room(int(np.diff(members.indptr)[touched.indices].sum(dtype=np.int64)))
        wanted = members @ touched
        found = wanted.indptr.astype(np.int64), wanted.indices.astype(np.int64)
    else:
        found = np.zeros(count + 1, dtype=np.int64), np.empty(0, dtype=np.int64)
        scratch = np.zeros(len(panels.leading), bool), np.empty(len(panels.leading), np.int32)
        _list_reached(panels, (start, rows), found, *scratch)
        _require_room(int(found[0][-1]))
        found = found[0], np.empty(found[0][-1], dtype=np.int64)
        _list_reached(panels, (start, rows), found, *scratch)
    entries = wanted_entries(numeric, (start, rows, b.data), found, ways)
    return sparse.csc_array((entries, *found[::-1]), b.shape)


def wanted_entries(
    numeric: Supernodal, given: tuple[Array, Array, Array], wanted: tuple[Array, Array], ways: int
) -> Array:
    """Of the solutions. Both go in compressed columns: their starts, rows and any values."""
    panels, results, k = numeric.panels, np.empty(len(wanted[1])), 0
    up, down = np.empty((2, len(panels.leading)), dtype=np.int32)
    scratch = np.zeros(len(numeric.position)), np.zeros(len(panels.leading), bool), up, down
    while k < len(given[0]) - 1:
        factor = panels, numeric.values, numeric.dependent
        k = _solve_on_paths(*factor, given, (*wanted, results), scratch, ways, k)
        advance(k / (len(given[0]) - 1))
    return results


def roots_and_lengths(panels: Panels) -> Array:
    """For each panel, its root, and the values on the way there."""
    _follow_paths(panels, *(both := np.empty((2, len(panels.leading)), dtype=np.int64)))
    return both


def _require_room(entries: int) -> None:
    purpose = f"a sparse solution of {entries:,} entries"
    require_memory(48 * entries, purpose, "solve for fewer columns at a time")


@inlined
def reach(panels: Panels, columns: Array, seen: Array, stack: Array) -> int:
    """Put the panels on the columns' paths at the end of the stack, and return where they begin.

    Each comes before its parent. `seen` stays all False.
    """
    top = len(stack)
    for column in columns:
        p: Integer = np.int64(panels.of_column[column])
        length = 0
        while p >= 0 and not seen[p]:
            stack[length], seen[p] = p, True
            p, length = parent_panel(panels, p), length + 1
        for k in range(length - 1, -1, -1):
            top -= 1
            stack[top] = stack[k]
    for p in stack[top:]:
        seen[p] = False
    return top


@inlined
def clear(panels: Panels, reached: Array, x: Array) -> None:
    for p in reached:
        for column in range(panels.first[p], panels.first[p + 1]):
            x[column] = 0


@bare_kernel
def _solve_on_paths(
    panels: Panels,
    values: Array,
    dependent: Array,
    given: tuple[Array, Array, Array],
    wanted: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array, Array],
    ways: int,
    k: int,
) -> int:
    """Fill in the `wanted` entries of the solutions, from column k on. Return the next column."""
    (start, rows, entries), (wanted_start, wanted_rows, results) = given, wanted
    (x, seen, one_stack, other_stack), budget = scratch, _VALUES_AT_ONCE
    while k < len(start) - 1 and budget > 0:
        own, asked = (
            rows[start[k] : start[k + 1]],
            wanted_rows[wanted_start[k] : wanted_start[k + 1]],
        )
        up = one_stack[reach(panels, own, seen, one_stack) :]
        down = other_stack[reach(panels, asked, seen, other_stack) :]
        for at in range(start[k], start[k + 1]):
            x[rows[at]] += entries[at]
        if ways & FORWARD:
            forward(panels, values, x, up, up, np.int64(0))
        for p in up:
            budget -= panels.value_start[p + 1] - panels.value_start[p]
            for column in range(panels.first[p], panels.first[p + 1]):
                x[column] *= not dependent[column]
        if ways & BACKWARD:
            backward(panels, values, x, down)
        for p in down:
            budget -= panels.value_start[p + 1] - panels.value_start[p]
        for at in range(wanted_start[k], wanted_start[k + 1]):
            results[at] = x[wanted_rows[at]]
        clear(panels, up, x)
        clear(panels, down, x)
        k += 1
    return k


@bare_kernel
def _list_reached(
    panels: Panels,
    given: tuple[Array, Array],
    found: tuple[Array, Array],
    seen: Array,
    stack: Array,
) -> None:
    """The pattern of L^-1 b, for each given column. Where it has no room, only count it."""
    (start, rows), (found_start, found_rows), end = given, found, 0
    for k in range(len(start) - 1):
        for p in stack[reach(panels, rows[start[k] : start[k + 1]], seen, stack) :]:
            for column in range(panels.first[p], panels.first[p + 1]):
                if end < len(found_rows):
                    found_rows[end] = column
                end += 1
        found_start[k + 1] = end


@bare_kernel
def _follow_paths(panels: Panels, root: Array, length: Array) -> None:
    for p in range(len(root) - 1, -1, -1):
        above = parent_panel(panels, p)
        root[p] = p if above < 0 else root[above]
        length[p] = panels.value_start[p + 1] - panels.value_start[p]
        length[p] += 0 if above < 0 else length[above]
