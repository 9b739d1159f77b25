"""Calibrating the populations, and running each method on them."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from experiments.ducrocq import depth
from experiments.ducrocq.following import Run, TypeTrait, largest_eigenvalue
from experiments.measurements import Measurements, pedigree_name, replicates
from experiments.races import race
from experiments.timing import in_turn
from mace.mixed.equations import MixedEquations
from mace.mixed.solving import Operators
from mace.national.equations import build_equations
from mace.national.model import AnimalModel
from mace.national.solving.ducrocq import DucrocqFactor
from mace.simulation.type_traits import DEEPEST, simulate_type_trait

POPULATION = 2
QUICK_SCALE = 0.03
SMALLER = {"paper": 0.1, "quick": 0.01}
SHALLOW = 4  # generations
# A relaxation w converges if w times the eigenvalue is under 2. His 0.9 did, and his 1.0 did not.
EIGENVALUES = 2 / 1.0, 2 / 0.9
_AMID = sum(EIGENVALUES) / 2
NEAR_THE_BOUNDS = 2.03, 2.19
RUNS = {
    "ICD 0.9": Run("icd", 0.9, 200),
    "ICD 1.0": Run("icd", 1.0, 200),
    "ICD auto": Run("icd", None, 200),
    "GS-J 0.7": Run("jacobi", 0.7, 900),
    "GS-J 0.8": Run("jacobi", 0.8, 900),
    "GS-J 0.9": Run("jacobi", 0.9, 900),
    "PCG": Run("pcg", None, 60),
}
THREE_FIGURES = 0.005  # the largest error, on a scale with a standard deviation of 1.4
# The figure that is followed, and the value under which it must stay.
TARGETS = {"largest_error": THREE_FIGURES, "mean_error": 0.0025, "relative_change": 1e-4}
REPEATS, _TIMED_ROUNDS = 5, 10
_HALVINGS, _NEAR_ENOUGH = 9, 0.02


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    seed, row = measurements.seed, measurements.row
    smaller = SMALLER[measurements.record["scale"]]
    simulate = partial(simulate_type_trait, 1.0 if measurements.paper_scale else QUICK_SCALE, seed)
    untraced = row("calibration", calibrate, simulate)["untraced"]
    large = cache(lambda: TypeTrait(simulate(untraced=untraced)))
    row("population", lambda: large().describe())
    row("time", lambda: _time_rounds(large()))
    row("race", lambda: _race(large().model))
    runs = {f"run | {name}": partial(TypeTrait.follow, run=run) for name, run in RUNS.items()}
    measurements.side_by_side(runs, large)
    large.cache_clear()

    measures: dict[str, Callable[[None], Any]] = {
        "shallow": lambda _: _under_icd(simulate(SHALLOW, untraced)),
        "complete": lambda _: _under_icd(simulate()),
    }
    for number in replicates():
        measures[f"smaller | {number}"] = partial(_replicate, smaller, seed + number)
        measures[f"causes | {number}"] = partial(_causes, smaller, seed + number)
    for name, share in (("simulated, calibrated", untraced), ("simulated, complete", 0.0)):
        measures[f"depth | {name}"] = partial(_simulated_depths, smaller, seed, share)
    measurements.side_by_side(measures)
    for path in pedigrees:
        row(f"depth | {pedigree_name(path)}", depth.of_real, path, seed)


def calibrate(simulate: Callable[..., AnimalModel], target: float = _AMID) -> dict[str, float]:
    """Halve toward the share of untraced parents that gives this eigenvalue."""
    low, high, tried = 0.0, 1.0, {}
    for _ in range(_HALVINGS):
        share = (low + high) / 2
        tried[share] = largest_eigenvalue(simulate(untraced=share))
        if abs(tried[share] - target) < _NEAR_ENOUGH:
            break
        low, high = (share, high) if tried[share] > target else (low, share)
    best = min(tried, key=lambda share: abs(tried[share] - target))
    return {"untraced": best, "eigenvalue": tried[best]}


def rounds_to(run: dict[str, Any], figure: str) -> int | None:
    """The round from which the figure stays under its target, if it does."""
    curve = run[figure]
    above = max((done for done, x in enumerate(curve, 1) if not x <= TARGETS[figure]), default=0)
    return None if above == len(curve) else above + 1


def _under_icd(model: AnimalModel) -> dict[str, Any]:
    trait = TypeTrait(model)
    return trait.describe() | trait.follow(RUNS["ICD 0.9"])


def _replicate(scale: float, seed: int, _: None) -> dict[str, Any]:
    simulate = partial(simulate_type_trait, scale, seed)
    calibration = calibrate(simulate)
    trait = TypeTrait(simulate(untraced=calibration["untraced"]))
    runs = {name: trait.follow(run) for name, run in RUNS.items()}
    runs["shallow"] = _under_icd(simulate(SHALLOW, calibration["untraced"]))
    rounds = {
        name: {figure: rounds_to(run, figure) for figure in TARGETS} for name, run in runs.items()
    }
    return calibration | trait.describe() | {"rounds": rounds}


def _causes(scale: float, seed: int, _: None) -> dict[str, Any]:
    """What the calibration leaves open, and what it takes away."""
    simulate = partial(simulate_type_trait, scale, seed)

    def rounds(model: AnimalModel, relaxation: float | None, figure: str) -> int | None:
        return rounds_to(TypeTrait(model).follow(Run("icd", relaxation, 900)), figure)

    shares = (calibrate(simulate, target)["untraced"] for target in NEAR_THE_BOUNDS)
    return {
        "near the bounds": [rounds(simulate(untraced=s), 0.9, "largest_error") for s in shares],
        "complete": [rounds(simulate(g), None, "relative_change") for g in (DEEPEST, SHALLOW)],
    }


def _simulated_depths(scale: float, seed: int, untraced: float, _: None) -> dict[str, list[float]]:
    return depth.of_simulated(simulate_type_trait(scale, seed, untraced=untraced), seed)


def _time_rounds(trait: TypeTrait) -> dict[str, list[float]]:
    runs = {run.method: run._replace(relaxation=0.9, rounds=_TIMED_ROUNDS) for run in RUNS.values()}
    return in_turn(
        {name: partial(trait.seconds_a_round, run) for name, run in runs.items()}, REPEATS
    )


def _race(model: AnimalModel) -> dict[str, Any]:
    def operators(equations: MixedEquations) -> Operators:
        factor = DucrocqFactor(model, equations)
        return factor.operator, factor.preconditioner()

    return race(partial(build_equations, model), operators)
