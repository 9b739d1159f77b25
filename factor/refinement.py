"""Iterative refinement: a solution in double precision from a factor in single."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ordering.kernel import Array

_EPSILON = np.finfo(float).eps
_MOST_ROUNDS = 30


def refine(matrix: sparse.csr_array, b: Array, solve: Callable[[Array], Array]) -> Array | None:
    """Solve for the columns of b, or return None if that stalls short of double's accuracy.

    The rounds go on until rounding in the residual itself stops them. Every equation must then
    hold to within the rounding of its own terms, which is all that a double factor can promise.
    """
    x, residual = np.zeros_like(b), b
    unit = np.maximum(abs(b).max(axis=0), np.finfo(float).tiny)
    size = unit
    active = np.ones(b.shape[1], dtype=bool)
    for _ in range(_MOST_ROUNDS):
        # At unit size a residual neither overflows in single precision nor turns denormal.
        step = solve(residual[:, active] / size[active]) * size[active]
        if not np.isfinite(step).all():
            return None
        x[:, active] += step
        residual = b - matrix @ x
        before, size = size, abs(residual).max(axis=0)
        active &= (size < before / 2) & (size > _EPSILON * unit)
        if not active.any():
            break
    magnitudes = sparse.csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    terms = magnitudes @ abs(x) + abs(b)
    rounding = 4 * _EPSILON * np.sqrt(np.diff(matrix.indptr))[:, None] * terms
    return x if (abs(residual) <= rounding + 4 * _EPSILON * terms.max(axis=0)).all() else None
