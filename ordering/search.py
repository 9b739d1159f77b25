"""Trying several orderings of a graph's core, and keeping the one with the fewest flops.

Costs are counted, not timed, so that the choice is the same on every machine.
"""

from collections.abc import Iterator

import numpy as np

from ordering.graph import Graph
from ordering.metis import has_metis, require_metis
from ordering.minfill import MinimumFill
from ordering.multisection import dissections, thin_fringe
from ordering.peeling import Core
from ordering.tree import EliminationTree
from ordering.twins import Twins

_COSTLY = 5e10  # flops: about a second
# Flops for each edge of the core, above which a further ordering's likely gain exceeds its cost.
_WORTH_A_PASS, _WORTH_METIS = 1e4, 3e4
_PROMISING = 1.15  # times the fewest flops so far; minimum fill inside the parts gains no more
_HUB_DEGREE = 2  # of the tail's median vertex, over the core's


class _Search:
    def __init__(self, graph: Graph, worth_a_pass: float = 0) -> None:
        self._twins = Twins(graph)
        self._core = core = Core(self._twins.graph, self._twins.weight)
        self.greedy = MinimumFill(
            core.graph, core.weight, worth_a_pass * len(core.graph.neighbours)
        )
        self.method, self.best = "minfill", self.greedy.first

    def tree(self) -> EliminationTree:
        return self._twins.restore(self._core.restore(self.best))

    def consider(self, method: str, tree: EliminationTree) -> None:
        if tree.flops < self.best.flops:
            self.method, self.best = method, tree

    def vary_the_score(self) -> None:
        for tree in self.greedy.others():
            self.consider("minfill", tree)

    def has_hubs(self) -> bool:
        """Whether the tail consists of much-used parents, and so was dense from the start."""
        degree, tree = np.diff(self.greedy.graph.start), self.greedy.first
        tail = tree.permutation[np.cumsum(tree.weight) > tree.weight.sum() - tree.counts.max()]
        return bool(np.median(degree[tail]) > _HUB_DEGREE * np.median(degree))


def minfill(graph: Graph, seed: int) -> EliminationTree:
    search = _Search(graph)
    search.vary_the_score()
    return search.tree()


def multisection(graph: Graph, seed: int) -> EliminationTree:
    """Where no separator helps, this is `minfill`."""
    require_metis()
    search = _Search(graph)
    search.vary_the_score()
    if len(search.greedy.graph.neighbours):
        for fringe in (search.greedy.without_leaves, thin_fringe(search.greedy)):
            for tree in dissections(search.greedy, fringe, seed):
                search.consider("multisection", tree)
    return search.tree()


def auto(graph: Graph, seed: int) -> tuple[str, EliminationTree]:
    """Those steps of `multisection` that can pay for themselves."""
    search = _Search(graph, _WORTH_A_PASS)
    greedy, flops = search.greedy, search.best.flops
    edges = len(greedy.graph.neighbours)
    if edges and flops > min(_COSTLY, _WORTH_METIS * edges) and has_metis():
        # Among hubs a separator is rare, and the quicker dissection finds it as well.
        if not search.has_hubs():
            _dissect(search, dissections(greedy, thin_fringe(greedy), seed), _PROMISING)
        elif flops > _COSTLY:
            _dissect(search, dissections(greedy, greedy.without_leaves, seed), promising=1)
    if search.best.flops > max(_COSTLY, flops / 2):  # no other score gains that much
        search.vary_the_score()
    return search.method, search.tree()


def _dissect(search: _Search, trees: Iterator[EliminationTree], promising: float) -> None:
    for tree in trees:
        search.consider("multisection", tree)
        if search.best.flops < _COSTLY or tree.flops > promising * search.best.flops:
            break
