"""Preconditioned conjugate gradients."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from factor.iterative.criteria import PcgMonitor
from factor.iterative.monitor import Solution, as_product
from ordering.kernel import Array, kernel


def pcg(matrix: Any, b: ArrayLike, preconditioner: Any = None, **stopping: Any) -> Solution:
    """Solve a symmetric positive semidefinite system. A singular one must be consistent.

    The rule may be any of `PCG_RULES`. Those by effect take `effects`, the first equation of each.

    >>> solution = pcg([[4.0, 2.0], [2.0, 3.0]], [8.0, 8.0])
    >>> solution.x.round(9).tolist(), solution.status, solution.rounds
    ([1.0, 2.0], 'converged', 2)
    """
    monitor = PcgMonitor(matrix, b, preconditioner, **stopping)
    run_pcg(monitor)
    return monitor.solution(monitor.lanczos.error())


def largest_eigenvalue(matrix: Any, preconditioner: Any = None, rounds: int = 20) -> float:
    """An estimate, from below, of the largest eigenvalue of M^-1 A, from CG's coefficients."""
    n = np.shape(matrix)[0]
    b = as_product(matrix, n, "matrix")(np.random.default_rng(0).standard_normal(n))
    monitor = PcgMonitor(matrix, b, preconditioner, max_rounds=max(rounds, 1))
    run_pcg(monitor)
    return monitor.lanczos.ritz_value(-1) if rounds > 0 and monitor.x.any() else 0.0


def run_pcg(monitor: PcgMonitor) -> None:
    while not monitor.status:
        residual = monitor.residual()
        direction = monitor.precondition(residual).copy()
        rho = float(residual @ direction)
        monitor.begin(residual, direction)
        while not monitor.status:
            product = monitor.multiply(direction)
            curvature = float(direction @ product)
            if not (curvature > 0 and rho > 0):
                monitor.break_down()
                return
            alpha = rho / curvature
            _advance(alpha, direction, product, monitor.x, residual)
            preconditioned = monitor.precondition(residual)
            earlier, rho = rho, float(residual @ preconditioned)
            monitor.lanczos.add(alpha, rho)
            monitor.record(direction, alpha, residual, preconditioned)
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
