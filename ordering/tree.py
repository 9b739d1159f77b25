"""The elimination tree and the factor's column counts, in time near-linear in the matrix."""

from typing import NamedTuple

import numpy as np

from ordering.graph import Graph, inverse_permutation
from ordering.kernel import Array, kernel


class EliminationTree(NamedTuple):
    """A postordered tree. `parent` and `counts` go by position in `permutation`."""

    permutation: Array
    parent: Array  # -1 at a root
    counts: Array  # non-zeros in each column of L, the diagonal included

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())


def elimination_tree(graph: Graph, permutation: Array) -> EliminationTree:
    """Analyse an ordering. Postordering changes no fill, and makes subtrees contiguous."""
    permutation = np.ascontiguousarray(permutation, dtype=np.int64)
    parent = np.full(graph.size, -1)
    _link(*graph, permutation, inverse_permutation(permutation), parent, parent.copy())

    position = postorder_positions(parent)
    visit = inverse_permutation(position)
    permutation = permutation[visit]
    parent = np.where(parent < 0, -1, position[parent])[visit]

    counts = np.zeros(graph.size, dtype=np.int64)
    latest, top = np.full(graph.size, -1), np.arange(graph.size)
    _count(*graph, permutation, inverse_permutation(permutation), parent, latest, top, counts)
    return EliminationTree(permutation, parent, counts)


def postorder_positions(parent: Array) -> Array:
    """Each node's place in a postorder of a forest whose parents follow their children."""
    position = np.empty_like(parent)
    _place_subtrees(parent, np.ones_like(parent), position)
    return position


@kernel
def _place_subtrees(parent: Array, size: Array, position: Array) -> None:
    n = len(parent)
    for v in range(n):
        if parent[v] >= 0:
            size[parent[v]] += size[v]
    # A subtree takes the last free places under its parent; `free` is one past them.
    free = size.copy()
    free_for_roots = n
    for v in range(n - 1, -1, -1):
        if parent[v] < 0:
            position[v] = free_for_roots - 1
            free_for_roots -= size[v]
        else:
            position[v] = free[parent[v]] - 1
            free[parent[v]] -= size[v]
        free[v] = position[v]


@kernel
def _link(
    start: Array, neighbours: Array, vertex: Array, position: Array, parent: Array, shortcut: Array
) -> None:
    """Column j adopts the root of every tree that holds an earlier neighbour (Liu)."""
    for j in range(len(vertex)):
        for at in range(start[vertex[j]], start[vertex[j] + 1]):
            node = position[neighbours[at]]
            while node < j:
                above = shortcut[node]
                shortcut[node] = j
                if above < 0:
                    parent[node] = j
                    break
                node = above


@kernel
def _count(
    start: Array,
    neighbours: Array,
    vertex: Array,
    position: Array,
    parent: Array,
    latest: Array,
    top: Array,
    counts: Array,
) -> None:
    """Count the rows of L that pass through each column.

    Row i of L is the union of the tree paths from its entries in A up to i. Put +1 on each entry,
    -1 on the common ancestor of entries that are consecutive in postorder, and -1 on the parent
    of i. The sum over a subtree is then 1 if its root lies on the union, and 0 if not.
    """
    for j in range(len(vertex)):
        # Row j ends here. Its diagonal is a new entry only if it had none before.
        counts[j] += latest[j] < 0
        for at in range(start[vertex[j]], start[vertex[j] + 1]):
            row = position[neighbours[at]]
            if row > j:
                counts[j] += 1
                common = latest[row]
                if common >= 0:
                    while top[common] != common:  # the lowest unfinished ancestor
                        top[common] = top[top[common]]
                        common = top[common]
                    counts[common] -= 1
                latest[row] = j
        if parent[j] >= 0:
            top[j] = parent[j]
            counts[parent[j]] += counts[j] - 1
