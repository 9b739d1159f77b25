"""Where every entry of the factor is stored.

A supernode's columns share one ascending list of rows, which begins with those columns. A wide
supernode is cut into *panels*, each of which starts at its own diagonal, so a large front is
stored as a staircase and not as a square. A panel of w columns and m rows lies row by row: to
BLAS it is the w x m block of R = L' with leading dimension w.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from factor.supernodal.merging import supernode_tops
from ordering.graph import Graph, inverse_permutation
from ordering.kernel import Array, kernel
from ordering.tree import EliminationTree

PANEL_WIDTH = 1024


class Panels(NamedTuple):
    """Panel p has the columns `first[p]:first[p + 1]` and `rows[row_start[p]:row_end[p]]`."""

    first: Array
    row_start: Array
    row_end: Array  # the same for all panels of a supernode
    value_start: Array
    leading: Array  # the first panel of the same supernode
    of_column: Array
    rows: Array

    def batches(self) -> list[tuple[int, int]]:
        """Ranges of panels, between which a return to Python lets Ctrl-C through."""
        begins = np.flatnonzero(np.diff(self.value_start[:-1] >> 23, prepend=-1)).tolist()
        return list(pairwise([*begins, len(self.leading)]))


class Symbolic:
    """The layout of a factor. Its size is known before `panels()` lists the rows."""

    def __init__(self, tree: EliminationTree, *, merge: bool = True) -> None:
        top = supernode_tops(tree, by_cost=merge)
        regrouped = np.argsort(top, kind="stable")
        self.permutation = tree.permutation[regrouped]
        width = np.bincount(top)
        tops = np.flatnonzero(width)
        self._width, self._below = width[tops], tree.counts[tops] - 1
        # A root has no rows below it, so its parent is never asked for.
        self._parent = np.searchsorted(tops, top[tree.parent[tops]])

        pieces = -(-self._width // PANEL_WIDTH)
        self._supernode = supernode = np.repeat(np.arange(len(tops)), pieces)
        self._leading = _starts(pieces)[supernode]
        piece = np.arange(len(supernode)) - self._leading
        self._skipped = piece * self._width[supernode] // pieces[supernode]
        self._first = np.append(_starts(self._width)[supernode] + self._skipped, len(top))
        height = (self._width + self._below)[supernode] - self._skipped
        self._value_start = _starts(np.diff(self._first) * height)

    @property
    def n_values(self) -> int:
        return int(self._value_start[-1])

    @property
    def n_rows(self) -> int:
        return int((self._width + self._below).sum())

    def panels(self, graph: Graph) -> Panels:
        start = _starts(self._width + self._below)
        rows = np.empty(start[-1], dtype=np.int32)
        of_column = np.repeat(np.arange(len(self._supernode)), np.diff(self._first))
        position = inverse_permutation(self.permutation)
        tree = self._supernode[of_column], self._parent, np.full(len(self._parent), -1)
        _list_rows(*graph, self.permutation, position, *tree, start.copy(), rows)
        row_start, row_end = start[self._supernode] + self._skipped, start[self._supernode + 1]
        return Panels(
            self._first, row_start, row_end, self._value_start, self._leading, of_column, rows
        )


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


@kernel
def _list_rows(
    start: Array,
    neighbours: Array,
    vertex: Array,
    position: Array,
    supernode: Array,
    parent: Array,
    latest: Array,
    end: Array,
    rows: Array,
) -> None:
    """Row i of L lies on the tree paths from its entries in A up to its own supernode."""
    for i in range(len(vertex)):
        own = supernode[i]
        latest[own], rows[end[own]] = i, i
        end[own] += 1
        for at in range(start[vertex[i]], start[vertex[i] + 1]):
            j = position[neighbours[at]]
            if j < i:
                node = supernode[j]
                while latest[node] != i:
                    latest[node], rows[end[node]] = i, i
                    end[node] += 1
                    node = parent[node]
