"""Preconditioned conjugate gradients."""

import numpy as np
from numpy.typing import ArrayLike

from factor.iterative.criteria import PcgMonitor, PcgRule
from factor.iterative.monitor import (
    MAX_ROUNDS,
    RULE,
    TOLERANCE,
    Callback,
    Operator,
    Solution,
    as_product,
    solver,
)
from ordering.kernel import Array, kernel


@solver
def pcg(
    matrix: Operator,
    b: ArrayLike,
    preconditioner: Operator | None = None,
    *,
    start: ArrayLike | None = None,
    rule: PcgRule = RULE,
    tolerance: float = TOLERANCE,
    max_rounds: int = MAX_ROUNDS,
    callback: Callback | None = None,
    effects: ArrayLike = (0,),
) -> Solution:
    """Solve a symmetric positive semidefinite system by preconditioned conjugate gradients.

    A singular system must be consistent. The rule may be any of `PCG_RULES`.

    Parameters
    ----------
    matrix : sparse matrix, array_like or LinearOperator
        The matrix A.
    b : array_like
        The right-hand side.
    preconditioner : sparse matrix, array_like or LinearOperator, optional
        It multiplies by M^-1, an approximate inverse of A.
    effects : array_like, optional
        The first equation of each effect, for the rules that go by effect.
    {stopping}

    Examples
    --------
    >>> solution = pcg([[4.0, 2.0], [2.0, 3.0]], [8.0, 8.0])
    >>> solution.x.round(9).tolist(), solution.status, solution.rounds
    ([1.0, 2.0], 'converged', 2)
    """
    monitor = PcgMonitor(
        matrix, b, preconditioner, start, rule, tolerance, max_rounds, callback, effects=effects
    )
    run_pcg(monitor)
    return monitor.solution(monitor.lanczos.error())


def largest_eigenvalue(
    matrix: Operator, preconditioner: Operator | None = None, rounds: int = 20
) -> float:
    """Estimate the largest eigenvalue of M^-1 A, from the coefficients of conjugate gradients.

    Parameters
    ----------
    matrix : sparse matrix, array_like or LinearOperator
        The symmetric positive semidefinite matrix A.
    preconditioner : sparse matrix, array_like or LinearOperator, optional
        It multiplies by M^-1, an approximate inverse of A.
    rounds : int, default 20
        The iterations to spend.

    Returns
    -------
    float
        The estimate, which approaches the eigenvalue from below.

    Raises
    ------
    ValueError
        If the shapes disagree.

    Examples
    --------
    >>> round(largest_eigenvalue([[2.0, 1.0], [1.0, 2.0]]), 6)
    3.0
    """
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
