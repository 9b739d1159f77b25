"""Choosing between a factor and PCG, and running either."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from factor import Factor, InconsistentWarning, cholesky, iterative
from factor.memory import available_memory
from mace.errors import ConvergenceError
from mace.mixed.equations import MixedEquations
from mace.mixed.preconditioner import pedigree_preconditioner
from mace.options.solving import TOLERANCE, Engine, Ordering, Precision
from mace.phases import Phases
from ordering import order
from ordering.kernel import Array

Operators = tuple[LinearOperator, LinearOperator]  # the equations, and a preconditioner

INACCURATE = "its breeding values are not accurate"  # a status of an iteration
NEARLY_SINGULAR = (
    "the equations are nearly singular, so look for correlations near 1, and for variances of "
    "records or effects that lie many powers of ten apart"
)
_ADVICE = {"out of rounds": "raise --max-rounds", "stagnated": "raise --tolerance"}

# The largest relative residuals that count as a solution.
_DIRECT_RESIDUAL, _ITERATED_RESIDUAL = 1e-7, 1e-3
# A factor may leave this much, where the rounding of the product itself explains it.
_ROUNDED_RESIDUAL, _ROUNDING = 1e-5, 1e-14

# An equation in this many rows of the terms is a hub. The factor's dense tail holds about so many
# equations for each hub, and its cube sets the flops.
_HUB_ROWS = 8
_TAIL_PER_HUB = 1.9
# Costs in flops of a factorisation. Forming and ordering the matrix costs about as much as PCG, so
# the factor is chosen only while it takes a moment, and its exactness comes for nothing.
_ORDERING_FOR_EACH_ENTRY = 5e4
_NEGLIGIBLE = 2e10


class OutOfRoundsError(ConvergenceError):
    """The iteration had not failed yet."""


@dataclass(frozen=True)
class Solved:
    x: Array
    residual: float
    report: dict[str, Any]  # for run.json
    factor: Factor | None = None
    history: Array | None = None  # of an iteration: its stopping rule's value in each round


def relative_residual(matrix: Any, solution: Array, rhs: Array) -> float:
    return float(np.linalg.norm(rhs - matrix @ solution) / (np.linalg.norm(rhs) or 1))


def predicted_tail(equations: MixedEquations) -> float:
    size, terms = equations.size, equations.terms.values()
    rows = sum(np.bincount(term.design.indices, minlength=size) for term in equations.independent)
    coupled = sum(term.coupled_entries**0.5 for term in terms)
    return _TAIL_PER_HUB * np.count_nonzero(np.asarray(rows) >= _HUB_ROWS) + coupled


def prefers_direct(equations: MixedEquations) -> bool:
    """From counts alone: no matrix is formed or ordered."""
    tail, entries = predicted_tail(equations), equations.entries + equations.coupled_entries
    cost = tail**3 / 2 + _ORDERING_FOR_EACH_ENTRY * entries
    fits = 8 * tail**2 + 250 * entries < available_memory()
    return fits and cost < _NEGLIGIBLE


def solve_directly(
    equations: MixedEquations,
    phases: Phases,
    ordering: Ordering = "auto",
    engine: Engine = "auto",
    precision: Precision = "auto",
    seed: int = 0,
    wanted: sparse.sparray | None = None,
) -> Solved:
    """The factor's selected inverse will also hold the entries that `wanted` has."""
    with phases("building", "the matrix"):
        matrix = equations.matrix if wanted is None else _with_zeros(equations.matrix, wanted)
    with phases("ordering", f"{len(equations.rhs):,} equations"):
        plan = order(matrix, ordering, seed=seed)
    with phases(
        "factoring", f"({plan.factor_nonzeros:,} non-zeros, {plan.flops / 1e9:,.1f} Gflop)"
    ):
        factor = cholesky(matrix, plan, engine, precision)
    # The residual tells if the equations are inconsistent.
    with phases("solving"), warnings.catch_warnings(action="ignore", category=InconsistentWarning):
        x = factor.solve(equations.rhs)
        residual = relative_residual(matrix, x, equations.rhs)
    most = _DIRECT_RESIDUAL
    if _DIRECT_RESIDUAL < residual < _ROUNDED_RESIDUAL:  # as a variance near 0 makes huge entries
        most = _ROUNDING * np.linalg.norm(abs(matrix) @ abs(x)) / np.linalg.norm(equations.rhs)
    _require_solution("the factor", x, residual, most, NEARLY_SINGULAR)
    report = {
        "method": "direct",
        "engine": factor.engine,
        "ordering": plan.method,
        "precision": factor.precision,
        "factor_nonzeros": plan.factor_nonzeros,
        "flops": plan.flops,
        "rank": factor.rank if factor.precision == "double" else len(x),
    }
    return Solved(x, residual, report, factor)


def _with_zeros(matrix: sparse.csr_array, pattern: sparse.sparray) -> sparse.csr_array:
    """A sum of sparse matrices would drop them."""
    own, added = matrix.tocoo(), pattern.tocoo()
    places = tuple(np.hstack([own.coords, added.coords]))
    return sparse.csr_array((np.append(own.data, np.zeros(added.nnz)), places), shape=own.shape)


def _require_solution(solver: str, x: Array, residual: float, most: float, advice: str) -> None:
    if not (residual <= most and np.isfinite(x).all()):
        raise ConvergenceError(
            f"{solver} left a relative residual of {residual:.1e}, which is no solution, and "
            f"nothing was written: {advice}"
        )


def block_operators(equations: MixedEquations) -> Operators:
    return equations.operator, pedigree_preconditioner(equations)


def solve_by_pcg(
    equations: MixedEquations, phases: Phases, tolerance: float, max_rounds: int
) -> Solved:
    with phases("preconditioning", f"{equations.size:,} equations"):
        operator, preconditioner = block_operators(equations)
    return iterate(
        "pcg",
        partial(iterative.pcg, operator, equations.rhs, preconditioner),
        phases,
        "preconditioned-residual",
        tolerance,
        max_rounds,
    )


def iterate(
    method: str,
    solver: Callable[..., iterative.Solution],
    phases: Phases,
    rule: str,
    tolerance: float,
    max_rounds: int,
) -> Solved:
    """Run a solver with its progress shown. Raises `ConvergenceError` if it falls short."""

    def show(x: Array, value: float) -> None:
        phases.advance(np.log(np.clip(np.nan_to_num(value), tolerance, 1)) / np.log(tolerance))

    with (
        phases("iterating", f"by {method}"),
        warnings.catch_warnings(action="ignore", category=iterative.ConvergenceWarning),
    ):
        solution = solver(rule=rule, tolerance=tolerance, max_rounds=max_rounds, callback=show)
    # A nearly singular covariance, as REML gives on the boundary, has huge entries in its inverse.
    # Their rounding stays in every residual, even in that of a factor.
    is_stuck = solution.status == "stagnated" and tolerance == TOLERANCE
    if not (solution.converged or (is_stuck and solution.residual < _DIRECT_RESIDUAL)):
        advice = _ADVICE.get(solution.status, NEARLY_SINGULAR)
        if solution.status == "diverged" and method in ("icd", "gauss-seidel"):
            advice = "lower --relaxation, if you have set it"
        raise (OutOfRoundsError if solution.status == "out of rounds" else ConvergenceError)(
            f"{method} did not converge ({solution.status}) after {solution.rounds:,} rounds, at a "
            f"relative residual of {solution.residual:.1e}, and nothing was written: {advice}"
        )
    # A rule in the records' own units may be met long before the equations are.
    most = max(_ITERATED_RESIDUAL, tolerance**0.5)
    _require_solution(method, solution.x, solution.residual, most, "lower --tolerance")
    report = {"method": method, "rounds": solution.rounds, "rule": rule, "tolerance": tolerance}
    if np.isfinite(solution.estimated_error):
        report["estimated_error"] = solution.estimated_error
    return Solved(solution.x, solution.residual, report, history=solution.history)
