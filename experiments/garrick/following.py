"""Following PCG under many stopping rules at once, with the true error where each would stop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from experiments.garrick.equations import GrowthForm
from experiments.measurements import rounded
from experiments.rounding import perturbed
from factor import iterative
from factor.iterative.conjugate import run_pcg
from factor.iterative.criteria import PcgMonitor
from mace.national.solving.system import System
from mace.simulation.herds import Genotyped
from ordering.kernel import Array

Rule = tuple[str, float]  # its name and tolerance
MOST_ROUNDS, EVERY = 12_000, 25
_RANDOM_EFFECTS = ("permanent", "maternal", "extra polygenic", "ungenotyped animals'", "marker")
_CURVES = ("energy", "estimated-error", "relative-residual", "residual-change")


class Run(NamedTuple):
    absorb: bool
    preconditioner: str
    by_trait: bool = False  # the fixed effects' product goes trait by trait


def key(rule: str, tolerance: float) -> str:
    return f"{rule} {tolerance:g}"


def describe(data: Genotyped, form: GrowthForm) -> dict[str, int]:
    return {
        "animals": form.model.random[-1].n_levels,
        "genotyped": len(data.nodes),
        "snps": data.genotypes.n_snps,
        "observations": int((~np.isnan(form.model.observed)).sum()),
        "contemporary_groups": form.model.fixed[0].n_levels,
        "equations": form.size,
    }


class Growth:
    """An evaluation of growth, with its exact solution."""

    def __init__(self, data: Genotyped) -> None:
        self.form = GrowthForm(data)
        system, operator, preconditioner = self.prepare(Run(False, "auto"))
        self.exact = iterative.pcg(operator, system.rhs, preconditioner, tolerance=1e-13)
        self._final = self.form.breeding_values(self.exact.x)
        self.has_equation = self.form.diagonal() > 0  # the maternal effects on gain have none
        self.description = describe(data, self.form) | {
            "reference_residual": self.exact.residual,
            "reference_error": self.exact.estimated_error,
        }

    def prepare(self, run: Run) -> tuple[System, LinearOperator, LinearOperator]:
        system = System(self.form, absorb=run.absorb)
        operator = self.form.by_trait(system) if run.by_trait else system.operator
        return system, operator, system.preconditioner(run.preconditioner)

    def follow(
        self, run: Run, rules: Sequence[Rule], *, curves: bool = False, perturbation: int = 0
    ) -> dict[str, Any]:
        system, operator, preconditioner = self.prepare(run)
        rhs = perturbed(system.rhs, perturbation)
        log = _Log(self, system, rules, curves, operator, rhs, preconditioner)
        run_pcg(log)
        return {"stops": log.stops, "rounds": log.done} | ({"curves": log.curves} if curves else {})

    def errors(self, x: Array) -> dict[str, Any]:
        """The correlation is the least of any random effect's in any trait, with that effect."""
        model = self.form.model
        first, n = self.form.effects()[len(model.fixed) :], model.n_traits
        ours, final = (np.split(each, first)[1:] for each in (x, self.exact.x))
        correlations = [
            (np.corrcoef(one[trait::n], other[trait::n])[0, 1], effect)
            for one, other, effect in zip(ours, final, _RANDOM_EFFECTS, strict=True)
            for trait in range(n)
            if other[trait::n].any()
        ]
        largest = abs(self.form.breeding_values(x) - self._final).max()
        correlation, effect = min(correlations)
        return {"largest": rounded(largest), "correlation": correlation, "effect": effect}


class _Log(PcgMonitor):
    """It goes on until all the rules are met."""

    def __init__(
        self, growth: Growth, system: System, rules: Sequence[Rule], curves: bool, *problem: Any
    ) -> None:
        super().__init__(*problem, effects=system.effects)
        self._growth, self._system, self._exact = growth, system, growth.exact.x[-len(self.b) :]
        self._awaited, self._keeps_curves = list(rules), curves
        self._preconditioned_b = float(np.linalg.norm(self.precondition(self.b)))
        self._real_share = float(growth.has_equation[-len(self.b) :].mean())
        self.stops: dict[str, Any] = {}
        self.curves: dict[str, list[float]] = {name: [] for name in _CURVES}
        self.done = 0

    def record(
        self,
        direction: Array,
        length: float = 1.0,
        residual: Any = None,
        preconditioned: Any = None,
    ) -> None:
        self.done += 1
        values, is_point = self.criteria(residual, preconditioned), self.done % EVERY == 0
        values["residual-change"] /= self._real_share
        if self._keeps_curves:
            values |= self._further_rules(direction, length, preconditioned, is_point)
            values["squared-residual"] = values["relative-residual"] ** 2
        met = [rule for rule in self._awaited if values[rule[0]] <= rule[1]]
        if met or (is_point and self._keeps_curves):
            # The error times the matrix is the residual.
            energy = rounded(np.sqrt(abs((self._exact - self.x) @ residual)))
            if met:
                errors = self._growth.errors(self._system.complete(self.x)) | {"energy": energy}
                self.stops |= {key(*rule): {"round": self.done, **errors} for rule in met}
            if is_point and self._keeps_curves:
                for name, curve in self.curves.items():
                    curve.append(rounded(values.get(name, energy)))
        self._awaited = [rule for rule in self._awaited if rule not in met]
        if not self._awaited or self.done == MOST_ROUNDS:
            self.status = "done"

    def _further_rules(
        self, direction: Array, length: float, preconditioned: Array, is_point: bool
    ) -> dict[str, float]:
        bounds = [bound for name, bound in self._awaited if name == "estimated-error"]
        norm = np.linalg.norm
        return {
            "preconditioned-residual": float(norm(preconditioned)) / self._preconditioned_b,
            "relative-change": length * float(norm(direction) / norm(self.x)),
            "largest-change": length * max(direction.max(), -direction.min()),
            "estimated-error": self.lanczos.error(np.inf if is_point else max(bounds, default=0)),
        }
