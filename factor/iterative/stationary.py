"""Splitting methods: x <- x + M^-1 (b - Ax), for an M that is easy to solve with."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from factor.iterative.conjugate import largest_eigenvalue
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
from factor.iterative.preconditioners import diagonal, stored_rows
from ordering.graph import Matrix
from ordering.kernel import Array, kernel

_MARGIN = 0.9  # of the relaxation at which the iteration begins to diverge


def safe_relaxation(matrix: Any, preconditioner: Any) -> float:
    """The iteration converges below 2 / the largest eigenvalue of M^-1 A, and is best near it."""
    largest = largest_eigenvalue(matrix, preconditioner)
    return 2 * _MARGIN / largest if largest > 0 else 1.0


@solver
def splitting(
    matrix: Operator,
    b: ArrayLike,
    preconditioner: Operator,
    relaxation: float | None = None,
    *,
    start: ArrayLike | None = None,
    rule: Rule = RULE,
    tolerance: float = TOLERANCE,
    max_rounds: int = MAX_ROUNDS,
    callback: Callback | None = None,
) -> Solution:
    """Solve by repeatedly adding a multiple of the preconditioned residual to x.

    Each iteration adds `relaxation` times M^-1 (b - Ax). With the diagonal of A as M, and a
    relaxation of 1, this is Jacobi's method.

    Parameters
    ----------
    matrix : sparse matrix, array_like or LinearOperator
        The matrix A.
    b : array_like
        The right-hand side.
    preconditioner : sparse matrix, array_like or LinearOperator
        It multiplies by M^-1, an approximate inverse of A.
    relaxation : float, optional
        The length of the step, above 0. By default a safe one is found with `largest_eigenvalue`,
        for which A and M must be symmetric.
    {stopping}

    Examples
    --------
    >>> splitting([[4.0, 2.0], [2.0, 3.0]], [8.0, 8.0], diagonal([4.0, 3.0])).x.round(6).tolist()
    [1.0, 2.0]
    """
    monitor = Monitor(matrix, b, preconditioner, start, rule, tolerance, max_rounds, callback)
    if relaxation is None:
        relaxation = safe_relaxation(matrix, preconditioner)
    _require_between(relaxation, 0, np.inf)
    _iterate(monitor, relaxation, momentum=0.0)
    return monitor.solution()


@solver
def second_order_jacobi(
    matrix: Operator,
    b: ArrayLike,
    preconditioner: Operator | None = None,
    relaxation: float = 0.8,
    *,
    start: ArrayLike | None = None,
    rule: Rule = RULE,
    tolerance: float = TOLERANCE,
    max_rounds: int = MAX_ROUNDS,
    callback: Callback | None = None,
) -> Solution:
    """Solve by Jacobi's step, plus a share of the step before it.

    Jacobi's step is M^-1 (b - Ax). The method converges if the eigenvalues of M^-1 A are under
    2 (1 + relaxation).

    Parameters
    ----------
    matrix : sparse matrix, array_like or LinearOperator
        The matrix A.
    b : array_like
        The right-hand side.
    preconditioner : sparse matrix, array_like or LinearOperator, optional
        It multiplies by M^-1, an approximate inverse of A. By default M is the diagonal of A.
    relaxation : float, default 0.8
        The share of the step before, between -1 and 1.
    {stopping}

    Examples
    --------
    >>> second_order_jacobi([[4.0, 2.0], [2.0, 3.0]], [8.0, 8.0]).x.round(6).tolist()
    [1.0, 2.0]
    """
    _require_between(relaxation, -1, 1)
    preconditioner = diagonal(matrix) if preconditioner is None else preconditioner
    monitor = Monitor(matrix, b, preconditioner, start, rule, tolerance, max_rounds, callback)
    _iterate(monitor, 1.0, momentum=relaxation)
    return monitor.solution()


@solver
def gauss_seidel(
    matrix: Matrix,
    b: ArrayLike,
    relaxation: float = 1.0,
    *,
    start: ArrayLike | None = None,
    rule: Rule = RULE,
    tolerance: float = TOLERANCE,
    max_rounds: int = MAX_ROUNDS,
    callback: Callback | None = None,
) -> Solution:
    """Solve by Gauss-Seidel, or by successive over-relaxation (SOR).

    An iteration goes through the equations in order, and solves each for its own unknown. There is
    no preconditioner, so the rule "preconditioned-residual" takes the diagonal of A as M.

    Parameters
    ----------
    matrix : sparse matrix or array_like
        The matrix A. An operator will not do, as the entries are needed.
    b : array_like
        The right-hand side.
    relaxation : float, default 1
        Each change is multiplied by this number, between 0 and 2. Gauss-Seidel has 1, and SOR more.
    {stopping}

    Examples
    --------
    >>> gauss_seidel([[4.0, 2.0], [2.0, 3.0]], [8.0, 8.0]).x.round(6).tolist()
    [1.0, 2.0]
    """
    _require_between(relaxation, 0, 2)
    sweeps = Sweeps(matrix, relaxation)
    monitor = Monitor(matrix, b, diagonal(matrix), start, rule, tolerance, max_rounds, callback)
    while not monitor.status:
        before = monitor.x.copy()
        sweeps(monitor.b, monitor.x)
        monitor.record(monitor.x - before)
    return monitor.solution()


class Sweeps:
    """A call makes one round of SOR, in place. An unknown with a zero diagonal stays as it is."""

    def __init__(self, matrix: Any, relaxation: float = 1.0) -> None:
        self._rows = stored_rows(matrix)
        self._step = relaxation * diagonal(self._rows).diagonal()

    def __call__(self, b: Array, x: Array) -> Array:
        _sweep(self._rows.indptr, self._rows.indices, self._rows.data, self._step, b, x)
        return x


def _iterate(monitor: Monitor, relaxation: float, momentum: float) -> None:
    preconditioned, change = monitor.precondition(monitor.residual()), np.zeros(len(monitor.b))
    while not monitor.status:
        change = relaxation * preconditioned + momentum * change
        monitor.x += change
        residual = monitor.residual()
        preconditioned = monitor.precondition(residual)
        monitor.record(change, 1.0, residual, preconditioned)


def _require_between(relaxation: float, low: float, high: float) -> None:
    if not low < relaxation < high:
        raise ValueError(f"the relaxation must lie between {low} and {high}, not {relaxation}")


@kernel
def _sweep(start: Array, columns: Array, values: Array, step: Array, b: Array, x: Array) -> None:
    for i in range(len(x)):
        residual = b[i]
        for at in range(start[i], start[i + 1]):
            residual -= values[at] * x[columns[at]]
        x[i] += step[i] * residual
