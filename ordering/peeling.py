"""Eliminating the vertices that any good ordering would take first, many at once.

An animal without offspring has only its parents as neighbours, and they are joined already. So it
is *simplicial*: it goes without fill. If it also has a herd, it joins that to its parents, which
is the least that any ordering can do. One pass removes all such vertices that are not neighbours.
Taken one by one, each would cost a scan of its sire's whole family.
"""

from typing import NamedTuple

import numpy as np

from ordering.graph import Graph
from ordering.kernel import Array, Integer, bare_kernel
from ordering.tree import EliminationTree

_MOST_NEIGHBOURS, _LARGE = 12, 500
_WORTH_A_PASS = 0.4  # the share of the vertices that it removes
_STAYS, _GOES, _BESIDE = range(3)


class _Layer(NamedTuple):
    graph: Graph
    weight: Array
    peeled: Array
    kept: Array


class Core:
    """`graph` is what the peeling leaves, fill included, and `weight` its vertices' equations."""

    def __init__(self, graph: Graph, weight: Array) -> None:
        self._layers: list[_Layer] = []
        # A large graph without large families has no long scan, and seldom much to peel.
        is_mesh = graph.size > _LARGE and graph.has_even_degrees()
        while len(graph.neighbours) and not is_mesh:
            n = graph.size
            dense, state = np.zeros(n, dtype=bool), np.full(n, _STAYS, dtype=np.int8)
            dense[graph.dense_rows()] = True
            joined, mark = np.empty(n, dtype=np.int32), np.full(n, -1, dtype=np.int32)
            room = _choose(*graph, weight, dense, joined, mark, state)
            peeled, kept = np.flatnonzero(state == _GOES), np.flatnonzero(state != _GOES)
            if len(peeled) < _WORTH_A_PASS * n:
                break
            self._layers.append(_Layer(graph, weight, peeled, kept))
            number = np.full(n, -1, dtype=np.int32)
            number[kept] = np.arange(len(kept))
            start = np.zeros(len(kept) + 1, dtype=np.int64)
            neighbours = np.empty(len(graph.neighbours) + room + 1, dtype=np.int32)
            _join(*graph, kept, number, np.full(len(kept), -1, np.int32), start, neighbours)
            graph, weight = Graph(start, neighbours[: start[-1]]), weight[kept]
        self.graph, self.weight = graph, weight

    def restore(self, tree: EliminationTree) -> EliminationTree:
        """The postordered tree of the whole graph, from one of the core."""
        for graph, weight, peeled, kept in reversed(self._layers):
            permutation = np.concatenate([peeled, kept[tree.permutation]])
            position = np.empty(graph.size, dtype=np.int32)
            position[permutation] = np.arange(graph.size, dtype=np.int32)
            parent, counts = np.empty((2, graph.size), dtype=np.int64)
            _attach(*graph, weight, peeled, position, parent, counts)
            parent[len(peeled) :] = np.where(tree.parent < 0, -1, tree.parent + len(peeled))
            counts[len(peeled) :] = tree.counts
            tree = EliminationTree(permutation, parent, counts, weight[permutation])
        return tree.postordered() if self._layers else tree


@bare_kernel
def _choose(
    start: Array,
    neighbours: Array,
    weight: Array,
    dense: Array,
    joined: Array,
    mark: Array,
    state: Array,
) -> int:
    """Mark the vertices that go, and return a bound on the entries that they add.

    Dense rows come last in any case, and are not counted as neighbours.
    """
    n, room = len(state), 0
    u: Integer
    v: Integer
    for v in range(n):
        joined[v] = 0 if start[v + 1] - start[v] <= _MOST_NEIGHBOURS else -1
    # `joined` counts the ordered pairs of a vertex's neighbours that are neighbours too.
    for u in range(n):
        if dense[u]:
            continue
        for at in range(np.uint64(start[u]), np.uint64(start[u + 1])):
            mark[np.uint32(neighbours[at])] = u
        for at in range(np.uint64(start[u]), np.uint64(start[u + 1])):
            v = np.uint32(neighbours[at])
            if joined[v] >= 0:
                pairs = 0
                for other in range(np.uint64(start[v]), np.uint64(start[v + 1])):
                    third = np.uint32(neighbours[other])
                    pairs += (mark[third] == u) & (not dense[third])
                joined[v] += pairs

    for with_fill in range(2):
        for v in range(n):
            if joined[v] < 0 or state[v] != _STAYS:
                continue
            degree = equations = 0
            for at in range(np.uint64(start[v]), np.uint64(start[v + 1])):
                u = np.uint32(neighbours[at])
                degree += not dense[u]
                equations += weight[u] * (not dense[u])
            slight = with_fill and joined[v] > 0 and equations <= 3 * weight[v]
            if slight or joined[v] == degree * (degree - 1):
                state[v] = _GOES
                room += (start[v + 1] - start[v]) ** 2
                for at in range(np.uint64(start[v]), np.uint64(start[v + 1])):
                    state[np.uint32(neighbours[at])] = _BESIDE
    return room


@bare_kernel
def _join(
    start: Array,
    neighbours: Array,
    kept: Array,
    number: Array,
    mark: Array,
    new_start: Array,
    new: Array,
) -> None:
    """A vertex keeps its neighbours that stay, and gains those of its neighbours that go."""
    end = np.uint64(0)
    first: Integer
    for i, v in enumerate(kept):
        mark[i] = i
        for at in range(np.uint64(start[v]), np.uint64(start[v + 1])):
            u = np.uint32(neighbours[at])
            first, last = at, at + np.uint64(1)
            if number[u] < 0:
                first, last = np.uint64(start[u]), np.uint64(start[u + 1])
            for reached in range(first, last):
                new[end] = j = np.uint32(number[np.uint32(neighbours[reached])])
                end += np.uint64(mark[j] != i)
                mark[j] = i
        new_start[i + 1] = end


@bare_kernel
def _attach(
    start: Array,
    neighbours: Array,
    weight: Array,
    peeled: Array,
    position: Array,
    parent: Array,
    counts: Array,
) -> None:
    """A peeled vertex's column holds just its neighbours. The first of them is its parent."""
    n = len(position)
    for j, v in enumerate(peeled):
        first, count = n, weight[v]
        for at in range(np.uint64(start[v]), np.uint64(start[v + 1])):
            u = np.uint32(neighbours[at])
            first, count = min(first, position[u]), count + weight[u]
        parent[j], counts[j] = first if first < n else -1, count
