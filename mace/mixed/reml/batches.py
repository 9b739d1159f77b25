"""How the sampled method solves a batch of records and prior means, with or without a border."""

import numpy as np

from factor.iterative.batches import new_batch
from factor.iterative.many import BatchRun, Stopping
from factor.iterative.monitor import Solution
from mace.mixed.bordered import Bordered
from mace.mixed.preconditioner import pedigree_preconditioner
from mace.mixed.reml.method import UnsolvedError
from mace.mixed.reml.problem import Residuals, Weighted
from ordering.kernel import Array

# Of the tolerance. What GMRES leaves of the last solution's error biases the gradient, and with
# more the search would take that for a slope.
_SHARE_WITH_A_BORDER = 0.2


class Batches:
    def __init__(self, weighted: Weighted) -> None:
        self._weighted, equations = weighted, weighted.equations
        self.size, self.operator = equations.size, equations.operator
        self._preconditioner = pedigree_preconditioner(equations)

    def rhs(self, y: list[Array]) -> Array:
        return self._weighted.rhs(y)

    def solve(
        self, y: list[Array], b: Array, start: Array | None, stopping: Stopping
    ) -> tuple[Array, float]:
        """With the smallest eigenvalue of the preconditioned equations, as it has been found."""
        run = BatchRun(self.operator.apply, self._preconditioner.apply, b, stopping)
        return _converged(run.solve(start)), run.smallest_eigenvalue

    def residuals(self, y: list[Array], x: Array) -> Residuals:
        return self._weighted.residuals(y, x)


class BorderedBatches(Batches):
    def __init__(self, weighted: Weighted) -> None:
        self._weighted, equations = weighted, weighted.equations
        self._bordered = Bordered(equations)
        self.size, self.operator = self._bordered.size, self._bordered.batch_operator
        self._implicit = list(equations.terms).index(self._bordered.name)

    def rhs(self, y: list[Array]) -> Array:
        inner = self._weighted.rhs(y, without=self._implicit)
        return self._bordered.rhs(inner, y[self._implicit])

    def solve(
        self, y: list[Array], b: Array, start: Array | None, stopping: Stopping
    ) -> tuple[Array, float]:
        smallest = stopping.smallest_eigenvalue
        if start is None:
            inner = self._weighted.rhs(y, without=self._implicit)
            solution, smallest = self._bordered.start(inner, stopping)
            x = _converged(solution)
        else:
            (x := new_batch(self.size))[:] = start
        tolerance = _SHARE_WITH_A_BORDER * stopping.tolerance
        return _converged(
            self._bordered.solve_batch(b, x, tolerance, stopping.max_rounds)
        ), smallest

    def residuals(self, y: list[Array], x: Array) -> Residuals:
        plain = self._weighted.weighted_residuals(y, x[: self._bordered.split])
        coupled = [
            self._bordered.coupled_residuals(y[k], x) if k == self._implicit else term.coupled(own)
            for k, (term, own) in enumerate(zip(self._weighted.terms, plain, strict=True))
        ]
        return Residuals(plain, coupled)


def batches_for(weighted: Weighted) -> Batches:
    return (BorderedBatches if weighted.equations.implicit else Batches)(weighted)


def _converged(solution: Solution) -> Array:
    if not solution.converged:
        raise UnsolvedError(f"PCG did not converge ({solution.status})")
    return np.asarray(solution.x)
