"""The regular and the unsymmetric equations of a simulated repeatability model."""

import time
import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from experiments.isolation import peak_memory
from experiments.measurements import Measurements, rounded
from experiments.misztal import routes
from factor import iterative
from factor.threads import threads_for_kernels
from mace.mixed.equations import sum_of_terms
from mace.national.forms import RegularForm
from mace.national.model import build_equations
from mace.national.relationships import ChangedRelationships
from mace.national.unsymmetric import UnsymmetricForm
from mace.simulation.herds import simulate_scores
from ordering.kernel import Array

SIZES = {"paper": (6_200_000, 10_500_000, 5_000), "quick": (62_000, 105_000, 1_000)}
SMALL = 200, 340, 20  # animals, records, and animals with changes
CHANGES = (0.0, 0.01, 0.03, 0.05)
TOLERANCE = 1e-12  # of the squared residual, as in his program
MOST_ROUNDS, MOST_PLAIN_ROUNDS = 1000, 300


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    scale, seed = measurements.record["scale"], measurements.seed
    study = cache(lambda: _Study(*SIZES[scale], seed))
    measurements.row("population", lambda: study().describe())
    for method in ("pcg", "bicgstab"):
        measurements.row(f"regular | {method}", lambda name: study().regular(name), method)
    for b in CHANGES:
        measurements.row(
            f"unsymmetric | {b}", lambda b: study().unsymmetric(b, True, MOST_ROUNDS), b
        )
    measurements.row("plain | large", lambda: study().unsymmetric(0.0, False, MOST_PLAIN_ROUNDS))
    measurements.row(
        "plain | small", lambda: _Study(*SMALL, seed).unsymmetric(0.0, False, MOST_PLAIN_ROUNDS)
    )
    study.cache_clear()
    routes.measure(measurements)


class _Study:
    def __init__(self, animals: int, records: int, changed: int, seed: int) -> None:
        self._model, rng = simulate_scores(animals, records, seed), np.random.default_rng(seed)
        self._equations = build_equations(self._model)
        self._data = sum_of_terms(self._equations.others).matvec
        self._regular = RegularForm(self._model, self._equations)
        self._scale = iterative.diagonal(self._regular.diagonal()).diagonal()
        self._nodes = np.sort(rng.choice(animals, changed, replace=False))
        lower = np.tril(rng.random((changed, changed)))
        self._uniform = lower + np.tril(lower, -1).T
        self._exact: Array | None = None

    def describe(self) -> dict[str, int]:
        return {
            "animals": self._model.lineage.size,
            "records": len(self._model.observed),
            "changed": len(self._nodes),
            "herd_years": self._model.fixed[0].n_levels,
            "equations": self._equations.size,
        }

    def regular(self, method: str) -> dict[str, Any]:
        product = partial(self._regular.product, self._data)
        return self._follow(
            method, product, self._equations.rhs, lambda r: self._scale * r, MOST_ROUNDS
        )

    def unsymmetric(self, b: float, modified: bool, rounds: int) -> dict[str, Any]:
        """The plain preconditioner is the regular equations' diagonal, without the inverse of A."""
        some = slice(None if b else 0)
        h = ChangedRelationships(
            self._model.lineage, self._nodes[some], b * self._uniform[some, some]
        )
        form = UnsymmetricForm(self._model, self._equations, h)

        def precondition(residual: Array) -> Array:
            x = residual.copy()
            if modified:
                form.times_a_inverse(x)
            else:  # his animals' rows are H times the regular ones, and ours H x G0 times them
                self._model.by_node(x)[:] *= form.precision
            x *= self._scale
            return x

        product, rhs = (
            partial(form.misztals_product, self._data),
            form.times_h(self._equations.rhs.copy()),
        )
        return self._follow("bicgstab", product, rhs, precondition, rounds)

    def _follow(
        self, method: str, product: Any, rhs: Array, precondition: Any, rounds: int
    ) -> dict[str, Any]:
        shape, clock = (len(rhs), len(rhs)), [time.perf_counter()]
        with warnings.catch_warnings(), threads_for_kernels():
            warnings.simplefilter("ignore", iterative.ConvergenceWarning)
            solution = getattr(iterative, method)(
                LinearOperator(shape, product, dtype=float),
                rhs,
                LinearOperator(shape, precondition, dtype=float),
                rule="squared-residual",
                tolerance=TOLERANCE,
                max_rounds=rounds,
                callback=lambda x, value: clock.append(time.perf_counter()),
            )
        values = self._model.by_node(solution.x)[:, 0]
        if self._exact is None:
            exact = iterative.pcg(
                self._equations.operator, self._equations.rhs, self._regular.preconditioner()
            )
            self._exact = self._model.by_node(exact.x)[:, 0]
        return {
            "status": solution.status,
            "history": [rounded(value) for value in solution.history],
            "seconds_a_round": float(np.quantile(np.diff(clock), 0.25)),
            "correlation": np.corrcoef(values, self._exact)[0, 1],
            "largest_difference": abs(values - self._exact).max(),
            "peak_memory": peak_memory(),
        }
