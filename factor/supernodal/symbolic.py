"""Where every entry of the factor is stored.

A supernode's columns share one ascending list of rows, which begins with those columns. A wide
supernode is cut into *panels*, each of which starts at its own diagonal, so a large front is
stored as a staircase and not as a square. A panel of w columns and m rows lies row by row: to
BLAS it is the w x m block of R = L' with leading dimension w.

The *fringe* comes first: the short columns that only other short columns update. Each is a panel
of its own.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from factor.supernodal.merging import find_tops
from ordering.kernel import Array, empty, inlined, kernel
from ordering.tree import EliminationTree

PANEL_WIDTH = 512
# The places of its products take much memory, so only a small factor has a high fringe.
_FRINGE, _HIGH_FRINGE, _FEW_COLUMNS = 8, 16, 2000
# Threads work on several panels of a supernode at once, so a lower one gets narrower panels.
_PANELS, _NARROWEST = 12, 96


class Panels(NamedTuple):
    """Panel p has the columns `first[p]:first[p + 1]` and `rows[row_start[p]:row_end[p]]`."""

    first: Array
    row_start: Array
    row_end: Array  # the same for all panels of a supernode
    value_start: Array
    leading: Array  # the first panel of the same supernode
    of_column: Array
    rows: Array
    n_fringe: int
    widest: int

    def batches(self) -> list[tuple[int, int]]:
        """Ranges of panels, between which a return to Python lets Ctrl-C through."""
        begins = np.flatnonzero(np.diff(self.value_start[:-1] >> 23, prepend=-1)).tolist()
        return list(pairwise([*begins, len(self.leading)]))


class Symbolic(NamedTuple):
    """The layout of a factor. Its size is known before the rows of its `panels` are listed."""

    permutation: Array
    position: Array  # of each equation in the permutation
    panels: Panels
    above: Array  # for a supernode's first panel, a column of its parent. A root has any

    @property
    def n_values(self) -> int:
        return int(self.panels.value_start[-1])

    @property
    def n_rows(self) -> int:
        return int(self.panels.row_end[-1]) if len(self.position) else 0


def lay_out(tree: EliminationTree, *, merge: bool = True, fringe: int | None = None) -> Symbolic:
    """`fringe` is the most entries of a column in the fringe."""
    if fringe is None:
        fringe = _HIGH_FRINGE if len(tree.parent) < _FEW_COLUMNS else _FRINGE
    return _lay_out(tree, merge, fringe, PANEL_WIDTH)


@kernel
def _lay_out(tree: EliminationTree, merge: bool, fringe: int, most: int) -> Symbolic:
    n = len(tree.parent)
    number, core = empty(n, np.int32), empty(n, np.int64)
    size = _find_core(tree.parent, tree.counts, fringe, number, core)
    parent, counts, top = (
        empty(size, np.int64),
        empty(size, np.int64),
        empty(size, np.int64),
    )
    for k, v in enumerate(core[:size]):
        parent[k], counts[k] = number[tree.parent[v]] if tree.parent[v] >= 0 else -1, tree.counts[v]
    width, free = empty(size, np.int64), empty(size, np.int64)
    find_tops(parent, counts, merge, top, width)

    # The supernodes follow the fringe, in the order of their tops.
    column, count, widest = n - size, n - size, 1
    for k in range(size):
        if top[k] == k:
            pieces = _pieces(width[k], counts[k], most)
            free[k], column, count = column, column + width[k], count + pieces
            widest = max(widest, -(-width[k] // pieces))
    panels = Panels(
        empty(count + 1, np.int64),
        empty(count, np.int64),
        empty(count, np.int64),
        empty(count + 1, np.int64),
        empty(count, np.int32),
        empty(n, np.int32),
        np.empty(0, np.int32),
        n - size,
        widest,
    )
    layout = Symbolic(empty(n, np.int64), empty(n, np.int32), panels, empty(count, np.int32))
    for k, v in enumerate(core[:size]):
        number[v] = free[top[k]]
        free[top[k]] += 1
    _number_columns(tree, number, layout)
    p = n - size
    for k, v in enumerate(core[:size]):
        if top[k] == k:
            layout.above[p], pieces = number[tree.parent[v]], _pieces(width[k], counts[k], most)
            _cut_panels(panels, p, pieces, width[k], width[k] + counts[k] - 1)
            p += pieces
    return layout


@inlined
def _find_core(parent: Array, counts: Array, fringe: int, number: Array, core: Array) -> int:
    """List and number the nodes beyond the fringe, and count them. The others get -1."""
    size = 0
    number[:] = -1
    for v in range(len(parent)):
        if number[v] >= 0 or counts[v] > fringe:
            number[v], core[size], size = size, v, size + 1
            if parent[v] >= 0:
                number[np.uint64(parent[v])] = 0
    return size


@inlined
def _pieces(width: int, last_count: int, most: int) -> int:
    height = width + last_count - 1
    return -(-width // min(max(height // _PANELS, _NARROWEST), most))


@inlined
def _number_columns(tree: EliminationTree, column_of: Array, layout: Symbolic) -> None:
    """The nodes without a column yet become the fringe, with its panels."""
    panels, column = layout.panels, layout.panels.n_fringe
    for v in range(len(column_of) - 1, -1, -1):
        if column_of[v] < 0:
            column_of[v] = column = column - 1
            panels.row_end[column], layout.above[column] = tree.counts[v], column_of[tree.parent[v]]
        layout.permutation[column_of[v]] = tree.permutation[v]
        layout.position[tree.permutation[v]] = column_of[v]
    panels.first[0] = panels.value_start[0] = 0
    for p in range(panels.n_fringe):
        panels.leading[p] = panels.of_column[p] = p
        panels.row_start[p] = panels.value_start[p]
        panels.row_end[p] += panels.row_start[p]
        panels.first[p + 1], panels.value_start[p + 1] = p + 1, panels.row_end[p]


@inlined
def _cut_panels(panels: Panels, leading: int, pieces: int, width: int, height: int) -> None:
    left, begin = panels.first[leading], panels.row_end[leading - 1] if leading else 0
    for p in range(leading, leading + pieces):
        skipped, right = panels.first[p] - left, left + (p - leading + 1) * width // pieces
        panels.first[p + 1], panels.leading[p] = right, leading
        panels.row_start[p], panels.row_end[p] = begin + skipped, begin + height
        size = (right - panels.first[p]) * (height - skipped)
        panels.value_start[p + 1] = panels.value_start[p] + size
        for column in range(panels.first[p], right):
            panels.of_column[column] = p
