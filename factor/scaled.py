"""A caller's matrix, checked, copied, and scaled to a diagonal near 1."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from factor.errors import NotPositiveDefiniteError
from ordering.graph import Graph, as_graph
from ordering.kernel import Array


class Scaled(NamedTuple):
    """`matrix` is diag(scale) A diag(scale). The scales are powers of 2, so nothing is rounded."""

    matrix: sparse.csr_array
    scale: Array


def canonical(matrix: Any) -> sparse.csr_array:
    """A copy in double precision, with sorted rows and no duplicates."""
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"need a square matrix, not shape {matrix.shape}")
    if matrix.dtype.kind not in "fiub":
        raise ValueError(f"need a matrix of real numbers, not of {matrix.dtype}")
    rows = sparse.csr_array(matrix.T if getattr(matrix, "format", "") == "csc" else matrix)
    rows = rows.astype(np.float64, copy=True)
    rows.sum_duplicates()
    return rows


def scale_in_place(matrix: sparse.csr_array) -> Scaled:
    if not np.isfinite(matrix.data).all():
        at = np.flatnonzero(~np.isfinite(matrix.data))[0]
        row = np.searchsorted(matrix.indptr, at, side="right") - 1
        raise ValueError(
            f"entry ({row}, {matrix.indices[at]}) is {matrix.data[at]}: it must be finite"
        )
    diagonal = matrix.diagonal()
    if (diagonal < 0).any():
        raise NotPositiveDefiniteError(int(np.argmax(diagonal < 0)))
    scale = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))
    matrix.data *= scale[matrix.indices]
    matrix.data *= np.repeat(scale, np.diff(matrix.indptr))
    _require_symmetry(matrix)
    empty = np.flatnonzero(diagonal == 0)
    coupled = empty[abs(matrix[empty]).sum(axis=1) > 0]
    if coupled.size:
        raise NotPositiveDefiniteError(coupled[0])
    return Scaled(matrix, scale)


def _require_symmetry(matrix: sparse.csr_array) -> None:
    """Two products with one vector show what a transposed copy would, in a fraction of the time."""
    vector = np.random.default_rng(0).uniform(1, 2, matrix.shape[0])
    product = matrix @ vector
    wrong = abs(product - matrix.T @ vector) > 1e-9 * (1 + abs(product))
    if wrong.any():
        row = int(np.argmax(wrong))
        column = int(np.argmax(abs(matrix[[row]] - matrix[:, [row]].T).toarray()))
        raise ValueError(
            f"the matrix is not symmetric: entries ({row}, {column}) and ({column}, {row}) "
            "differ. From one triangle T, make T + T.T - diag(T)"
        )


class Pattern:
    """Where the first matrix stored its values, so that later values can take their places."""

    def __init__(self, given: Any, rows: sparse.csr_array) -> None:
        self.graph: Graph = as_graph(rows)
        self._shape = rows.shape
        self._stored: tuple[Array, Array] | None = None  # coordinates, if not those of `rows`
        self._rows = rows.indices, rows.indptr
        compressed = getattr(given, "format", "") in ("csr", "csc")
        if sparse.issparse(given) and not (compressed and given.has_canonical_format):
            self._stored = given.tocoo(copy=True).coords

    def with_values(self, new: Any) -> sparse.csr_array:
        """`new` is a matrix within the pattern, or a vector like the first matrix's `.data`."""
        if np.ndim(new) == 1:
            count = len(self._stored[0] if self._stored else self._rows[0])
            if len(new) != count:
                raise ValueError(f"the matrix stored {count:,} values, and {len(new):,} were given")
            if self._stored:
                return canonical(sparse.coo_array((new, self._stored), shape=self._shape))
            return canonical(sparse.csr_array((new, *self._rows), shape=self._shape))
        rows = canonical(new)
        if rows.shape != self._shape:
            raise ValueError(f"the factor is of shape {self._shape}, and the matrix {rows.shape}")
        if not all(map(np.array_equal, (rows.indices, rows.indptr), self._rows)):
            rows.eliminate_zeros()
            outside = (rows.astype(bool) > self.both_triangles()).tocoo()
            if outside.nnz:
                raise ValueError(
                    f"entry ({outside.row[0]}, {outside.col[0]}) is outside the pattern that was "
                    "factored: call cholesky() on the new matrix"
                )
        return rows

    def both_triangles(self) -> sparse.csr_array:
        """The symmetric pattern, with a full diagonal."""
        start, neighbours = self.graph
        edges = sparse.csr_array((np.ones(len(neighbours), bool), neighbours, start), self._shape)
        return edges + sparse.eye_array(self.graph.size, dtype=bool, format="csr")
