"""A closer preconditioner from a rough one, by a fixed number of Chebyshev's steps.

The result is a polynomial in M^-1 A times M^-1. So it is symmetric and the same in every round, as
conjugate gradients need, which steps of PCG itself would not be.
"""

import numpy as np

from factor.iterative.batches import BatchOperator, KernelOperator, rows_like
from factor.iterative.criteria import Lanczos
from factor.vectors import row, set_row
from ordering.kernel import Array, bare_kernel

_ROUNDS, _MARGIN = 10, 1.1  # for the largest eigenvalue, which they approach from below
_SOLVED = 1e-20  # of r'M^-1 r


def chebyshev(
    matrix: BatchOperator, preconditioner: BatchOperator, for_vectors: int, for_batches: int
) -> BatchOperator:
    """With so many steps. Each takes a product with M^-1, and each but the first one with A."""
    high = _MARGIN * _largest_eigenvalue(matrix, preconditioner)

    def apply(residual: Array, x: Array) -> None:
        """x' = x + a (x - the x before) + b M^-1 (residual - Ax)."""
        steps = for_vectors if x.ndim == 1 else for_batches
        low = high / (2 + 2.5 * steps)  # what lies below is left to the outer iteration
        middle, radius = (high + low) / 2, (high - low) / 2
        preconditioner.apply(residual, x)
        x /= middle
        change, left, step = x.copy(), rows_like(x), rows_like(x)
        rho = radius / middle
        for _ in range(steps - 1):
            matrix.apply(x, left)
            preconditioner.apply(np.subtract(residual, left, out=left), step)
            earlier, rho = rho, 1 / (2 * middle / radius - rho)
            _advance(rho * earlier, 2 * rho / radius, step, change, x)

    return BatchOperator(matrix.shape[0], apply)


def _largest_eigenvalue(matrix: KernelOperator, preconditioner: KernelOperator) -> float:
    """Of M^-1 A, from a start that is on the scale of the equations, and within their range."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[0])
    residual = matrix @ (np.sqrt(abs(preconditioner @ signs)) * signs)
    direction = preconditioner @ residual
    first = rho = float(residual @ direction)
    (lanczos := Lanczos()).restart(rho)
    for _ in range(_ROUNDS):
        along = matrix @ direction
        if not (rho > _SOLVED * first and (curvature := float(direction @ along)) > 0):
            break
        alpha = rho / curvature
        residual -= alpha * along
        preconditioned = preconditioner @ residual
        earlier, rho = rho, float(residual @ preconditioned)
        lanczos.add(alpha, rho)
        direction = preconditioned + rho / earlier * direction
    return max(lanczos.ritz_value(-1), 1.0) if rho != first else 1.0


@bare_kernel
def _advance(kept: float, share: float, step: Array, change: Array, x: Array) -> None:
    for i in range(len(x)):
        moved = row(change, i) * kept + row(step, i) * share
        set_row(change, i, moved)
        set_row(x, i, row(x, i) + moved)
