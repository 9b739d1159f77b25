"""Choosing an ordering, and counting what its factor will cost."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ordering.graph import Graph, Matrix, NetworkxGraph, as_graph
from ordering.kernel import Array
from ordering.metis import has_metis, metis
from ordering.minfill import minfill, minfill_candidates
from ordering.mmd import mmd
from ordering.quotient import amd, dense_rows
from ordering.tree import EliminationTree, elimination_tree

Method = Literal["auto", "natural", "mmd", "amd", "metis", "metis-tuned", "minfill"]
_METHODS: dict[Method, Callable[[Graph, int], Array]] = {
    "natural": lambda graph, seed: np.arange(graph.size),
    "mmd": lambda graph, seed: mmd(graph),
    "amd": lambda graph, seed: amd(graph),
    "metis": metis,
    "metis-tuned": lambda graph, seed: metis(graph, seed, tuned=True),
    "minfill": lambda graph, seed: minfill(graph),
}
Permutation = Sequence[int] | Array
METHODS: tuple[Method, ...] = ("auto", *_METHODS)

# Flops for each entry of the matrix, above which a further ordering's likely gain exceeds its cost.
_WORTH_ANOTHER_CORE = 4e5
_WORTH_METIS = 3e4
_WORTH_METIS_WITH_HUBS = 1e6


@dataclass(frozen=True, eq=False)
class Plan:
    """An ordering, and what the factor L will cost under it.

    Attributes
    ----------
    method : str
        The ordering's name. Under "auto" it is the one that was chosen.
    permutation : numpy.ndarray
        With p for it, `matrix[p][:, p]` is what gets factored.
    factor_nonzeros : int
        The entries of L, its diagonal included.
    flops : float
        The sum of the squared column counts of L.
    seconds : float
        The time that the ordering took.
    """

    method: str
    permutation: Array
    factor_nonzeros: int
    flops: float
    seconds: float

    def __repr__(self) -> str:
        return (
            f"<Plan of {len(self.permutation):,} equations by {self.method}: "
            f"{self.factor_nonzeros:,} non-zeros, {self.flops:.3g} flops>"
        )


def order(
    matrix: Matrix | NetworkxGraph, method: Method | Permutation = "auto", *, seed: int = 0
) -> Plan:
    """Order a symmetric matrix so that its Cholesky factor stays sparse.

    Parameters
    ----------
    matrix : sparse matrix, array_like or networkx graph
        Only its pattern counts, and one triangle of it is enough.
    method : str or array_like, default "auto"
        One of `METHODS`, or a permutation of your own, to learn its cost.
    seed : int, default 0
        For METIS. The same seed gives the same plan.

    Returns
    -------
    Plan
        The permutation and its cost, which `factor.cholesky` takes as its ordering.

    Raises
    ------
    ValueError
        If the matrix is not square, the method is unknown, or the permutation is none.
    ImportError
        If METIS is asked for, and the package pymetis is not installed.

    Examples
    --------
    >>> import networkx
    >>> star = networkx.star_graph(99)
    >>> order(star, "natural").factor_nonzeros, order(star, "amd").factor_nonzeros
    (5050, 199)
    """
    return plan_and_tree(as_graph(matrix), method, seed)[0]


def plan_and_tree(graph: Graph, method: str | ArrayLike, seed: int) -> tuple[Plan, EliminationTree]:
    """The plan, with the postordered tree that a factorisation goes on from."""
    began = time.perf_counter()
    if not isinstance(method, str):
        name, permutation = "given", _checked_permutation(method, graph.size)
        tree = elimination_tree(graph, permutation)
    elif method not in METHODS:
        raise ValueError(f"unknown ordering '{method}': choose from {', '.join(METHODS)}")
    elif method == "natural" or len(graph.neighbours) == 0:
        name, permutation = "natural" if method == "auto" else method, np.arange(graph.size)
        tree = elimination_tree(graph, permutation)
    else:
        name, tree = _auto(graph, seed) if method == "auto" else _run(method, graph, seed)
        permutation = tree.permutation
    seconds = time.perf_counter() - began
    return Plan(name, permutation, int(tree.counts.sum()), tree.flops, seconds), tree


def _run(method: Any, graph: Graph, seed: int) -> tuple[str, EliminationTree]:
    return method, elimination_tree(graph, _METHODS[method](graph, seed))


def _auto(graph: Graph, seed: int) -> tuple[str, EliminationTree]:
    """Start with the quickest good ordering, and try another while it can pay for itself.

    Costs are counted, not timed, so that the choice is the same on every machine.
    """
    entries = len(graph.neighbours)
    candidates = minfill_candidates(graph)
    best = next(candidates)
    while best.flops > _WORTH_ANOTHER_CORE * entries and (tree := next(candidates, None)):
        best = min(best, tree, key=lambda tree: tree.flops)
    # Means and popular sires mark mixed model equations, where dissection seldom wins.
    worth_metis = _WORTH_METIS_WITH_HUBS if len(dense_rows(graph)) else _WORTH_METIS
    if best.flops > worth_metis * entries and has_metis():
        dissected = elimination_tree(graph, metis(graph, seed))
        if dissected.flops < best.flops:
            return "metis", dissected
    return "minfill", best


def _checked_permutation(given: ArrayLike, n: int) -> Array:
    permutation = np.array(given)
    is_integer = permutation.dtype.kind in "iu" or n == 0
    if not (is_integer and permutation.shape == (n,) and (np.sort(permutation) == range(n)).all()):
        raise ValueError(f"a permutation of {n} equations holds each of 0 to {n - 1} once")
    return permutation.astype(np.int64)
