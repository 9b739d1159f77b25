"""The rounds to each of Garrick's rules, on one large and five smaller populations."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments.garrick.equations import GrowthForm
from experiments.garrick.following import Growth, Rule, Run, describe
from experiments.isolation import Stopwatch, isolated, peak_memory
from experiments.measurements import Measurements, replicates
from experiments.rounding import PERTURBATIONS
from experiments.timing import in_turn, median_round, timed
from factor import iterative
from mace.national.solving.system import System
from mace.simulation.herds import simulate_growth
from ordering.threads import threads_for_kernels

POPULATION = 2
Size = tuple[int, int, int]  # animals, genotyped animals and SNPs
SIZES = {"paper": (100_000, 4_000, 2_500), "quick": (3_000, 120, 300)}
SMALLER = {"paper": (10_000, 400, 1_000), "quick": (1_000, 40, 100)}
LARGEST = {"paper": (2_500_000, 100_000, 2_500), "quick": (20_000, 800, 300)}
MOST_SECONDS, MOST_GB = 1200, 16  # for the largest
REPEATS, TIMED_ROUNDS = 5, 20

CR: Rule = "relative-residual", 1e-5
HIS_RULES: list[Rule] = [*(("residual-change", 10.0**-k) for k in range(10, 14)), CR]
OTHER_RULES: list[Rule] = [
    ("residual-change-by-effect", 1e-10),
    ("relative-residual-by-effect", 1e-5),
    ("squared-residual", 1e-10),
    ("preconditioned-residual", 1e-5),
    ("relative-change", 1e-6),
    ("largest-change", 1e-4),
    ("estimated-error", 1.0),
    ("estimated-error", 0.1),
]
RUNS = {
    "Complete, by trait | diagonal": Run(False, "diagonal", by_trait=True),
    "Complete | diagonal": Run(False, "diagonal"),
    "Complete | block": Run(False, "block"),
    "Absorbed | diagonal": Run(True, "diagonal"),
    "Complete | ours": Run(False, "auto"),
}
BY_TRAIT, DIAGONAL, BLOCK, ABSORBED, OURS = RUNS


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    scale, seed = measurements.record["scale"], measurements.seed
    large = cache(lambda: Growth(simulate_growth(*SIZES[scale], seed)))
    with threads_for_kernels():
        measurements.row("population", lambda: large().description)
        measurements.row("time", lambda: _time_rounds(large()))
    runs = {
        f"run | {name}": partial(
            Growth.follow, run=RUNS[name], rules=HIS_RULES + OTHER_RULES, curves=True
        )
        for name in (ABSORBED, BY_TRAIT, DIAGONAL, BLOCK, OURS)  # the longest first
    }
    measurements.side_by_side(runs, large)
    large.cache_clear()

    measures = {"rounding": partial(_under_rounding, SMALLER[scale], seed + 1)}
    for number in replicates():
        measures[f"smaller | {number}"] = partial(_stops, SMALLER[scale], seed + number)
        measures[f"centred | {number}"] = partial(_centred, SMALLER[scale], seed + number)
    measurements.side_by_side(measures)
    measurements.row("largest", partial(isolated, limit=MOST_SECONDS), _solve, LARGEST[scale], seed)


def _stops(size: Size, seed: int, _: None) -> dict[str, Any]:
    growth = Growth(simulate_growth(*size, seed))
    runs = {name: growth.follow(run, HIS_RULES) for name, run in RUNS.items()}
    complete, absorbed = (growth.prepare(RUNS[name])[0].rhs for name in (DIAGONAL, ABSORBED))
    shrinking = float(np.linalg.norm(complete) / np.linalg.norm(absorbed))
    return {"population": growth.description, "runs": runs, "rhs_shrinks": shrinking}


def _centred(size: Size, seed: int, _: None) -> dict[str, Any]:
    """The same records less their means, which are what absorption takes out of b."""
    data = simulate_growth(*size, seed)
    observed = data.model.observed - np.nanmean(data.model.observed, axis=0)
    growth = Growth(replace(data, model=replace(data.model, observed=observed)))
    return {name: growth.follow(RUNS[name], [CR]) for name in (DIAGONAL, ABSORBED)}


def _under_rounding(size: Size, seed: int, _: None) -> dict[str, list[Any]]:
    growth = Growth(simulate_growth(*size, seed))
    return {
        name: [growth.follow(RUNS[name], HIS_RULES, perturbation=n) for n in range(PERTURBATIONS)]
        for name in (DIAGONAL, BLOCK, ABSORBED)
    }


def _time_rounds(growth: Growth) -> dict[str, Any]:
    def a_round(system: System, operator: Any, preconditioner: Any) -> float:
        arguments = operator, system.rhs, preconditioner
        return median_round(partial(iterative.pcg, *arguments, max_rounds=TIMED_ROUNDS + 1))

    prepared = {name: timed(partial(growth.prepare, run)) for name, run in RUNS.items()}
    timings = {name: partial(a_round, *parts) for name, (_, parts) in prepared.items()}
    return {
        "seconds": in_turn(timings, REPEATS),
        "set_up": {name: seconds for name, (seconds, _) in prepared.items()},
        "peak_memory": peak_memory(),
    }


def _solve(watch: Stopwatch, size: Size, seed: int) -> dict[str, Any]:
    """By our preconditioner, to his cr."""
    with threads_for_kernels():
        Growth(simulate_growth(600, 30, 40, seed))  # loads the kernels
    data = simulate_growth(*size, seed)
    with watch("set-up"):
        form = GrowthForm(data)
        system = System(form, absorb=False)
        preconditioner = system.preconditioner("auto")
    with watch("iterating"), threads_for_kernels():
        solution = iterative.pcg(system.operator, system.rhs, preconditioner, tolerance=CR[1])
    result = {"rounds": solution.rounds, "status": solution.status}
    return describe(data, form) | result | {"estimated_error": solution.estimated_error}
