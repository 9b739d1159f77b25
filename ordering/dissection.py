"""The first levels of a nested dissection, on every core.

METIS keeps to one core, and goes on down to the smallest parts. Minimum fill orders those better.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ordering.coarsening import Level
from ordering.graph import Graph
from ordering.kernel import Array, bare_kernel
from ordering.separators import SEPARATOR, bisect
from ordering.threads import side_by_side

_SMALLEST, _LIGHTEST = 150, 600  # vertices and equations of a part that is worth cutting
_TRIES, _WORTH_TRIES = 3, 1500  # separators that are tried, in a part of more vertices than this


class _Part(NamedTuple):
    vertices: Array
    graph: Graph
    weight: Array


class Dissection:
    """Parts are cut while they have more than one in so many `parts` of the equations.

    `share` has, for a vertex of a separator, the share of the equations in the part that it cuts,
    and 0 for any other. `half` has each vertex's side of the first separator. Neither depends on
    the order in which the parts are taken.
    """

    def __init__(self, graph: Graph, weight: Array, parts: int, seed: int) -> None:
        self.share, self._total = np.zeros(graph.size), weight.sum()
        self.half, self._parts, self._seed = np.zeros(graph.size, np.int8), parts, seed
        order = np.empty(graph.size, dtype=np.int64)
        _breadth_first(*graph, np.zeros(graph.size, dtype=bool), order)  # neighbours then lie close
        self.waiting = [_Part(order, graph.among(order), weight[order])] if graph.size else []

    def cut_next(self) -> None:
        self.waiting += self._cut(self.waiting.pop(0))

    def finish(self) -> None:
        while self.waiting:
            self.waiting.sort(key=lambda part: -len(part.graph.neighbours))
            halves = side_by_side(*(partial(self._cut, part) for part in self.waiting))
            self.waiting = [half for both in halves for half in both]

    def _cut(self, part: _Part) -> list[_Part]:
        ties = np.ones(len(part.graph.neighbours), dtype=np.int32)
        tries = _TRIES if len(part.vertices) > _WORTH_TRIES else 1
        side = bisect(Level(*part.graph, ties, part.weight, ties[:0]), self._seed, tries)
        self.share[part.vertices[side == SEPARATOR]] = part.weight.sum() / self._total
        if len(side) == len(self.half):
            self.half[part.vertices] = side
        sides = [np.flatnonzero(side == each) for each in (0, 1)]
        return [
            _Part(part.vertices[own], part.graph.among(own), part.weight[own])
            for own in sides
            if _SMALLEST < len(own) < len(side)
            and part.weight[own].sum() > max(self._total / self._parts, _LIGHTEST)
        ]


@bare_kernel
def _breadth_first(start: Array, neighbours: Array, seen: Array, order: Array) -> None:
    end = unseen = 0
    for k in range(len(order)):
        if k == end:
            while seen[unseen]:
                unseen += 1
            order[end], seen[unseen], end = unseen, True, end + 1
        for at in range(np.uint64(start[order[k]]), np.uint64(start[order[k] + 1])):
            u = np.uint32(neighbours[at])
            if not seen[u]:
                order[end], seen[u], end = u, True, end + 1
