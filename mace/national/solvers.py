"""The iterative solvers of `mace blup`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from factor import iterative
from factor.iterative.stationary import Sweeps, safe_relaxation
from mace.mixed.block_factor import BlockFactor
from mace.mixed.equations import MixedEquations
from mace.mixed.solving import (
    Operators,
    Solved,
    block_operators,
    iterate,
    relative_residual,
    solve_by_pcg,
)
from mace.national.condensed import Condensed, condense
from mace.national.ducrocq import DucrocqFactor, fits_ducrocq
from mace.national.forms import RegularForm
from mace.national.model import AnimalModel
from mace.phases import Phases
from ordering.kernel import Array
from ordering.threads import threads_for_kernels


def national_operators(model: AnimalModel, equations: MixedEquations) -> Operators:
    if not fits_ducrocq(model):
        return block_operators(equations)
    factor = DucrocqFactor(model, equations)
    return factor.operator, factor.preconditioner()


def solve_iteratively(
    model: AnimalModel,
    equations: MixedEquations,
    method: str,
    relaxation: float | None,
    phases: Phases,
    tolerance: float,
    max_rounds: int,
) -> Solved:
    if method == "pcg":
        with phases("preconditioning", f"{equations.size:,} equations"):
            condensed = condense(RegularForm(model, equations))
        if condensed:
            return _solve_condensed(condensed, equations, phases, tolerance, max_rounds)
        return solve_by_pcg(
            equations, phases, tolerance, max_rounds, partial(national_operators, model)
        )
    with phases("preconditioning", f"{equations.size:,} equations"):
        solver: Any
        if method == "gauss-seidel":
            relaxation = relaxation or 1.0
            solver = partial(iterative.gauss_seidel, equations.matrix, equations.rhs, relaxation)
        elif fits_ducrocq(model):
            factor = DucrocqFactor(model, equations)
            relaxation = relaxation or safe_relaxation(
                factor.operator, factor.preconditioner(with_further=False)
            )
            solver = partial(factor.iterate, relaxation)
        else:
            step, relaxation = _on_genetic_block(model, equations, relaxation)
            solver = partial(iterative.splitting, equations.operator, equations.rhs, step, 1.0)
    solved = iterate(method, solver, phases, "relative-change", tolerance, max_rounds)
    solved.report["relaxation"] = relaxation
    return solved


def _solve_condensed(
    condensed: Condensed,
    equations: MixedEquations,
    phases: Phases,
    tolerance: float,
    max_rounds: int,
) -> Solved:
    """The solution and its residual are those of the whole equations."""

    def solver(**stopping: Any) -> iterative.Solution:
        solution = iterative.pcg(*system, **stopping)
        x = condensed.complete(solution.x)
        if solution.converged or solution.status == "out of rounds":
            residual = relative_residual(equations.operator, x, equations.rhs)
            return replace(solution, x=x, residual=residual)
        # Absorbing subtracts, and with large regressors its rounding may lie above the tolerance.
        operator, preconditioner = block_operators(equations)
        start = x if solution.status == "stagnated" else None
        rest = iterative.pcg(operator, equations.rhs, preconditioner, start=start, **stopping)
        return replace(rest, history=np.append(solution.history, rest.history))

    with threads_for_kernels():
        with phases("preconditioning", "the genetic equations"):
            system = condensed.operator, condensed.rhs, condensed.preconditioner()
        return iterate("pcg", solver, phases, "preconditioned-residual", tolerance, max_rounds)


def _on_genetic_block(
    model: AnimalModel, equations: MixedEquations, relaxation: float | None
) -> tuple[LinearOperator, float]:
    """A Gauss-Seidel sweep on the other effects, and then the factor on the genetic ones."""
    n, shape = model.first_genetic, (equations.size, equations.size)
    factor, rows = BlockFactor(equations), equations.rows(np.arange(n))
    sweep = Sweeps(rows[:, :n])

    def genetic(residual: Array) -> Array:
        x = residual.ravel().copy()
        x[:n] = 0
        factor.solve_in_place(x)
        return x

    omega = relaxation or safe_relaxation(
        equations.operator, LinearOperator(shape, genetic, dtype=float)
    )

    def step(residual: Array) -> Array:
        others = sweep(residual[:n], np.zeros(n))
        x = omega * genetic(residual - rows.T @ others)
        x[:n] = others
        return x

    return LinearOperator(shape, step, dtype=float), omega
