"""Preconditioned conjugate gradients."""

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from factor.iterative.batches import WORTH_A_BATCH, as_batch, batch_columns, for_batches
from factor.iterative.criteria import PcgMonitor, PcgRule
from factor.iterative.many import BATCH_RULES, Precision, Stopping, solve_batch
from factor.iterative.monitor import (
    MAX_ROUNDS,
    RULE,
    TOLERANCE,
    Callback,
    Operator,
    Solution,
    as_product,
    solver,
    threads_for,
    warned_of,
)
from factor.iterative.sharing import WORTH_A_THREAD
from ordering.kernel import Array, kernel
from ordering.threads import in_parts, in_threads, threads_for_kernels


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
    precision: Precision = "auto",
) -> Solution:
    """Solve a symmetric positive semidefinite system by preconditioned conjugate gradients.

    A singular system must be consistent, which means that it has a solution.

    The rule may be any of `PCG_RULES`, which adds four to those of the other solvers. These four
    rest on the residual that the iteration itself keeps, so they count as met only while the true
    residual is at most twice that one.

    If b is a matrix, its columns are solved in *batches* of 32, which share each pass over A. Each
    batch gets a thread. This is several times as fast as one column after another. Every column
    must meet the rule, and the figures in the `Solution` are those of the worst column.

    Batches work with sparse and dense matrices, with `diagonal` and `block_diagonal`, and with the
    operators of `mace.Equations`. The columns go one by one if they are fewer than four, or if you
    give a callback, a rule on changes or by effect, `incomplete_cholesky`, or a `LinearOperator` of
    your own.

    Parameters
    ----------
    matrix : sparse matrix, array_like or LinearOperator
        The matrix A.
    b : array_like
        The right-hand side: a vector, or a matrix with a column for each.
    preconditioner : sparse matrix, array_like or LinearOperator, optional
        It multiplies by M^-1, an approximate inverse of A.
    effects : array_like, optional
        The first equation of each effect of the model, ascending from 0. The rules whose names end
        in "by-effect" measure each effect's equations apart, and take the largest value.
    precision : {"auto", "single", "double"}, default "auto"
        The precision in which a batch iterates. "auto" takes single for a tolerance of 1e-6 or more
        (1e-12 under "squared-residual", and 0.01 under "estimated-error"). The result is always
        checked in double precision, which takes over where single fails.
    {stopping}

    Examples
    --------
    >>> solution = pcg([[4.0, 2.0], [2.0, 3.0]], [8.0, 8.0])
    >>> solution.x.round(9).tolist(), solution.status, solution.rounds
    ([1.0, 2.0], 'converged', 2)
    """
    if precision not in (known := get_args(Precision)):
        raise ValueError(f"unknown precision '{precision}': choose from {', '.join(known)}")

    def solve(b: ArrayLike, start: ArrayLike | None) -> PcgMonitor:
        stopping = rule, tolerance, max_rounds, callback
        with threads_for(matrix, preconditioner):
            monitor = PcgMonitor(matrix, b, preconditioner, start, *stopping, effects=effects)
            run_pcg(monitor)
        return monitor

    if np.ndim(b) != 2:
        monitor = solve(b, start)
        return monitor.solution(monitor.lanczos.error())
    b, start = _columns(b, "b"), None if start is None else _columns(start, "start")
    if start is not None and start.shape != b.shape:
        raise ValueError(f"start has the shape {start.shape}, and b has {b.shape}")
    solve(np.zeros(len(b)), None)  # checks the other arguments, and has nothing to solve
    x, multiply, precondition = np.empty(b.shape), for_batches(matrix), for_batches(preconditioner)

    def one_column(k: int) -> Solution:
        monitor = solve(b[:, k], None if start is None else start[:, k])
        x[:, k] = monitor.x
        return replace(monitor.outcome(monitor.lanczos.error()), x=x)

    def one_batch(columns: slice) -> Solution:
        assert multiply and precondition
        given = as_batch(b[:, columns]), None if start is None else as_batch(start[:, columns])
        stopping = Stopping(rule, tolerance, max_rounds, precision)
        solution = solve_batch(multiply, precondition, *given, stopping)
        x[:, columns] = solution.x[:, : columns.stop - columns.start]
        return replace(solution, x=x)

    suits = rule in BATCH_RULES and not callback and b.shape[1] >= WORTH_A_BATCH
    if suits and multiply and precondition:
        with threads_for_kernels():
            parts = in_threads(one_batch, batch_columns(b.shape[1]))
    else:
        parts = [one_column(k) for k in range(b.shape[1])]
    return warned_of(_worst(x, parts), stacklevel=3)


def _columns(given: Any, name: str) -> Array:
    columns = given.toarray() if sparse.issparse(given) else np.asarray(given)
    if columns.dtype.kind not in "fiub" or not np.isfinite(columns).all():
        raise ValueError(f"{name} must hold finite real numbers")
    return columns


def _worst(x: Array, parts: list[Solution]) -> Solution:
    """A column that has stopped keeps its last value in the history."""
    history = np.zeros(max((part.rounds for part in parts), default=0))
    for part in parts:
        if part.rounds:
            padded = np.pad(part.history, (0, len(history) - part.rounds), mode="edge")
            history = np.maximum(history, padded)
    status = next((part.status for part in parts if not part.converged), "converged")
    residual = float(np.max([part.residual for part in parts], initial=0))
    error = float(np.fmax.reduce([np.nan, *(part.estimated_error for part in parts)]))
    return Solution(x, status, residual, history, error)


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
        The number of iterations to spend on the estimate.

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
    n, x = len(monitor.b), monitor.x
    product, preconditioned = np.empty(n), np.empty(n)  # new memory in each round would be slow
    while not monitor.status:
        residual = monitor.residual()
        direction = monitor.precondition(residual).copy()
        rho = float(residual @ direction)
        monitor.begin(residual, direction)
        while not monitor.status:
            product = monitor.multiply(direction, product)
            curvature = float(direction @ product)
            if not (curvature > 0 and rho > 0):
                monitor.break_down()
                return
            alpha = rho / curvature
            in_parts(partial(_advance, alpha, direction, product, x, residual), n, WORTH_A_THREAD)
            preconditioned = monitor.precondition(residual, preconditioned)
            earlier, rho = rho, float(residual @ preconditioned)
            monitor.lanczos.add(alpha, rho)
            monitor.record(direction, alpha, residual, preconditioned)
            if monitor.must_restart:
                break
            in_parts(partial(_turn, rho / earlier, preconditioned, direction), n, WORTH_A_THREAD)


@kernel
def _advance(
    alpha: float, direction: Array, product: Array, x: Array, residual: Array, part: slice
) -> None:
    for i in range(np.uint64(part.start), np.uint64(part.stop)):
        x[i] += alpha * direction[i]
        residual[i] -= alpha * product[i]


@kernel
def _turn(beta: float, preconditioned: Array, direction: Array, part: slice) -> None:
    for i in range(np.uint64(part.start), np.uint64(part.stop)):
        direction[i] = preconditioned[i] + beta * direction[i]
