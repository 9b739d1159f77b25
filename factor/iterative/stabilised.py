"""Bi-CGSTAB (van der Vorst 1992), for systems that need not be symmetric."""

import numpy as np
from numpy.typing import ArrayLike

from factor.iterative.monitor import (
    MAX_ROUNDS,
    RULE,
    TOLERANCE,
    Callback,
    Monitor,
    Operator,
    Rule,
    Solution,
    solver,
)
from ordering.kernel import Array, kernel


@solver
def bicgstab(
    matrix: Operator,
    b: ArrayLike,
    preconditioner: Operator | None = None,
    *,
    start: ArrayLike | None = None,
    rule: Rule = RULE,
    tolerance: float = TOLERANCE,
    max_rounds: int = MAX_ROUNDS,
    callback: Callback | None = None,
) -> Solution:
    """Solve a square system, which need not be symmetric, by Bi-CGSTAB.

    This is the stabilised method of biconjugate gradients. An iteration takes two products with A.

    Parameters
    ----------
    matrix : sparse matrix, array_like or LinearOperator
        The matrix A.
    b : array_like
        The right-hand side.
    preconditioner : sparse matrix, array_like or LinearOperator, optional
        It multiplies by M^-1, an approximate inverse of A.
    {stopping}

    Examples
    --------
    >>> bicgstab([[4.0, 1.0], [2.0, 3.0]], [6.0, 8.0]).x.round(9).tolist()
    [1.0, 2.0]
    """
    monitor = Monitor(matrix, b, preconditioner, start, rule, tolerance, max_rounds, callback)
    while not monitor.status:
        if not _run(monitor):
            monitor.break_down()
    return monitor.solution()


def _run(monitor: Monitor) -> bool:
    """Iterate until a fresh start is needed. Returns whether any step could be taken."""
    residual = monitor.residual()
    shadow, direction = residual.copy(), residual.copy()
    change = np.empty(len(residual))
    rho, moved = float(shadow @ residual), False
    while not monitor.status:
        first = monitor.precondition(direction)
        along = monitor.multiply(first)
        if not abs(projection := float(shadow @ along)) > 0:
            break
        alpha = rho / projection
        _combine(residual, 1.0, residual, -alpha, along)
        second = monitor.precondition(residual)
        across = monitor.multiply(second)
        omega = float(across @ residual) / (float(across @ across) or 1)
        _combine(change, alpha, first, omega, second)
        monitor.x += change
        _combine(residual, 1.0, residual, -omega, across)
        monitor.record(change, residual=residual)
        earlier, rho, moved = rho, float(shadow @ residual), True
        if monitor.must_restart or omega == 0 or rho == 0:
            break
        _combine(direction, 1.0, direction, -omega, along)
        _combine(direction, 1.0, residual, (rho / earlier) * (alpha / omega), direction)
    return moved


@kernel
def _combine(into: Array, a: float, x: Array, b: float, y: Array) -> None:
    for i in range(len(into)):
        into[i] = a * x[i] + b * y[i]
