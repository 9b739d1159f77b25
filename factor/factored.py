"""Solving with a finished factor: substitution, refinement, and the check of dropped equations."""

import warnings
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from factor import rank
from factor.cholmod import Cholmod
from factor.errors import InconsistentWarning
from factor.refinement import refine
from factor.scaled import Scaled
from factor.supernodal.engine import Supernodal
from factor.supernodal.paths import solve_sparse
from factor.supernodal.triangular import BACKWARD, FORWARD
from ordering.graph import inverse_permutation
from ordering.kernel import Array

Arithmetic = Literal["rounded", "single", "double"]  # each falls back on the next
_INCONSISTENT, _INACCURATE = 1e-6, 1e-8  # relative residuals of a dependent equation


class Factored(NamedTuple):
    """A factor with its own matrix, as they stood when a call began.

    Updates reach the matrix only where it is used: in single precision, or if it is singular.
    """

    numeric: Supernodal | Cholmod
    scaled: Scaled
    arithmetic: Arithmetic

    @property
    def matrix(self) -> sparse.csr_array:
        return self.scaled.matrix

    @property
    def scale(self) -> Array:
        return self.scaled.scale

    @property
    def dependent(self) -> Array:
        return np.sort(self.numeric.permutation[self.numeric.dependent])

    def solve(self, b: Array) -> Array | None:
        """For the columns of b. None if refinement stalls."""
        scale = self.scaled.scale
        if self.arithmetic != "double":
            x = refine(self.matrix, b * scale[:, None], self.substitute)
            return None if x is None else x * scale[:, None]
        x = self.numeric.solve(b, scale)
        if self.numeric.n_dependent:
            _check_consistency(self, x / scale[:, None], b * scale[:, None])
        return x

    def substitute(self, columns: Array) -> Array:
        """The inverse of the scaled matrix times the columns, without any check."""
        return self.numeric.solve(np.ascontiguousarray(columns), np.ones(len(columns)))

    def solve_triangular(self, b: Any, permutation: Array, way: int) -> Any:
        """With the L of the matrix without its scales, in an order that has the factor's tree."""
        numeric = self.numeric
        own = inverse_permutation(permutation)[numeric.permutation]
        scale, kept = self.scale[numeric.permutation], 1.0 * ~numeric.dependent
        b = _rows(b, own, scale if way == FORWARD else np.ones(len(own)))
        if sparse.issparse(b):
            x = self._solve_sparse(b, way)
        elif way == FORWARD:
            x = numeric.forward(b) * kept[:, None]
        else:
            x = numeric.backward(b * kept[:, None])
        if numeric.n_dependent:
            _check_triangular(self, b, x, way)
        back = inverse_permutation(own)
        return _rows(x, back, np.ones(len(own)) if way == FORWARD else scale[back])

    def solve_sparse(self, b: sparse.csc_array) -> sparse.csc_array:
        order, scale = self.numeric.permutation, self.scale
        x = self._solve_sparse(_rows(b, order, scale[order]), FORWARD | BACKWARD)
        x = _rows(x, inverse_permutation(order), np.ones(len(order)))
        if self.numeric.n_dependent and x.shape[1]:
            b, dependent = sparse.diags_array(scale) @ b, self.dependent
            sizes = abs(b).max(axis=0).toarray() + np.finfo(float).tiny
            unmet = abs(b[dependent] - self.matrix[dependent] @ x).max(axis=0).toarray() / sizes
            worst = [int(unmet.argmax())]
            _check_consistency(self, x[:, worst].toarray(), b[:, worst].toarray())
        return _rows(x, np.arange(len(order)), scale)

    def _solve_sparse(self, b: sparse.csc_array, ways: int) -> sparse.csc_array:
        assert isinstance(self.numeric, Supernodal)
        return solve_sparse(self.numeric, b, ways)


def _rows(matrix: Any, order: Array, times: Array) -> Any:
    """diag(times) matrix[order]."""
    if not sparse.issparse(matrix):
        return matrix[order] * times[:, None]
    rows = inverse_permutation(order)[matrix.indices]
    moved = sparse.csc_array((matrix.data * times[rows], rows, matrix.indptr.copy()), matrix.shape)
    moved.eliminate_zeros()
    moved.sort_indices()
    return moved


def _check_triangular(factored: Factored, b: Any, x: Any, way: int) -> None:
    """A dependent column of L is zero. So b needs a zero there for L', and A's range for L."""
    numeric = factored.numeric
    if sparse.issparse(b):  # a random sum of the columns fails if one of them does
        weights = rank.probes(b.shape[1], 1)
        b, x = b @ weights, x @ weights
    residual, sizes = b, abs(b).max(axis=0)
    if way == FORWARD:  # Lx = Az, for z = L'^-1 x
        z = np.empty_like(x)
        z[numeric.permutation] = numeric.backward(x)
        residual, sizes = b - (factored.matrix @ z)[numeric.permutation], sizes + abs(z).max(axis=0)
    unmet = abs(residual[numeric.dependent])
    for k in np.flatnonzero((unmet > _INCONSISTENT * sizes).any(axis=1))[:1]:
        warnings.warn(
            f"the matrix is singular and its equation {numeric.permutation[numeric.dependent][k]} "
            "contradicts the others: the result solves only the equations that are not dependent. "
            "If the matrix is positive definite, give cholesky definite=True",
            InconsistentWarning,
            stacklevel=5,
        )


def _check_consistency(factored: Factored, x: Array, b: Array) -> None:
    """The other equations hold to rounding. The dependent ones hold only if they truly are so."""
    dependent = factored.dependent
    residual = abs(b[dependent] - factored.matrix[dependent] @ x)
    if not residual.any():
        return
    unmet = (residual > _INCONSISTENT * (abs(x).max(axis=0) + abs(b).max(axis=0))).any(axis=1)
    relative = residual / np.maximum(np.hypot.reduce(b, axis=0), np.finfo(float).tiny)
    if unmet.any():
        message = (
            f"the matrix is singular and equation {dependent[np.argmax(unmet)]} contradicts "
            "the others: the result is the generalised inverse times b, and no solution. If the "
            "matrix is positive definite, give cholesky definite=True"
        )
    elif relative.max() > _INACCURATE:
        message = (
            f"the matrix is nearly singular, and equation {dependent[relative.max(1).argmax()]} "
            f"was dropped as dependent, but holds only to {relative.max():.0e} of b: if the "
            "matrix is positive definite, give cholesky definite=True. Otherwise add a small "
            "number to the diagonal, or use factor.iterative.pcg"
        )
    else:
        return
    warnings.warn(message, InconsistentWarning, stacklevel=4)
