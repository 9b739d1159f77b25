"""The sampled method: batches of PCG on simulated records, and no factor.

Every round has the same random signs, so the gradient is a smooth function of the parameters, and
each solve starts from the last one. The steps take the expected information, which the draws give
for nothing. The average information takes a solve for each parameter, and is computed once.
"""

import math
from functools import partial

import numpy as np
from scipy import linalg

from factor.iterative.batches import as_batch, batch_columns
from factor.iterative.many import Stopping
from factor.memory import require_memory
from factor.vectors import LANES
from mace.mixed.reml.batches import batches_for
from mace.mixed.reml.definite import made_definite
from mace.mixed.reml.draws import crossed_draws, least_batches, standard_draws
from mace.mixed.reml.floors import in_steps
from mace.mixed.reml.method import Slope
from mace.mixed.reml.problem import Problem, Residuals, Weighted, WorkingVariates
from ordering.kernel import Array
from ordering.threads import in_threads, threads_for_kernels

# Each bounds the root of an error's energy, e'Ce. A standard error of a parameter has the energy 2.
_FOR_DRAWS, _FOR_RANK, _FOR_INFORMATION = 0.1, 1e-4, 0.1
_RECORDS_WEIGHT = 4  # so that they are solved more accurately: their error is not averaged
_MOST_ITERATIONS, _MANY_ROWS = 5000, 50_000
_LEAST_INFORMATION = 1e-4  # in a parameter's own units: no direction is scaled up further


def sampling_memory(size: int, rows: int, samples: int, parameters: int) -> int:
    """The bytes for `size` equations, whose terms have so many `rows`.

    A solution is kept for each sample and two vectors for each parameter, beside the batches.
    """
    return size * (4 * samples + 8 * parameters) + 64 * LANES * (size + rows)


class Sampled:
    name = "sampled"
    # Lower ones slow PCG down. They are lowered only where they would shift the estimates.
    floors = in_steps(variance=1e-4, correlation=1e-3, steps=3)

    def __init__(self, problem: Problem, samples: int, seed: int) -> None:
        self._problem, self._seed = problem, seed
        count = max(-(-samples // LANES), least_batches(problem))
        self.samples, self._together = count * LANES, max(2, least_batches(problem))
        size, rows = problem.equations.size, sum(len(v.term.observed) for v in problem.terms)
        needed = sampling_memory(size, rows, self.samples, problem.parameters.count)
        fewer = "--samples" if count > least_batches(problem) else "records or parameters"
        require_memory(needed, "sampled REML", f"use fewer {fewer}")
        # PCG may overlook a few directions of nearly dependent fixed effects. That costs as many
        # degrees of freedom, which matter only in small data.
        self._strictness = float(np.clip(rows / _MANY_ROWS, 2 * _FOR_RANK / _FOR_DRAWS, 1))
        self._smallest = np.inf  # eigenvalue of the preconditioned equations
        self._solutions: list[Array | None] = [None] * count

    def visit(self, values: Array, gain: float = 0) -> None:
        self._visit(values, self._strictness * _FOR_DRAWS * np.clip(3 * np.sqrt(gain), 1, 30))

    def _visit(self, values: Array, tolerance: float) -> None:
        self._weighted = Weighted(self._problem, values)
        problem = self._weighted.problem
        self._units = problem.parameters.units(values)
        self._batches = batches_for(self._weighted)

        count, traces, self._expected = len(self._solutions), [], np.zeros(())
        with threads_for_kernels():
            for first in range(0, count, self._together):
                some = range(first, min(first + self._together, count))
                solved = in_threads(partial(self._solve_draws, tolerance=tolerance), some)
                own, expected = crossed_draws(problem, [w for w, _ in solved], skipped=not first)
                traces.append(own)
                self._expected = self._expected + expected * len(some) / count
                if self._smallest == np.inf:
                    self._smallest = solved[0][1]
        self._traces = np.hstack(traces)

    def _solve_draws(self, batch: int, tolerance: float) -> tuple[Residuals, float]:
        """The real records take the place of the very first draw."""
        weighted = self._weighted
        y = weighted.draws(standard_draws(self._problem, self._seed, batch))
        for drawn, observed in zip(y, weighted.observed * (batch == 0), strict=False):
            drawn[:, 0] = _RECORDS_WEIGHT * observed
        x, smallest = self._solve(y, self._batches.rhs(y), self._solutions[batch], tolerance)
        self._solutions[batch], residuals = x.astype(np.float32), self._batches.residuals(y, x)
        if batch == 0:
            self._residuals = residuals.each(lambda own: own[:, 0] / _RECORDS_WEIGHT)
        # An ill-conditioned coupling all but cancels the independent rows beside it.
        is_rough = tolerance > _FOR_RANK and not self._problem.equations.ill_conditioned
        kind = np.float32 if is_rough else float
        return residuals.each(lambda own: own.astype(kind)), smallest

    def _solve(
        self, y: list[Array], b: Array, start: Array | None, tolerance: float
    ) -> tuple[Array, float]:
        """A short run would miss the slowest errors. The first, long one has found them."""
        stopping = Stopping("estimated-error", tolerance, _MOST_ITERATIONS, "auto", self._smallest)
        return self._batches.solve(y, b, start, stopping)

    def slope(self) -> Slope:
        squares = self._weighted.squares(self._residuals)
        # The inverse of an information from few pairs is too large. This step is best on average.
        pairs = math.comb(min(self.samples, LANES * self._together) - 1, 2)
        damping = (1 - len(squares) / pairs) ** -2
        return Slope(self._traces.mean(axis=1) - squares, damping * self._expected)

    def precision(self) -> tuple[Array, Array]:
        noise = self._traces - self._traces.mean(axis=1, keepdims=True)
        return self._average_information(), noise / np.sqrt((self.samples - 1) * (self.samples - 2))

    def _average_information(self) -> Array:
        """In directions T that have an information near 1, so that one tolerance suits them all.

        With the errors e and the residuals r of the solutions x, T'F'W(FT - Ex) - x'r is wrong only
        by e'Ce.
        """
        units, weighted = self._units, self._weighted
        root = linalg.cholesky(made_definite(self._expected, _LEAST_INFORMATION / units**2))
        directions = linalg.solve_triangular(root, np.eye(len(root)))
        variates, count = WorkingVariates(weighted, self._residuals), len(units)
        solutions, residuals = np.empty((2, self._batches.size, count), np.float32)
        information = np.empty((count, count))

        def solve(some: slice) -> None:
            y, n = variates.times(as_batch(directions[:, some])), some.stop - some.start
            b = self._batches.rhs(y)
            x, _ = self._solve(y, b, None, self._strictness * _FOR_INFORMATION)
            information[:, some] = variates.information(self._batches.residuals(y, x))[:, :n]
            self._batches.operator.apply(x, product := np.empty_like(x))
            solutions[:, some], residuals[:, some] = x[:, :n], (b - product)[:, :n]

        with threads_for_kernels():
            in_threads(solve, batch_columns(count))
        information = directions.T @ information - solutions.T @ residuals
        return root.T @ (information + information.T) @ root / 2

    def expected_information(self, values: Array) -> Array:
        self._visit(values, _FOR_RANK)
        return self._expected
