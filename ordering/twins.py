"""Merging the equations that have the same pattern, such as the traits of one animal.

A best ordering keeps such *twins* together, so one vertex can stand for them all. With t traits,
that leaves a graph with 1 / t^2 of the edges.
"""

import numpy as np

from ordering.graph import Graph
from ordering.kernel import Array, Integer, bare_kernel, inlined
from ordering.tree import EliminationTree

_WORTH_MERGING = 0.9  # the share of the vertices that is left


class Twins:
    """`graph` has a vertex for each set of twins, and `weight` counts its members."""

    def __init__(self, graph: Graph) -> None:
        n = graph.size
        self._set = np.empty(n, dtype=np.int64)
        table = np.full(2 ** (n.bit_length() + 1), -1, dtype=np.int32)
        first = np.empty(n, dtype=np.int64)
        count = _find_sets(*graph, table, np.empty(n, np.uint64), first, self._set)
        if count > _WORTH_MERGING * n:
            self.graph, self.weight = graph, np.ones(n, dtype=np.int32)
        else:
            self.graph = graph.among(first[:count])
            self.weight = np.bincount(self._set).astype(np.int32)

    def restore(self, tree: EliminationTree) -> EliminationTree:
        """The tree of all equations, in which the members of a set form a chain."""
        n = len(self._set)
        if self.graph.size == n:
            return tree
        permutation, parent, counts = np.empty((3, n), dtype=np.int64)
        free = np.empty(self.graph.size, dtype=np.int64)
        free[tree.permutation] = begin = np.cumsum(tree.weight) - tree.weight
        _expand(tree, begin, free, self._set, permutation, parent, counts)
        return EliminationTree(permutation, parent, counts, np.ones(n, dtype=np.int32))


@bare_kernel
def _find_sets(
    start: Array, neighbours: Array, table: Array, checksum: Array, first: Array, set_of: Array
) -> int:
    """Look each vertex up by a checksum of itself and its neighbours. Return the number of sets."""
    count, mask = 0, np.uint64(len(table) - 1)
    for v in range(len(set_of)):
        if v and _are_twins(start, neighbours, v - 1, v):  # the usual place of a twin
            set_of[v] = set_of[v - 1]
            continue
        total = _scrambled(np.int32(v))
        for at in range(np.uint64(start[v]), np.uint64(start[v + 1])):
            total += _scrambled(neighbours[at])
        slot = (total >> np.uint64(20)) & mask
        while table[slot] >= 0:
            found = table[slot]
            if checksum[found] == total and _are_twins(start, neighbours, first[found], v):
                break
            slot = (slot + np.uint64(1)) & mask
        if table[slot] < 0:
            table[slot], checksum[count], first[count] = count, total, v
            count += 1
        set_of[v] = table[slot]
    return count


@inlined
def _scrambled(vertex: Integer) -> Integer:
    spread = np.uint64(vertex + 1) * np.uint64(0x9E3779B97F4A7C15)
    return spread ^ (spread >> np.uint64(29))


@inlined
def _are_twins(start: Array, neighbours: Array, u: Integer, v: Integer) -> bool:
    """The two lists are equal once each vertex has been put into its own.

    With x put into an ascending list, entry k becomes max(list[k - 1], min(list[k], x)).
    """
    degree, one, other = start[u + 1] - start[u], np.uint64(start[u]), np.uint64(start[v])
    if degree != start[v + 1] - start[v]:
        return False
    before_u = before_v = -1
    for k in range(np.uint64(degree)):
        of_u, of_v = neighbours[one + k], neighbours[other + k]
        if max(before_u, min(of_u, u)) != max(before_v, min(of_v, v)):
            return False
        before_u, before_v = of_u, of_v
    return max(before_u, u) == max(before_v, v)


@bare_kernel
def _expand(
    tree: EliminationTree,
    begin: Array,
    free: Array,
    set_of: Array,
    permutation: Array,
    parent: Array,
    counts: Array,
) -> None:
    for v in range(len(set_of)):
        permutation[free[set_of[v]]] = v
        free[set_of[v]] += 1
    for j in range(len(begin)):
        for k in range(tree.weight[j]):
            parent[begin[j] + k], counts[begin[j] + k] = begin[j] + k + 1, tree.counts[j] - k
        above = tree.parent[j]
        parent[begin[j] + tree.weight[j] - 1] = begin[above] if above >= 0 else -1
