"""Splitting methods: x <- x + M^-1 (b - Ax), for an M that is easy to solve with."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from factor.iterative.conjugate import largest_eigenvalue
from factor.iterative.monitor import Monitor, Solution
from factor.iterative.preconditioners import diagonal, stored_rows
from ordering.kernel import Array, kernel

_MARGIN = 0.9  # of the relaxation at which the iteration begins to diverge


def safe_relaxation(matrix: Any, preconditioner: Any) -> float:
    """The iteration converges below 2 / the largest eigenvalue of M^-1 A, and is best near it."""
    largest = largest_eigenvalue(matrix, preconditioner)
    return 2 * _MARGIN / largest if largest > 0 else 1.0


def splitting(
    matrix: Any, b: ArrayLike, preconditioner: Any, relaxation: float | None = None, **stopping: Any
) -> Solution:
    """x <- x + relaxation M^-1 (b - Ax).

    Without a relaxation, one that converges is estimated; that needs a symmetric A and M.
    """
    monitor = Monitor(matrix, b, preconditioner, **stopping)
    if relaxation is None:
        relaxation = safe_relaxation(matrix, preconditioner)
    _require_between(relaxation, 0, np.inf)
    _iterate(monitor, relaxation, momentum=0.0)
    return monitor.solution()


def second_order_jacobi(
    matrix: Any, b: ArrayLike, preconditioner: Any = None, relaxation: float = 0.8, **stopping: Any
) -> Solution:
    """Jacobi's step, plus `relaxation` times the step before it. M is the diagonal by default.

    It converges if the eigenvalues of M^-1 A are under 2 (1 + relaxation).
    """
    _require_between(relaxation, -1, 1)
    preconditioner = diagonal(matrix) if preconditioner is None else preconditioner
    monitor = Monitor(matrix, b, preconditioner, **stopping)
    _iterate(monitor, 1.0, momentum=relaxation)
    return monitor.solution()


def gauss_seidel(matrix: Any, b: ArrayLike, relaxation: float = 1.0, **stopping: Any) -> Solution:
    """Gauss-Seidel, or SOR with a relaxation other than 1. It needs the matrix's entries.

    Its preconditioned residual is that of the diagonal.
    """
    _require_between(relaxation, 0, 2)
    sweeps = Sweeps(matrix, relaxation)
    monitor = Monitor(matrix, b, diagonal(matrix), **stopping)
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
