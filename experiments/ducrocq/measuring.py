"""Following each method, round by round, on a simulated type trait."""

import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments.measurements import Measurements, rounded
from experiments.races import race
from factor import iterative
from factor.iterative.monitor import Monitor
from factor.iterative.stationary import Sweeps, safe_relaxation
from factor.relationship.parents import generations
from mace.national.ducrocq import DucrocqFactor
from mace.national.model import AnimalModel, build_equations
from mace.national.solvers import national_operators
from mace.simulation.type_traits import simulate_type_trait
from ordering.kernel import Array

QUICK_SCALE = 0.03
SHALLOW = 4  # generations
CHANGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)  # the bounds of Figure 5's classes
KEPT_ROUNDS = (10, 20, 40, 60, 80, 150)
# Method, relaxation (None for the estimated one) and rounds.
RUNS = {
    "ICD 0.9": ("icd", 0.9, 200),
    "ICD 1.0": ("icd", 1.0, 200),
    "ICD auto": ("icd", None, 600),
    "GS-J 0.7": ("jacobi", 0.7, 900),
    "GS-J 0.8": ("jacobi", 0.8, 900),
    "GS-J 0.9": ("jacobi", 0.9, 900),
    "PCG": ("pcg", None, 60),
}


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    simulate = partial(
        simulate_type_trait, 1.0 if measurements.paper_scale else QUICK_SCALE, measurements.seed
    )
    study = cache(lambda *depth: _Study(simulate(*depth)))
    measurements.row("population", lambda: study().describe())
    for name, run in RUNS.items():
        measurements.row(f"run | {name}", lambda *run: study().follow(*run), *run)
    measurements.row(
        "shallow", lambda: study(SHALLOW).describe() | study(SHALLOW).follow(*RUNS["ICD auto"])
    )
    measurements.row(
        "race",
        lambda: race(
            partial(build_equations, study().model), partial(national_operators, study().model)
        ),
    )


class _Study:
    def __init__(self, model: AnimalModel) -> None:
        self.model, self._equations = model, build_equations(model)
        self._factor = DucrocqFactor(model, self._equations)
        self._system = self._factor.operator, self._equations.rhs
        exact = iterative.pcg(*self._system, self._factor.preconditioner(), tolerance=1e-12)
        self._final = self._values(exact.x)

    def _values(self, x: Array) -> Array:
        """The breeding values, with the groups averaging 0 as in the paper."""
        genetic, n_groups = x[self.model.first_genetic :], self.model.lineage.n_groups
        return genetic[n_groups:] - genetic[:n_groups].mean()

    def describe(self) -> dict[str, Any]:
        lineage, main = self.model.lineage, self._factor.preconditioner(with_further=False)
        return {
            "animals": lineage.size - lineage.n_groups,
            "records": len(self.model.observed),
            "levels": [int(effect.n_levels) for effect in self.model.fixed],
            "groups": lineage.n_groups,
            "longest_path": int(generations(lineage.sire, lineage.dam).max()) - 1,
            "largest_eigenvalue": iterative.largest_eigenvalue(self._system[0], main, rounds=40),
        }

    def follow(self, method: str, relaxation: float | None, rounds: int) -> dict[str, Any]:
        if method == "icd":
            relaxation = relaxation or safe_relaxation(
                self._system[0], self._factor.preconditioner(with_further=False)
            )
        solve: Callable[..., iterative.Solution] = {
            "icd": partial(self._factor.iterate, relaxation or 1),
            "jacobi": partial(self._gauss_seidel_jacobi, relaxation or 0),
            "pcg": partial(iterative.pcg, *self._system, self._factor.preconditioner()),
        }[method]
        row: dict[str, Any] = {
            "relative_change": [],
            "largest_change": [],
            "largest_error": [],
            "classes": [],
            "table": {},
        }
        before, clock = np.zeros(len(self._final)), []

        def note(x: Array, value: float) -> None:
            clock.append(time.perf_counter())
            values = self._values(x)
            change, error = abs(values - before), abs(values - self._final)
            before[:] = values
            row["relative_change"].append(rounded(np.linalg.norm(change) / np.linalg.norm(values)))
            row["largest_change"].append(rounded(change.max()))
            row["largest_error"].append(rounded(error.max()))
            if method == "icd" and len(row["classes"]) < 300:
                row["classes"].append([rounded(np.mean(change < bound)) for bound in CHANGES])
            if (done := len(row["largest_error"])) in KEPT_ROUNDS:
                correlation, spread = (
                    np.corrcoef(values, self._final)[0, 1],
                    values.std() / self._final.std(),
                )
                row["table"][done] = [correlation, error.mean(), error.max(), 100 * spread]
            clock.append(time.perf_counter())

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", iterative.ConvergenceWarning)
            status = solve(
                rule="relative-change", tolerance=1e-13, max_rounds=rounds, callback=note
            ).status
        seconds = float(np.median(np.diff(clock)[1::2]))
        return row | {"status": status, "relaxation": relaxation, "seconds_a_round": seconds}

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
