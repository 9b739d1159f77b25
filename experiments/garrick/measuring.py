"""PCG on a simulated growth model: when each rule would stop it, and the true error then."""

import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from experiments.isolation import peak_memory
from experiments.measurements import Measurements, rounded
from factor import iterative
from factor.iterative.conjugate import run_pcg
from factor.iterative.criteria import PcgMonitor
from factor.threads import threads_for_kernels
from mace.national.iteration import System
from mace.national.j_covariate import with_j
from mace.national.markers import MarkerForm
from mace.national.model import build_equations
from mace.national.relationships import GenomicRelationships
from mace.simulation.herds import BLEND, simulate_growth
from ordering.kernel import Array

SIZES = {"paper": (100_000, 4_000, 2_500), "quick": (3_000, 120, 300)}  # animals, genotyped, SNPs
MOST_ROUNDS, EVERY = 12_000, 25
HIS_RULES = [*(("residual-change", 10.0**-k) for k in range(10, 14)), ("relative-residual", 1e-5)]
OTHER_RULES = [
    ("residual-change-by-effect", 1e-10),
    ("relative-residual-by-effect", 1e-5),
    ("squared-residual", 1e-10),
    ("preconditioned-residual", 1e-5),
    ("relative-change", 1e-6),
    ("largest-change", 1e-4),
    ("estimated-error", 1.0),
    ("estimated-error", 0.1),
]
# Absorbed or not, the preconditioner, and whether the fixed effects' product goes trait by trait.
RUNS = {
    "Complete, by trait | diagonal": (False, "diagonal", True),
    "Complete | diagonal": (False, "diagonal", False),
    "Complete | block": (False, "block", False),
    "Absorbed | diagonal": (True, "diagonal", False),
    "Complete | ours": (False, "auto", False),
}
_CURVES = ("energy", "estimated-error", "relative-residual", "residual-change")


def key(rule: str, tolerance: float) -> str:
    return f"{rule} {tolerance:g}"


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    study = cache(lambda: _Study(*SIZES[measurements.record["scale"]], measurements.seed))
    measurements.row("population", lambda: study().describe())
    for name, run in RUNS.items():
        measurements.row(f"run | {name}", lambda *run: study().follow(*run), *run)


class _Study:
    def __init__(self, animals: int, genotyped: int, n_snps: int, seed: int) -> None:
        data = simulate_growth(animals, genotyped, n_snps, seed)
        genomic = GenomicRelationships(data.model.lineage, data.nodes, data.genotypes, BLEND, False)
        self.model, self._j = with_j(data.model, genomic)
        self.form = MarkerForm(self.model, build_equations(self.model), genomic)
        self._counts = {"animals": animals, "genotyped": genotyped, "snps": n_snps}
        system = System(self.form, absorb=False)
        preconditioner = system.preconditioner("auto")
        with threads_for_kernels():
            self.exact = iterative.pcg(system.operator, system.rhs, preconditioner, tolerance=1e-12)
        self._final = self.breeding_values(system, self.exact.x)

    def describe(self) -> dict[str, Any]:
        return self._counts | {
            "observations": int((~np.isnan(self.model.observed)).sum()),
            "contemporary_groups": self.model.fixed[0].n_levels,
            "equations": self.form.size,
            "reference_residual": self.exact.residual,
            "reference_error": self.exact.estimated_error,
        }

    def breeding_values(self, system: System, x: Array) -> Array:
        """The direct ones, with J, in genetic standard deviations."""
        regular, t = self.form.regular(system.complete(x)), self.model.n_traits
        values = self.model.by_node(regular)[:, :t]
        values = values + np.outer(self._j, regular[self.model.n_fixed - t : self.model.n_fixed])
        return values / np.sqrt(np.diag(self.model.genetic_covariance)[:t])

    def errors(self, system: System, x: Array) -> dict[str, float]:
        """The correlation is the least of any random effect's, in any trait."""
        first, n = self.form.effects()[len(self.model.fixed) :], self.model.n_traits
        ours, final = (np.split(each, first)[1:] for each in (system.complete(x), self.exact.x))
        correlations = [
            np.corrcoef(one[trait::n], other[trait::n])[0, 1]
            for one, other in zip(ours, final, strict=True)
            for trait in range(n)
            if other[trait::n].any()
        ]
        largest = abs(self.breeding_values(system, x) - self._final).max()
        return {"largest": rounded(largest), "correlation": min(correlations)}

    def follow(self, absorb: bool, name: str, by_trait: bool) -> dict[str, Any]:
        began = time.perf_counter()
        system = System(self.form, absorb=absorb)
        preconditioner = system.preconditioner(name)
        set_up = time.perf_counter() - began
        operator = self._by_trait(system) if by_trait else system.operator
        log = _Log(self, system, operator, preconditioner)
        with threads_for_kernels():
            run_pcg(log)
        return {
            "stops": log.stops,
            "curves": log.curves,
            "rounds": len(log.seconds),
            "set_up": set_up,
            "seconds_a_round": float(np.quantile(log.seconds, 0.25)),
            "peak_memory": peak_memory(),
        }

    def _by_trait(self, system: System) -> LinearOperator:
        """The same product, with the fixed effects' own block in parts: only rounding differs."""
        n, t = self.model.n_fixed, self.model.n_traits
        block = self.form.equations.rows(np.arange(n))[:, :n]
        parts = [block[:, trait::t] for trait in range(t)]

        def multiply(x: Array) -> Array:
            product = system.operator @ x
            product[:n] -= block @ x[:n]
            for trait, part in enumerate(parts):
                product[:n] += part @ x[trait:n:t]
            return product

        return LinearOperator(system.operator.shape, multiply, dtype=float)


class _Log(PcgMonitor):
    """Follows every rule at once, and goes on until all are met."""

    def __init__(self, study: _Study, system: System, *operators: LinearOperator) -> None:
        super().__init__(operators[0], system.rhs, operators[1], effects=system.effects)
        self._study, self._system, self._exact = study, system, study.exact.x[-len(self.b) :]
        self._preconditioned_b = float(np.linalg.norm(self.precondition(self.b)))
        self.stops: dict[str, Any] = {}
        self.curves: dict[str, list[float]] = {}
        self.seconds: list[float] = []
        self._clock = time.perf_counter()

    def record(
        self,
        direction: Array,
        length: float = 1.0,
        residual: Any = None,
        preconditioned: Any = None,
    ) -> None:
        self.seconds.append(time.perf_counter() - self._clock)
        values, done = self.criteria(residual, preconditioned), len(self.seconds)
        rules = [rule for rule in HIS_RULES + OTHER_RULES if key(*rule) not in self.stops]
        awaited = max((bound for name, bound in rules if name == "estimated-error"), default=0)
        values |= {
            "squared-residual": values["relative-residual"] ** 2,
            "preconditioned-residual": float(np.linalg.norm(preconditioned))
            / self._preconditioned_b,
            "relative-change": length * float(np.linalg.norm(direction) / np.linalg.norm(self.x)),
            "largest-change": length * max(direction.max(), -direction.min()),
            "estimated-error": self.lanczos.error(awaited if done % EVERY else np.inf),
        }
        met = [key(name, bound) for name, bound in rules if values[name] <= bound]
        if met or done % EVERY == 0:
            # The error times the matrix is the residual.
            energy = rounded(np.sqrt(abs((self._exact - self.x) @ residual)))
            errors = self._study.errors(self._system, self.x) | {"energy": energy}
            self.stops |= {each: {"round": done, **errors} for each in met}
            if done % EVERY == 0:
                for name in _CURVES:
                    self.curves.setdefault(name, []).append(rounded((values | errors)[name]))
        if len(met) == len(rules) or done == MOST_ROUNDS:
            self.status = "done"
        self._clock = time.perf_counter()
