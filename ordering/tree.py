"""The elimination tree and the factor's column counts, in time near-linear in the matrix."""

from typing import NamedTuple

import numpy as np

from ordering.graph import Graph, fetch_ahead
from ordering.kernel import Array, Integer, bare_kernel, empty, inlined, kernel


class EliminationTree(NamedTuple):
    """Parents follow their children. All arrays go by position in `permutation`.

    A vertex may stand for several equations, which are then eliminated one after another.
    """

    permutation: Array
    parent: Array  # -1 at a root
    counts: Array  # non-zeros in the vertex's first column of L, the diagonal included
    weight: Array  # its equations

    @property
    def flops(self) -> float:
        return _sum_squares(self.counts, self.weight)

    def postordered(self) -> "EliminationTree":
        """It changes no fill, and makes subtrees contiguous."""
        return _postordered(self)


def elimination_tree(
    graph: Graph, permutation: Array, weight: Array | None = None
) -> EliminationTree:
    """The postordered tree of an ordering. `weight` goes by vertex, and is 1 by default."""
    weight = np.ones(graph.size, np.int32) if weight is None else weight
    return _tree(*graph, np.ascontiguousarray(permutation, dtype=np.int64), weight)


def tree_without_fill(graph: Graph) -> EliminationTree | None:
    """That of the order as given, if it adds no entry, as in a chain or a full band."""
    parent, counts = np.empty((2, graph.size), dtype=np.int64)
    if not _follow_without_fill(*graph, parent, counts):
        return None
    tree = EliminationTree(np.arange(graph.size), parent, counts, np.ones(graph.size, np.int32))
    return tree if (parent[:-1] == tree.permutation[1:]).all() else tree.postordered()


@kernel
def _tree(start: Array, neighbours: Array, permutation: Array, weight: Array) -> EliminationTree:
    n = len(permutation)
    position, own, marks = empty(n, np.int32), empty(n, np.int32), np.empty((3, n), np.int32)
    parent, counts = empty(n, np.int64), empty(n, np.int64)
    for j, v in enumerate(permutation):
        position[v], own[j], counts[j] = j, weight[v], 0
    _link(start, neighbours, permutation, position, parent, marks[0], marks[1])
    tree = _postordered(EliminationTree(permutation, parent, counts, own))
    for j, v in enumerate(tree.permutation):
        position[v], marks[0, j], marks[1, j] = j, -1, j
    _count(start, neighbours, tree, position, marks[0], marks[1], marks[2])
    return tree


@kernel
def _postordered(tree: EliminationTree) -> EliminationTree:
    n = len(tree.parent)
    vertex, parent, counts = empty(n, np.int64), empty(n, np.int64), empty(n, np.int64)
    position, weight = empty(n, np.int64), empty(n, np.int32)
    _place_subtrees(tree.parent, counts, position)
    for j in range(n):
        new, above = np.uint64(position[j]), tree.parent[j]
        vertex[new], counts[new], weight[new] = tree.permutation[j], tree.counts[j], tree.weight[j]
        parent[new] = position[above] if above >= 0 else -1
    return EliminationTree(vertex, parent, counts, weight)


@bare_kernel
def _sum_squares(counts: Array, weight: Array) -> float:
    """A vertex's columns have c, c - 1, ..., c - w + 1 entries."""
    total = 0.0
    for v in range(len(counts)):
        c, w = float(counts[v]), float(weight[v])
        total += c * w * (c - w + 1) + (w - 1) * w * (2 * w - 1) / 6
    return total


@bare_kernel
def _follow_without_fill(start: Array, neighbours: Array, parent: Array, counts: Array) -> bool:
    """A vertex's later neighbours must be neighbours of the first of them. The lists ascend."""
    for v in range(len(parent)):
        first = end = start[v + 1]
        while first > start[v] and neighbours[first - 1] > v:
            first -= 1
        parent[v], counts[v] = neighbours[first] if first < end else -1, end - first + 1
        low = start[parent[v]]
        for at in range(first + 1, end):
            high = start[parent[v] + 1] - 1
            while low < high and neighbours[low] != neighbours[at]:
                middle = (low + high) >> 1
                low, high = (
                    (middle + 1, high) if neighbours[middle] < neighbours[at] else (low, middle)
                )
            if low > high or neighbours[low] != neighbours[at]:
                return False
            low += 1
    return True


@bare_kernel
def _place_subtrees(parent: Array, size: Array, position: Array) -> None:
    n = len(parent)
    size[:] = 1
    for v in range(n):
        if parent[v] >= 0:
            size[parent[v]] += size[v]
    # A subtree takes the last free places under its parent; `free` is one past them.
    free = size  # a node is done with its size before its children ask
    free_for_roots = n
    for v in range(n - 1, -1, -1):
        if parent[v] < 0:
            position[v] = free_for_roots - 1
            free_for_roots -= size[v]
        else:
            position[v] = free[parent[v]] - 1
            free[parent[v]] -= size[v]
        free[v] = position[v]


@inlined
def _beyond(
    start: Array, neighbours: Array, position: Array, v: Integer, j: int, way: int, found: Array
) -> int:
    """List the positions of v's neighbours after j (way 1) or before it (-1), without a branch."""
    count = 0
    for at in range(np.uint64(start[v]), np.uint64(start[v + 1])):
        found[np.uint64(count)] = other = position[np.uint32(neighbours[at])]
        count += way * (other - j) > 0
    return count


@bare_kernel
def _link(
    start: Array,
    neighbours: Array,
    vertex: Array,
    position: Array,
    parent: Array,
    shortcut: Array,
    found: Array,
) -> None:
    """Column j adopts the root of every tree that holds an earlier neighbour (Liu)."""
    for j, v in enumerate(vertex):
        fetch_ahead(start, neighbours, vertex, j)
        parent[j], shortcut[j] = -1, j
        for k in range(_beyond(start, neighbours, position, v, j, -1, found)):
            node = np.uint32(found[k])
            while shortcut[node] != node and shortcut[node] != j:
                above, shortcut[node] = shortcut[node], j
                node = np.uint32(above)
            parent[node], shortcut[node] = j if shortcut[node] == node else parent[node], j


@bare_kernel
def _count(
    start: Array,
    neighbours: Array,
    tree: EliminationTree,
    position: Array,
    latest: Array,
    top: Array,
    found: Array,
) -> None:
    """Count the rows of L that pass through each column.

    Row i of L is the union of the tree paths from its entries in A up to i. Put +1 on each entry,
    -1 on the common ancestor of entries that are consecutive in postorder, and -1 on the parent
    of i. The sum over a subtree is then 1 if its root lies on the union, and 0 if not. A row
    counts as many times as its weight.
    """
    vertex, parent, counts, weight = tree
    for j, v in enumerate(vertex):
        fetch_ahead(start, neighbours, vertex, j)
        # Row j ends here. Its diagonal is a new entry only if it had none before.
        entries = weight[j] * (latest[j] < 0)
        for k in range(_beyond(start, neighbours, position, v, j, 1, found)):
            row = np.uint32(found[k])
            entries += weight[row]
            if latest[row] >= 0:
                common = np.uint32(top[np.uint32(latest[row])])
                while top[common] != common:  # the lowest unfinished ancestor
                    top[common] = top[np.uint32(top[common])]
                    common = np.uint32(top[common])
                counts[common] -= weight[row]
            latest[row] = j
        counts[j] += entries
        if parent[j] >= 0:
            top[j] = parent[j]
            counts[parent[j]] += counts[j] - weight[j]
