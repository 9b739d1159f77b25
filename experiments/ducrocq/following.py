"""Following each method, round by round, on a simulated type trait."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from experiments.measurements import rounded
from experiments.timing import median_round
from factor import iterative
from factor.iterative.monitor import Monitor
from factor.iterative.stationary import Sweeps, safe_relaxation
from factor.relationship.parents import generations
from mace.national.equations import build_equations
from mace.national.model import AnimalModel, genetic_of
from mace.national.solving.ducrocq import DucrocqFactor
from ordering.kernel import Array

CHANGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)  # the bounds of Figure 5's classes
KEPT_ROUNDS = (10, 20, 40, 60, 80, 150)


class Run(NamedTuple):
    method: str
    relaxation: float | None  # None for the estimated one
    rounds: int


def largest_eigenvalue(model: AnimalModel) -> float:
    """Of the equations, with his factor as the preconditioner."""
    factor = DucrocqFactor(model, build_equations(model))
    main = factor.preconditioner(with_further=False)
    return iterative.largest_eigenvalue(factor.operator, main, rounds=40)


def longest_line(sire: Array, dam: Array) -> int:
    """The generations from an animal to its most distant ancestor."""
    return int(generations(sire, dam).max())


class TypeTrait:
    """An evaluation of a type trait, with its exact solution."""

    def __init__(self, model: AnimalModel) -> None:
        self.model, self._equations = model, build_equations(model)
        self._lineage = genetic_of(model).pedigree.lineage
        self._factor = DucrocqFactor(model, self._equations)
        self._system = self._factor.operator, self._equations.rhs
        exact = iterative.pcg(*self._system, self._factor.preconditioner(), tolerance=1e-12)
        self._final = self._values(exact.x)

    def _values(self, x: Array) -> Array:
        """The breeding values, with the groups averaging 0 as in the paper."""
        genetic, n_groups = x[self.model.n_fixed :], self._lineage.n_groups
        return genetic[n_groups:] - genetic[:n_groups].mean()

    def describe(self) -> dict[str, Any]:
        lineage = self._lineage
        return {
            "animals": lineage.size - lineage.n_groups,
            "records": len(self.model.observed),
            "levels": [int(effect.n_levels) for effect in self.model.fixed],
            "groups": lineage.n_groups,
            "longest_path": longest_line(lineage.sire, lineage.dam) - 1,  # without the groups
            "largest_eigenvalue": largest_eigenvalue(self.model),
        }

    def follow(self, run: Run) -> dict[str, Any]:
        curves = ("relative_change", "largest_change", "largest_error", "mean_error", "classes")
        row: dict[str, Any] = {name: [] for name in curves} | {"table": {}}
        before = np.zeros(len(self._final))

        def note(x: Array, value: float) -> None:
            values = self._values(x)
            change, error = abs(values - before), abs(values - self._final)
            before[:] = values
            row["relative_change"].append(rounded(np.linalg.norm(change) / np.linalg.norm(values)))
            row["largest_change"].append(rounded(change.max()))
            row["largest_error"].append(rounded(error.max()))
            row["mean_error"].append(rounded(error.mean()))
            if run.method == "icd" and len(row["classes"]) < 200:
                row["classes"].append([rounded(np.mean(change < bound)) for bound in CHANGES])
            if (done := len(row["largest_error"])) in KEPT_ROUNDS:
                correlation = np.corrcoef(values, self._final)[0, 1]
                spread = 100 * values.std() / self._final.std()
                row["table"][done] = [correlation, error.mean(), error.max(), spread]

        solve, relaxation = self._solver(run)
        status = solve(max_rounds=run.rounds, callback=note).status
        return row | {"status": status, "relaxation": relaxation}

    def seconds_a_round(self, run: Run) -> float:
        solve, _ = self._solver(run)
        return median_round(partial(solve, max_rounds=run.rounds))

    def _solver(self, run: Run) -> tuple[Callable[..., iterative.Solution], float | None]:
        """With its relaxation. It goes on until nothing changes, or its rounds are spent."""
        relaxation = self._safe_relaxation if run[:2] == ("icd", None) else run.relaxation
        solvers: dict[str, Callable[..., iterative.Solution]] = {
            "icd": partial(self._factor.iterate, relaxation or 1),
            "jacobi": partial(self._gauss_seidel_jacobi, relaxation or 0),
            "pcg": partial(iterative.pcg, *self._system, self._factor.preconditioner()),
        }
        return partial(solvers[run.method], rule="relative-change", tolerance=1e-13), relaxation

    @cached_property
    def _safe_relaxation(self) -> float:
        return safe_relaxation(self._system[0], self._factor.preconditioner(with_further=False))

    def _gauss_seidel_jacobi(self, relaxation: float, **stopping: Any) -> iterative.Solution:
        """Gauss-Seidel on the fixed effects, and second-order Jacobi on the rest."""
        (operator, rhs), n = self._system, self.model.n_fixed
        matrix = self._equations.matrix
        fixed, genetic, scale = matrix[:n], matrix[n:], 1 / matrix.diagonal()[n:]
        sweep, monitor = Sweeps(fixed[:, :n]), Monitor(operator, rhs, **stopping)
        change = np.zeros(len(rhs))
        while not monitor.status:
            change[:n] = sweep(rhs[:n] - fixed @ monitor.x, np.zeros(n))
            monitor.x[:n] += change[:n]
            change[n:] = scale * (rhs[n:] - genetic @ monitor.x) + relaxation * change[n:]
            monitor.x[n:] += change[n:]
            monitor.record(change)
        return monitor.solution()
