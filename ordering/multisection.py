"""Nested dissection between two eliminations by minimum fill (after Ashcraft and Liu, 1998).

Minimum fill sees only a vertex's neighbours, and so misses the few vertices that would cut a
population in two. Dissection finds such *separators*, but is slow and wasteful on the fringe. So
the fringe goes first, and what is left is dissected. The largest separators are then held back
while minimum fill orders the parts between them, in view of the separators on their borders.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ordering.dissection import Dissection
from ordering.kernel import Array, bare_kernel
from ordering.metis import metis
from ordering.minfill import SHARING, MinimumFill
from ordering.quotient import Elimination
from ordering.separators import SEPARATOR
from ordering.threads import side_by_side
from ordering.tree import EliminationTree

# Parts of 1/12 with the separators by minimum fill too, and of 1/64 with them level by level.
_CUTS = ((12, 1), (64, 7))
_FRINGE_DEGREES, _FRINGE_SHARE = (3, 6), 0.1


def thinned(elimination: Elimination, weight: Array) -> Elimination:
    """Only the lowest degrees go. Any more would use up the animals that link two families."""
    size, unit = len(elimination.live), float(np.median(weight))
    for degree in _FRINGE_DEGREES:
        if len(elimination.live) > (1 - _FRINGE_SHARE) * size:
            elimination.run(sharing=0.0, score_limit=degree * unit)
    return elimination


class Multisection:
    """Around our own separators of what a fringe has left, by default a thin one."""

    def __init__(self, greedy: MinimumFill, seed: int, fringe: Elimination | None = None) -> None:
        self._greedy, self._hubs, self._seed, self._fringe = greedy, greedy.hubs, seed, fringe
        self._dissection: Dissection | None = None

    def advance(self, until: Callable[[], bool]) -> None:
        """Make a start, on a core that would otherwise be idle."""
        if not until():
            dissection = self._begun()[1]
            while dissection.waiting and not until():
                dissection.cut_next()

    def tree(self) -> EliminationTree:
        fringe, dissection = self._begun()
        dissection.finish()
        return _around(self._greedy, fringe, fringe.live, dissection.share, *_CUTS[-1])

    def tree_by_halves(self) -> EliminationTree:
        """A thread orders each side of the first separator. That ends dense in a mesh."""
        fringe, dissection = self._begun()
        dissection.finish()
        live, stages = fringe.live, _stages(dissection.share, *_CUTS[-1])

        def order(half: int) -> Array:
            held = np.where(dissection.half == half, stages, stages.max(initial=0) + 1)
            elimination = _in_stages(fringe, live, held, int(stages.max(initial=0)))
            return elimination.permutation(elimination.live)

        one, other = side_by_side(partial(order, 0), partial(order, 1))
        part = np.full(len(one), -1)  # in the fringe
        part[live], part[self._hubs] = dissection.half, SEPARATOR
        part = part[fringe.leaders()]
        pieces = one[part[one] <= 0], other[part[other] == 1], one[part[one] == SEPARATOR]
        return self._greedy.tree(np.concatenate(pieces))

    def _begun(self) -> tuple[Elimination, Dissection]:
        graph, weight = self._greedy.graph, self._greedy.weight
        if self._fringe is None:
            self._fringe = thinned(Elimination(graph, self._hubs, weight), weight)
        if self._dissection is None:
            self._dissection = Dissection(*self._fringe.remainder(), _CUTS[-1][0], self._seed)
        return self._fringe, self._dissection


def by_metis(greedy: MinimumFill, fringe: Elimination, seed: int) -> Iterator[EliminationTree]:
    """METIS's own order of what the `fringe` has left, and then those around its separators."""
    graph, weight = fringe.remainder()
    if len(graph.neighbours) == 0:
        return
    yield (tree := greedy.tree(fringe.permutation(fringe.live[metis(graph, seed, weight=weight)])))
    share = np.zeros(len(tree.parent))
    share[fringe.live] = weight / weight.sum()
    share = share[tree.permutation]
    _add_to_ancestors(tree.parent, share)
    yield from side_by_side(
        *(partial(_around, greedy, fringe, tree.permutation, share, *cut) for cut in _CUTS)
    )


def _around(
    greedy: MinimumFill, fringe: Elimination, held: Array, share: Array, parts: int, n_stages: int
) -> EliminationTree:
    elimination = _in_stages(fringe, held, _stages(share, parts, n_stages), n_stages)
    return greedy.tree(elimination.permutation())


def _stages(share: Array, parts: int, n_stages: int) -> Array:
    """A vertex's share is that of the equations in its subtree.

    That is about 1/2^k in a separator of level k, where 0 is the first.
    """
    return np.ceil(np.log2(np.maximum(share * parts, 1))).clip(max=n_stages)


def _in_stages(fringe: Elimination, held: Array, stages: Array, last: int) -> Elimination:
    elimination = fringe.copy()
    elimination.hold_back(held, stages)
    for stage in range(last + 1):
        elimination.run(SHARING, stage=stage)
    return elimination


@bare_kernel
def _add_to_ancestors(parent: Array, values: Array) -> None:
    for v in range(len(parent)):
        if parent[v] >= 0:
            values[parent[v]] += values[v]
