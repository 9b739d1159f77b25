"""The sampled method: batches of PCG on simulated records, and no factor.

Every round has the same random signs, so the gradient is a smooth function of the parameters, and
each solve starts from the last one. The steps take the expected information, which the draws give
for nothing. The average information takes a solve for each parameter, and is computed once.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from factor import iterative
from factor.iterative.batches import BatchOperator, as_batch, batch_columns
from factor.iterative.many import Stopping, solve_batch
from factor.memory import require_memory
from factor.threads import in_threads, threads_for_kernels
from factor.vectors import LANES
from mace.mixed.preconditioner import pedigree_preconditioner
from mace.mixed.reml.draws import crossed_draws, least_batches, standard_draws
from mace.mixed.reml.method import Slope, UnsolvedError
from mace.mixed.reml.parameters import Floors
from mace.mixed.reml.problem import Problem, Weighted, WorkingVariates
from ordering.kernel import Array

# Each bounds the root of an error's energy, e'Ce. A standard error of a parameter has the energy 2.
_FOR_RECORDS, _FOR_DRAWS, _FOR_RANK, _FOR_INFORMATION = 0.01, 0.05, 1e-4, 0.1
_MOST_ITERATIONS = 5000
_LEAST_INFORMATION = 1e-4  # in a parameter's own units: no direction is scaled up further


class Sampled:
    name = "sampled"
    # Beyond these, single precision and the preconditioner fail. They are well within the noise.
    floors = Floors(variance=1e-4, correlation=1e-3)

    def __init__(self, problem: Problem, samples: int, seed: int) -> None:
        self._problem, self._seed = problem, seed
        count = max(-(-samples // LANES), least_batches(problem))
        self.samples, self._together = count * LANES, max(2, least_batches(problem))
        size, rows = problem.equations.size, sum(len(v.term.observed) for v in problem.terms)
        kept = size * (4 * self.samples + 8 * problem.parameters.count)
        require_memory(kept + 64 * LANES * (size + rows), "sampled REML", "use fewer --samples")
        self._x: Array | None = None
        self._solutions: list[Array | None] = [None] * count

    def visit(self, values: Array, tolerance: float = _FOR_DRAWS) -> None:
        problem, equations = self._problem, self._problem.equations
        self._weighted, self._units = Weighted(problem, values), problem.parameters.units(values)
        *others, pedigree = self._weighted.terms[: len(equations.terms)]
        equations = replace(equations, others=tuple(others), pedigree=pedigree)
        self._operator = self._with_mixings(equations.operator)
        self._preconditioner = pedigree_preconditioner(equations)

        count, traces, self._expected = len(self._solutions), [], np.zeros(())
        with threads_for_kernels():
            for first in range(0, count, self._together):
                some = range(first, min(first + self._together, count))
                work: list[Callable[[], list[Array]]] = [
                    partial(self._solve_draws, batch, tolerance) for batch in some
                ]
                batches = in_threads(
                    lambda call: call(), work + [self._solve_records] * (not first)
                )
                own, expected = crossed_draws(problem, batches[: len(some)])
                traces.append(own)
                self._expected = self._expected + expected * len(some) / count
        self._traces = np.hstack(traces)

    def _with_mixings(self, operator: BatchOperator) -> BatchOperator:
        dense = [(each, term) for each, term in self._weighted if each.mixing is not None]

        def multiply(x: Array, product: Array) -> None:
            operator.apply(x, product)
            for each, term in dense:
                own = term.design.indices
                product[own] += each.mixed(term.precision @ x[own])

        return BatchOperator(operator.shape[0], multiply)

    def _solve_records(self) -> list[Array]:
        weighted = self._weighted
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", iterative.ConvergenceWarning)
            solution = iterative.pcg(
                self._operator,
                weighted.rhs(weighted.observed),
                self._preconditioner,
                start=self._x,
                rule="estimated-error",
                tolerance=_FOR_RECORDS,
                max_rounds=_MOST_ITERATIONS,
            )
        self._x = _checked(solution)
        self._residuals = weighted.weighted_residuals(weighted.observed, self._x)
        return self._residuals

    def _solve_draws(self, batch: int, tolerance: float) -> list[Array]:
        y = self._weighted.draws(standard_draws(self._problem, self._seed, batch))
        x = self._solve(self._weighted.rhs(y), self._solutions[batch], tolerance)
        self._solutions[batch] = x.astype(np.float32)
        kind = np.float32 if tolerance > _FOR_RANK else float
        return [each.astype(kind) for each in self._weighted.weighted_residuals(y, x)]

    def _solve(self, b: Array, start: Array | None, tolerance: float) -> Array:
        stopping = Stopping("estimated-error", tolerance, _MOST_ITERATIONS, "auto")
        operators = self._operator.apply, self._preconditioner.apply
        return _checked(solve_batch(*operators, b, start, stopping))

    def slope(self) -> Slope:
        squares = self._weighted.squares(self._residuals)
        return Slope(self._traces.mean(axis=1) - squares, self._expected)

    def precision(self) -> tuple[Array, Array]:
        noise = self._traces - self._traces.mean(axis=1, keepdims=True)
        return self._average_information(), noise / np.sqrt(self.samples * (self.samples - 1))

    def _average_information(self) -> Array:
        """In directions T that have an information near 1, so that one tolerance suits them all.

        With the errors e and the residuals r of the solutions x, T'F'W(FT - Ex) - x'r is wrong only
        by e'Ce.
        """
        units, weighted = self._units, self._weighted
        values, vectors = np.linalg.eigh(self._expected * np.outer(units, units))
        directions = units[:, None] * vectors / np.sqrt(np.maximum(values, _LEAST_INFORMATION))
        variates, count = WorkingVariates(weighted, self._residuals), len(units)
        solutions, residuals = np.empty((2, self._problem.equations.size, count), np.float32)
        information = np.empty((count, count))

        def solve(some: slice) -> None:
            y, n = variates.times(as_batch(directions[:, some])), some.stop - some.start
            x = self._solve(b := weighted.rhs(y), None, _FOR_INFORMATION)
            information[:, some] = directions.T @ variates.information(y, x)[:, :n]
            self._operator.apply(x, product := np.empty_like(x))
            solutions[:, some], residuals[:, some] = x[:, :n], (b - product)[:, :n]

        with threads_for_kernels():
            in_threads(solve, batch_columns(count))
        information -= solutions.T @ residuals
        back = np.linalg.inv(directions)
        return back.T @ (information + information.T) @ back / 2

    def expected_information(self, values: Array) -> Array:
        self.visit(values, _FOR_RANK)
        return self._expected


def _checked(solution: iterative.Solution) -> Array:
    if not solution.converged:
        raise UnsolvedError(f"PCG did not converge ({solution.status})")
    return solution.x
