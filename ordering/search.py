"""Trying several orderings of a graph's core, and keeping the one with the fewest flops.

Costs are counted, not timed, so that the choice is the same on every machine.
"""

from functools import partial

import numpy as np

from ordering.graph import Graph
from ordering.metis import require_metis
from ordering.minfill import MinimumFill, Step
from ordering.multisection import by_metis, dissection, thin_fringe
from ordering.peeling import Core
from ordering.threads import side_by_side
from ordering.tree import EliminationTree, tree_without_fill
from ordering.twins import Twins

_COSTLY = 5e10  # flops: about a second
# Flops for each edge of the core, above which a further ordering's likely gain exceeds its cost.
_WORTH_A_PASS, _WORTH_DISSECTING = 1e4, 8.5e3
_AN_ENTRY = 450  # flops that take as long as making room for an entry of L, and updating it
_WORTH_A_LOOK = 1000  # vertices, from which the given order is tried first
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

    def take(self, steps: list[Step], dissecting: Step | None = None) -> None:
        """Further passes of minimum fill, and a dissection, all at once."""
        trees = side_by_side(*([dissecting] if dissecting else []), *steps)
        for tree in trees[len(trees) - len(steps) :]:
            self.consider("minfill", tree)
        if dissecting:
            self.consider("multisection", trees[0])

    def has_hubs(self) -> bool:
        """Whether the tail consists of much-used parents, and so was dense from the start."""
        degree, tree = np.diff(self.greedy.graph.start), self.greedy.first
        tail = tree.permutation[np.cumsum(tree.weight) > tree.weight.sum() - tree.counts.max()]
        return bool(np.median(degree[tail]) > _HUB_DEGREE * np.median(degree))


def minfill(graph: Graph, seed: int) -> EliminationTree:
    search = _Search(graph)
    search.take(search.greedy.others())
    return search.tree()


def multisection(graph: Graph, seed: int) -> EliminationTree:
    """Where no separator helps, this is `minfill`."""
    require_metis()
    search = _Search(graph)
    greedy = search.greedy
    search.take(greedy.others())
    if len(greedy.graph.neighbours):
        for fringe in (greedy.without_leaves, thin_fringe(greedy)):
            for tree in (*by_metis(greedy, fringe, seed), dissection(greedy, fringe, seed)):
                search.consider("multisection", tree)
    return search.tree()


def auto(graph: Graph, seed: int) -> tuple[str, EliminationTree]:
    """Those steps of `multisection` that can pay for themselves."""
    if graph.size > _WORTH_A_LOOK and (tree := tree_without_fill(graph)):
        return "natural", tree
    search = _Search(graph, _WORTH_A_PASS)
    greedy, flops = search.greedy, search.best.flops
    edges, cost = len(greedy.graph.neighbours), flops + _AN_ENTRY * search.best.counts.sum()
    if not (edges and cost > min(_COSTLY, _WORTH_DISSECTING * edges)):
        return search.method, search.tree()
    if not search.has_hubs():
        search.take([], partial(dissection, greedy, thin_fringe(greedy), seed))
        if search.best.flops > max(_COSTLY, flops / 2):  # no other score gains that much
            search.take(greedy.others())
    elif flops > _COSTLY:  # among hubs a separator is rare, and a quicker dissection finds it too
        search.take(greedy.others(), partial(dissection, greedy, greedy.without_leaves, seed))
    return search.method, search.tree()
