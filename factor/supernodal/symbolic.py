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

from factor.supernodal.merging import supernode_tops
from ordering.forests import sorted_by
from ordering.kernel import Array, bare_kernel
from ordering.tree import EliminationTree

PANEL_WIDTH = 512
_FRINGE = 8
# Threads work on several panels of a supernode at once, so a lower one gets narrower panels.
_PANELS, _NARROWEST = 8, 96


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
        return int(self.panels.row_end[-1:].sum())


def lay_out(tree: EliminationTree, *, merge: bool = True, fringe: int = _FRINGE) -> Symbolic:
    """`fringe` is the most entries of a column in the fringe."""
    n = len(tree.parent)
    in_core, number = np.zeros(n, dtype=bool), np.empty(n, dtype=np.int32)
    _find_core(tree.parent, tree.counts, fringe, in_core)
    core = np.flatnonzero(in_core)
    number[core] = np.arange(len(core))
    parent = np.where(tree.parent[core] < 0, -1, number[tree.parent[core]]).astype(np.int64)
    top = supernode_tops(parent, tree.counts[core], by_cost=merge)
    width = np.bincount(top)
    tops = np.flatnonzero(width)
    width, n_fringe = width[tops], n - len(core)
    height = width + tree.counts[core[tops]] - 1
    pieces = -(-width // np.minimum(np.maximum(height // _PANELS, _NARROWEST), PANEL_WIDTH))

    count, widest = n_fringe + int(pieces.sum()), int((-(-width // pieces)).max(initial=1))
    starts = (np.zeros(count + extra, dtype=np.int64) for extra in (1, 0, 0, 1))
    indices = (np.empty(size, dtype=np.int32) for size in (count, n, 0))
    panels = Panels._make([*starts, *indices, n_fringe, widest])
    layout = Symbolic(
        np.empty(n, np.int64), np.empty(n, np.int32), panels, np.empty(count, np.int32)
    )
    _number_columns(tree, in_core, core[sorted_by(top)], number, layout)
    _cut_panels(width, height, pieces, number[tree.parent[core[tops]]], layout)
    return layout


@bare_kernel
def _find_core(parent: Array, counts: Array, height: int, in_core: Array) -> None:
    for v in range(len(parent)):
        in_core[v] |= counts[v] > height
        if parent[v] >= 0:
            in_core[np.uint64(parent[v])] |= in_core[v]


@bare_kernel
def _number_columns(
    tree: EliminationTree, in_core: Array, core: Array, column_of: Array, layout: Symbolic
) -> None:
    """The fringe, with its panels, and then the nodes of the tree that `core` lists."""
    panels, column = layout.panels, layout.panels.n_fringe
    for k, v in enumerate(core):
        column_of[v] = column + k
    for v in range(len(in_core) - 1, -1, -1):
        if not in_core[v]:
            column_of[v] = column = column - 1
            panels.row_end[column], layout.above[column] = tree.counts[v], column_of[tree.parent[v]]
        layout.permutation[column_of[v]] = tree.permutation[v]
        layout.position[tree.permutation[v]] = column_of[v]
    for p in range(panels.n_fringe):
        panels.leading[p] = panels.of_column[p] = p
        panels.row_start[p] = panels.value_start[p]
        panels.row_end[p] += panels.row_start[p]
        panels.first[p + 1], panels.value_start[p + 1] = p + 1, panels.row_end[p]


@bare_kernel
def _cut_panels(width: Array, height: Array, pieces: Array, above: Array, layout: Symbolic) -> None:
    panels, p = layout.panels, layout.panels.n_fringe
    for s in range(len(width)):
        left, begin, layout.above[p] = panels.first[p], panels.row_end[p - 1] if p else 0, above[s]
        for piece in range(pieces[s]):
            skipped, right = panels.first[p] - left, left + (piece + 1) * width[s] // pieces[s]
            panels.first[p + 1], panels.leading[p] = right, p - piece
            panels.row_start[p], panels.row_end[p] = begin + skipped, begin + height[s]
            size = (right - panels.first[p]) * (height[s] - skipped)
            panels.value_start[p + 1] = panels.value_start[p] + size
            for column in range(panels.first[p], right):
                panels.of_column[column] = p
            p += 1
