"""Preconditioned conjugate gradients."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh_tridiagonal

from factor.iterative.monitor import Monitor, Solution, as_product
from ordering.kernel import Array, kernel


def pcg(matrix: Any, b: ArrayLike, preconditioner: Any = None, **stopping: Any) -> Solution:
    """Solve a symmetric positive semidefinite system. A singular one must be consistent.

    >>> solution = pcg([[4.0, 2.0], [2.0, 3.0]], [8.0, 8.0])
    >>> solution.x.round(9).tolist(), solution.status, solution.rounds
    ([1.0, 2.0], 'converged', 2)
    """
    monitor = Monitor(matrix, b, preconditioner, **stopping)
    for _ in _rounds(monitor):
        pass
    return monitor.solution()


def largest_eigenvalue(matrix: Any, preconditioner: Any = None, rounds: int = 20) -> float:
    """An estimate, from below, of the largest eigenvalue of M^-1 A.

    CG's step lengths give the tridiagonal matrix of Lanczos's method.
    """
    n = np.shape(matrix)[0]
    b = as_product(matrix, n, "matrix")(np.random.default_rng(0).standard_normal(n))
    steps = list(islice(_rounds(Monitor(matrix, b, preconditioner)), rounds))
    if not steps:
        return 0.0
    alpha, beta = np.transpose(steps)
    diagonal = 1 / alpha + np.append(0, (beta / alpha)[:-1])
    return float(eigvalsh_tridiagonal(diagonal, (np.sqrt(abs(beta)) / alpha)[:-1])[-1])


def _rounds(monitor: Monitor) -> Iterator[tuple[float, float]]:
    """Yields each round's alpha and beta."""
    while not monitor.status:
        residual = monitor.residual()
        direction = monitor.precondition(residual).copy()
        rho = float(residual @ direction)
        while not monitor.status:
            product = monitor.multiply(direction)
            curvature = float(direction @ product)
            if not (curvature > 0 and rho > 0):
                monitor.break_down()
                return
            alpha = rho / curvature
            _advance(alpha, direction, product, monitor.x, residual)
            preconditioned = monitor.precondition(residual)
            monitor.record(direction, alpha, residual, preconditioned)
            earlier, rho = rho, float(residual @ preconditioned)
            yield alpha, rho / earlier
            if monitor.must_restart:
                break
            _turn(rho / earlier, preconditioned, direction)


@kernel
def _advance(alpha: float, direction: Array, product: Array, x: Array, residual: Array) -> None:
    for i in range(len(x)):
        x[i] += alpha * direction[i]
        residual[i] -= alpha * product[i]


@kernel
def _turn(beta: float, preconditioned: Array, direction: Array) -> None:
    for i in range(len(direction)):
        direction[i] = preconditioned[i] + beta * direction[i]
