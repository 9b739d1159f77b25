"""Minimum fill for the graphs of mixed model equations.

Most of these graphs have no small separators. A sparse fringe hangs on a core whose factor is
dense, and the flops go as the cube of that dense tail. Three things keep the tail short, and
the ordering quick:

- Pivots go by approximate fill, not by degree: joining a clique that exists costs little.
- In the core, a set of twins is preferred by more than its size, as each one leaves the tail.
  The best exponent varies, so the core is ordered with several and the flops are counted.
- Heavily used sires end in the tail whatever is done, so the elimination does not look at them.

Scoring the core by samples of its true fill would save a few percent of the flops, but takes longer
than it saves.
"""

import threading
from collections.abc import Callable
from functools import partial

from ordering.graph import Graph
from ordering.kernel import Array
from ordering.quotient import Elimination
from ordering.tree import EliminationTree, elimination_tree

Step = Callable[[], EliminationTree]  # it may run beside others
SHARING = 1.5
_OTHER_SHARINGS = (2.0, 1.0)
_LEAF_SCORE = 15
_HUB_DEGREE = 5  # times the mean
_HUB_SHARE = 0.3  # of the tail; more hubs than this would lengthen it


class MinimumFill:
    """It leaves the `hubs` to the end."""

    def __init__(self, graph: Graph, weight: Array) -> None:
        self.graph, self.weight = graph, weight
        self.hubs = graph.highest_degrees(min(graph.dense_degree, _HUB_DEGREE * graph.mean_degree))
        self._leaves: Elimination | None = None
        self._making_leaves = threading.Lock()

    def likeliest(self) -> EliminationTree:
        whole = self.start()
        whole.run(SHARING)
        return self.tree(whole.permutation())

    def lessen_hubs(self, tree: EliminationTree) -> bool:
        """Keep fewer hubs if they are too much of this ordering's tail, and say whether so."""
        certain = self.graph.dense_rows() if len(self.hubs) else self.hubs
        if len(self.hubs) == len(certain):
            return False
        share = self.weight[self.hubs].sum() / tree.counts.max(initial=1)
        if share <= _HUB_SHARE:
            return False
        fewer = max(len(certain), int(len(self.hubs) * _HUB_SHARE / share / 2))
        self.hubs, self._leaves = self.hubs[len(self.hubs) - fewer :], None
        return True

    def start(self) -> Elimination:
        return Elimination(self.graph, self.hubs, self.weight)

    @property
    def without_leaves(self) -> Elimination:
        """It has taken the fringe, where the pivots matter little. Go on only from copies of it."""
        with self._making_leaves:
            if self._leaves is None:
                leaves = self.start()
                leaves.run(SHARING, _LEAF_SCORE)
                self._leaves = leaves
            return self._leaves

    def others(self) -> list[Step]:
        """Each costs a pass over what the leaves have left."""

        def go_on(sharing: float) -> EliminationTree:
            elimination = self.without_leaves.copy()
            elimination.run(sharing)
            return self.tree(elimination.permutation())

        return [partial(go_on, sharing) for sharing in _OTHER_SHARINGS]

    def tree(self, permutation: Array) -> EliminationTree:
        return elimination_tree(self.graph, permutation, self.weight)
