"""Minimum fill for the graphs of mixed model equations.

These graphs have no small separators. A sparse fringe of leaves hangs on a core whose factor is
dense, and the flops go as the cube of that dense tail. Three things keep the tail short, and
the ordering quick:

- Pivots go by approximate fill, not by degree: joining a clique that exists costs little.
- In the core, a set of twins is preferred by more than its size, as each one leaves the tail.
  The best exponent varies, so the core is ordered with several and the flops are counted.
- Heavily used sires end in the tail whatever is done, so the elimination does not look at them.
"""

from collections.abc import Iterator
from copy import deepcopy

from ordering.graph import Graph
from ordering.kernel import Array
from ordering.quotient import Elimination, dense_rows, highest_degrees
from ordering.tree import EliminationTree, elimination_tree

_LEAF_SCORE = 15
_SHARING = 1.5
_OTHER_CORE_SHARINGS = (2.0, 1.0)
_HUB_DEGREE = 12  # times the mean
_HUB_SHARE = 0.3  # of the tail; more hubs than this would lengthen it


def minfill(graph: Graph) -> Array:
    return min(minfill_candidates(graph), key=lambda tree: tree.flops).permutation


def minfill_candidates(graph: Graph) -> Iterator[EliminationTree]:
    """Orderings, the likeliest first. Each later one costs a pass over the core."""
    certain = len(dense_rows(graph))
    likely = highest_degrees(graph, 0)
    count = max(certain, len(highest_degrees(graph, _HUB_DEGREE * graph.mean_degree)))
    while True:
        leaves = Elimination(graph, hubs=likely[len(likely) - count :])
        leaves.run(_SHARING, _LEAF_SCORE)
        tree = _with_core(graph, leaves, _SHARING)
        tail = int(tree.counts.max())
        if count <= max(certain, _HUB_SHARE * tail):
            break
        count = max(certain, min(count // 2, int(_HUB_SHARE * tail / 2)))
    yield tree
    if not leaves.finished:
        for sharing in _OTHER_CORE_SHARINGS:
            yield _with_core(graph, leaves, sharing)


def _with_core(graph: Graph, leaves: Elimination, sharing: float) -> EliminationTree:
    elimination = deepcopy(leaves)
    elimination.run(sharing)
    return elimination_tree(graph, elimination.permutation())
