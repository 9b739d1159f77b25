"""The adjacency graph of a symmetric pattern: what every ordering starts from."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ordering.kernel import Array, kernel

Matrix = sparse.sparray | sparse.spmatrix | Array | Sequence[Sequence[float]]


class NetworkxGraph(Protocol):
    """Described here, as networkx is slow to import."""

    @property
    def adj(self) -> Any: ...


class Graph(NamedTuple):
    """Vertex v has the ascending `neighbours[start[v]:start[v + 1]]`, itself not among them."""

    start: Array  # int64
    neighbours: Array  # int32

    @property
    def size(self) -> int:
        return len(self.start) - 1

    @property
    def mean_degree(self) -> float:
        return len(self.neighbours) / max(1, self.size)


def as_graph(matrix: Any) -> Graph:
    """The graph of A + A'. A stored zero is an edge, so that its value may change later."""
    if isinstance(matrix, Graph):
        return matrix
    pattern = _pattern(matrix)
    graph = _without_diagonal(pattern)
    return graph if _is_symmetric(*graph) else _without_diagonal(pattern + pattern.T)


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


def _without_diagonal(pattern: sparse.csr_array) -> Graph:
    start = pattern.indptr.astype(np.int64)
    neighbours = pattern.indices.astype(np.int32)
    _drop_loops(start, neighbours)
    return Graph(start, neighbours[: start[-1]])


@kernel
def _drop_loops(start: Array, neighbours: Array) -> None:
    read = kept = 0
    for v in range(len(start) - 1):
        while read < start[v + 1]:
            neighbours[kept] = neighbours[read]
            kept += neighbours[read] != v
            read += 1
        start[v + 1] = kept


@kernel
def _is_symmetric(start: Array, neighbours: Array) -> bool:
    # Going down the rows meets the entries of a column in the order of its mirror row.
    mirror = start.copy()
    for v in range(len(start) - 1):
        for at in range(start[v], start[v + 1]):
            u = neighbours[at]
            if mirror[u] == start[u + 1] or neighbours[mirror[u]] != v:
                return False
            mirror[u] += 1
    return True


def inverse_permutation(permutation: Array) -> Array:
    """`position[v]` is where the permutation puts v."""
    position = np.empty_like(permutation)
    position[permutation] = np.arange(len(permutation))
    return position
