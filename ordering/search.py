"""Trying several orderings of a graph's core, and keeping the one with the fewest flops.

Costs are counted, not timed, so that the choice is the same on every machine.
"""

import threading
from functools import partial

import numpy as np

from ordering.graph import Graph
from ordering.metis import require_metis
from ordering.minfill import MinimumFill, Step
from ordering.multisection import Multisection, by_metis, thinned
from ordering.peeling import Core
from ordering.small import MOST_VERTICES, small_tree
from ordering.threads import side_by_side
from ordering.tree import EliminationTree, tree_without_fill
from ordering.twins import Twins

_COSTLY = 5e10  # flops: about a second
# Flops for each edge of the core, above which a further ordering's likely gain exceeds its cost.
# A dissection also quickens every solve, so it need not repay itself in the first factor alone.
_WORTH_A_PASS, _WORTH_DISSECTING = 1e4, 6e3
_AN_ENTRY = 450  # flops that take as long as making room for an entry of L, and updating it
# A mesh of more edges and a higher mean degree will likely be dissected, so that begins at once.
_WORTH_A_CORE, _OF_A_PLANE = 50_000, 8
# Up to so many vertices, every release gives the same order. That decides which solution singular
# equations get, and small ones are checked against printed results.
_HAND_SIZED = 200
_WORTH_A_LOOK = 1000  # vertices, from which the given order is tried first
_HUB_DEGREE = 2  # of the tail's median vertex, over the core's


class _Search:
    best: EliminationTree

    def __init__(self, graph: Graph) -> None:
        self._twins = Twins(graph)
        self._core = Core(self._twins.graph, self._twins.weight)
        self.greedy, self.method = MinimumFill(self._core.graph, self._core.weight), "minfill"

    def begin(self, beside: Multisection | None = None) -> None:
        """The first pass of minimum fill. Another core may start on a dissection meanwhile."""
        if beside is None:
            self.best = self.greedy.likeliest()
            return
        ended = threading.Event()

        def first() -> None:
            try:
                self.best = self.greedy.likeliest()
            finally:
                ended.set()

        side_by_side(first, partial(beside.advance, ended.is_set))

    def settle_hubs(self, negligible: float = 0) -> None:
        """No pass is repeated to save flops that are `negligible` in any case."""
        while self.best.flops >= negligible and self.greedy.lessen_hubs(self.best):
            self.best = self.greedy.likeliest()

    def try_all_among_hubs(self, seed: int) -> None:
        """A separator is rare among hubs, and a quicker dissection finds it too."""
        greedy = self.greedy

        def dissect() -> EliminationTree:
            return Multisection(greedy, seed, greedy.without_leaves).tree()

        again = [greedy.likeliest] if greedy.lessen_hubs(self.best) else []
        self.take([*again, *greedy.others()], dissect)
        while greedy.lessen_hubs(self.best):
            self.take([greedy.likeliest, *greedy.others()], dissect)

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
        degree, tree = np.diff(self.greedy.graph.start), self.best
        tail = tree.permutation[np.cumsum(tree.weight) > tree.weight.sum() - tree.counts.max()]
        return bool(np.median(degree[tail]) > _HUB_DEGREE * np.median(degree))


def minfill(graph: Graph, seed: int) -> EliminationTree:
    search = _Search(graph)
    search.begin()
    search.settle_hubs()
    search.take(search.greedy.others())
    return search.tree()


def multisection(graph: Graph, seed: int) -> EliminationTree:
    """Where no separator helps, this is `minfill`."""
    require_metis()
    search = _Search(graph)
    search.begin()
    search.settle_hubs()
    greedy = search.greedy
    search.take(greedy.others())
    if len(greedy.graph.neighbours):
        for fringe in (greedy.without_leaves, thinned(greedy.start(), greedy.weight)):
            for tree in (
                *by_metis(greedy, fringe, seed),
                Multisection(greedy, seed, fringe).tree(),
            ):
                search.consider("multisection", tree)
    return search.tree()


def auto(graph: Graph, seed: int) -> tuple[str, EliminationTree]:
    """Those steps of `multisection` that can pay for themselves."""
    if _HAND_SIZED < graph.size <= MOST_VERTICES:
        return "minfill", small_tree(graph)
    if graph.size > _WORTH_A_LOOK and (tree := tree_without_fill(graph)):
        return "natural", tree
    search = _Search(graph)
    greedy, edges = search.greedy, len(search.greedy.graph.neighbours)
    is_solid = edges > _WORTH_A_CORE and greedy.graph.mean_degree > _OF_A_PLANE
    early = Multisection(greedy, seed) if is_solid and greedy.graph.has_even_degrees() else None
    search.begin(early)
    if edges and search.best.flops > _COSTLY and search.has_hubs():
        search.try_all_among_hubs(seed)
        return search.method, search.tree()
    search.settle_hubs(_WORTH_A_PASS * edges)
    flops = search.best.flops
    cost = flops + _AN_ENTRY * search.best.counts.sum()
    if edges and cost > min(_COSTLY, _WORTH_DISSECTING * edges) and not search.has_hubs():
        search.take([], early.tree_by_halves if early else Multisection(greedy, seed).tree)
        if search.best.flops > max(_COSTLY, flops / 2):  # no other score gains that much
            search.take(greedy.others())
    return search.method, search.tree()
