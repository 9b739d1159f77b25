"""Choosing an ordering, and counting what its factor will cost."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ordering import search
from ordering.graph import Graph, Matrix, NetworkxGraph, as_graph
from ordering.kernel import Array
from ordering.metis import metis
from ordering.mmd import mmd
from ordering.quotient import amd
from ordering.tree import EliminationTree, elimination_tree

Method = Literal["auto", "natural", "mmd", "amd", "metis", "metis-tuned", "minfill", "multisection"]
_METHODS: dict[Method, Callable[[Graph, int], EliminationTree]] = {
    "natural": lambda graph, seed: elimination_tree(graph, np.arange(graph.size)),
    "mmd": lambda graph, seed: elimination_tree(graph, mmd(graph)),
    "amd": lambda graph, seed: elimination_tree(graph, amd(graph)),
    "metis": lambda graph, seed: elimination_tree(graph, metis(graph, seed)),
    "metis-tuned": lambda graph, seed: elimination_tree(graph, metis(graph, seed, tuned=True)),
    "minfill": search.minfill,
    "multisection": search.multisection,
}
Permutation = Sequence[int] | Array
METHODS: tuple[Method, ...] = ("auto", *_METHODS)


@dataclass(frozen=True, eq=False)
class Plan:
    """An order of the equations, and what the Cholesky factor L will cost in that order.

    Attributes
    ----------
    method : str
        The name of the ordering method. If you asked for "auto", it is the method that was chosen,
        and for a permutation of your own it is "given".
    permutation : numpy.ndarray
        The equations, counted from 0, in their new order. With `p = plan.permutation`, the matrix
        that gets factored is `matrix[p][:, p]`.
    factor_nonzeros : int
        The exact number of non-zeros in L, its diagonal included. It measures the factor's memory.
    flops : float
        The floating-point operations that the factorisation takes, which measure its time. They
        are counted as the sum, over the columns of L, of the squared number of non-zeros.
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
        The matrix. Only the positions of its entries matter, and one triangle of it is enough. A
        graph stands for the matrix with an equation for each node and an entry for each edge.
    method : str or array_like, default "auto"
        One of the names in `METHODS`, or a permutation of your own, to learn its cost. "auto"
        makes one pass of "minfill" (approximate minimum fill), and then takes some further steps of
        "multisection" while the factorisation is costly enough to repay them. If you will factor
        the same pattern very often, "multisection" may repay its time where "auto" stops early.
    seed : int, default 0
        The seed of the random choices in the methods that split the graph into parts. The
        same seed gives the same plan.

    Returns
    -------
    Plan
        The permutation and its cost, which `factor.cholesky` takes as its ordering.

    Raises
    ------
    ValueError
        If the matrix is not square, the method is unknown, or a permutation does not hold each
        equation once.
    ImportError
        If an ordering needs METIS, and the package pymetis is not installed.

    Examples
    --------
    One equation is linked to 99 others. If it comes first the factor fills completely, and if it
    comes last there is no fill.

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
        name, tree = _run(method, graph, seed)
        permutation = tree.permutation
    seconds = time.perf_counter() - began
    return Plan(name, permutation, int(tree.counts.sum()), tree.flops, seconds), tree


def _run(method: Any, graph: Graph, seed: int) -> tuple[str, EliminationTree]:
    return search.auto(graph, seed) if method == "auto" else (method, _METHODS[method](graph, seed))


def _checked_permutation(given: ArrayLike, n: int) -> Array:
    permutation = np.array(given)
    is_integer = permutation.dtype.kind in "iu" or n == 0
    if not (is_integer and permutation.shape == (n,) and (np.sort(permutation) == range(n)).all()):
        raise ValueError(f"a permutation of {n} equations holds each of 0 to {n - 1} once")
    return permutation.astype(np.int64)
