"""The adjacency graph of a symmetric pattern: what every ordering starts from."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ordering.kernel import Array, Integer, bare_kernel, inlined, prefetch

Matrix = sparse.sparray | sparse.spmatrix | Array | Sequence[Sequence[float]]
_AHEAD = 8  # vertices
_EVEN = 1.2  # the mean square of the degrees, over the square of their mean


class NetworkxGraph(Protocol):
    """Described here, as networkx is slow to import."""

    @property
    def adj(self) -> Any: ...


class Graph(NamedTuple):
    """Vertex v has the `neighbours[start[v]:start[v + 1]]`, itself not among them.

    They ascend in the graph of a matrix.
    """

    start: Array  # int64
    neighbours: Array  # int32

    @property
    def size(self) -> int:
        return len(self.start) - 1

    @property
    def mean_degree(self) -> float:
        return len(self.neighbours) / max(1, self.size)

    @property
    def dense_degree(self) -> float:
        """Above it, AMD's own rule puts a vertex last, such as a mean."""
        return float(max(16, 10 * self.size**0.5))

    def has_even_degrees(self) -> bool:
        """As a mesh has, and no pedigree with much-used parents."""
        return _sum_squared_degrees(self.start) <= _EVEN * self.size * self.mean_degree**2

    def highest_degrees(self, above: float) -> Array:
        """The vertices whose degree is above a bound, by ascending degree."""
        degree = self.start[1:] - self.start[:-1]
        high = (degree > above).nonzero()[0]
        return high[degree[high].argsort(kind="stable")]

    def dense_rows(self) -> Array:
        return self.highest_degrees(self.dense_degree)

    def among(self, vertices: Array) -> "Graph":
        """The subgraph of these vertices, which it numbers in their order."""
        number = np.full(self.size, -1, dtype=np.int32)
        number[vertices] = np.arange(len(vertices))
        start = np.zeros(len(vertices) + 1, dtype=np.int64)
        neighbours = np.empty(len(self.neighbours) + 1, dtype=np.int32)
        _restrict(*self, vertices, number, start, neighbours)
        return Graph(start, neighbours[: start[-1]])


def as_graph(matrix: Any) -> Graph:
    """The graph of A + A'. A stored zero is an edge, so that its value may change later."""
    if isinstance(matrix, Graph):
        return matrix
    pattern = _pattern(matrix)
    if not is_symmetric(pattern.indptr, pattern.indices):
        pattern = pattern + pattern.T
    return without_diagonal(pattern.indptr, pattern.indices)


def _pattern(matrix: Any) -> sparse.csr_array:
    networkx = sys.modules.get("networkx")  # whoever holds a graph has imported it
    if networkx is not None and isinstance(matrix, networkx.Graph):
        if len(matrix) == 0:
            return sparse.csr_array((0, 0), dtype=bool)
        matrix = networkx.to_scipy_sparse_array(matrix, weight=None)
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"need a square matrix or a networkx graph, not shape {shape}")
    if shape[0] >= 2**31:
        raise ValueError(f"{shape[0]:,} equations are past the limit of {2**31 - 1:,}")
    rows = sparse.csr_array(matrix.T if getattr(matrix, "format", "") == "csc" else matrix)
    stored = np.ones(rows.nnz, dtype=bool)
    pattern = sparse.csr_array((stored, rows.indices[: rows.nnz], rows.indptr), shape=shape)
    if not pattern.has_canonical_format:
        pattern = pattern.copy()  # the indices are still the caller's
        pattern.sum_duplicates()
    return pattern


def without_diagonal(row_start: Array, columns: Array) -> Graph:
    """The graph of a symmetric pattern in compressed rows."""
    start, neighbours = np.zeros(len(row_start), np.int64), np.empty(len(columns), np.int32)
    _drop_loops(row_start, columns, start, neighbours)
    return Graph(start, neighbours[: start[-1]])


def is_symmetric(row_start: Array, columns: Array) -> bool:
    """Of a pattern whose rows ascend."""
    return _has_mirrors(row_start, columns, row_start.copy())


@inlined
def fetch_ahead(start: Array, neighbours: Array, order: Array, k: Integer) -> None:
    """For a pass that has come to `order[k]`. Each step's address comes from the one before."""
    last = len(order) - 1
    prefetch(start, order[np.uint64(min(k + 2 * _AHEAD, last))])
    soon = np.uint64(order[np.uint64(min(k + _AHEAD, last))])
    prefetch(neighbours, start[soon])
    prefetch(neighbours, start[soon + np.uint64(1)] - 1)


@bare_kernel
def _sum_squared_degrees(start: Array) -> float:
    total = 0.0
    for v in range(len(start) - 1):
        total += float(start[v + 1] - start[v]) ** 2
    return total


@bare_kernel
def _drop_loops(row_start: Array, columns: Array, start: Array, neighbours: Array) -> None:
    kept = np.uint64(0)
    for v in range(len(start) - 1):
        for at in range(np.uint64(row_start[v]), np.uint64(row_start[v + 1])):
            neighbours[kept] = u = columns[at]
            kept += np.uint64(u != v)
        start[v + 1] = kept


@bare_kernel
def _restrict(
    start: Array, neighbours: Array, vertices: Array, number: Array, new_start: Array, new: Array
) -> None:
    kept = np.uint64(0)
    for i, v in enumerate(vertices):
        fetch_ahead(start, neighbours, vertices, i)
        for at in range(np.uint64(start[v]), np.uint64(start[v + 1])):
            new[kept] = u = number[np.uint32(neighbours[at])]
            kept += np.uint64(u >= 0)
        new_start[i + 1] = kept


@bare_kernel
def _has_mirrors(start: Array, columns: Array, mirror: Array) -> bool:
    # Going down the rows meets the entries of a column in the order of its mirror row.
    for v in range(len(start) - 1):
        for at in range(np.uint64(start[v]), np.uint64(start[v + 1])):
            u = np.uint32(columns[at])
            if mirror[u] == start[u + 1] or columns[np.uint64(mirror[u])] != v:
                return False
            mirror[u] += 1
    return True


def inverse_permutation(permutation: Array) -> Array:
    """`position[v]` is where the permutation puts v."""
    position = np.empty_like(permutation)
    position[permutation] = np.arange(len(permutation))
    return position
