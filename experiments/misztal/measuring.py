"""Rounds and times of each solver, on one large and five smaller populations."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from experiments.isolation import peak_memory
from experiments.measurements import Measurements, replicates
from experiments.misztal import routes
from experiments.misztal.equations import Iteration, Scores
from experiments.rounding import PERTURBATIONS, perturbed
from experiments.timing import in_turn, median_round
from mace.simulation.herds import simulate_scores
from ordering.kernel import Array
from ordering.threads import threads_for_kernels

POPULATION = 1
Size = tuple[int, int, int]  # animals, records, and animals with changes
SIZES = {"paper": (6_200_000, 10_500_000, 5_000), "quick": (31_000, 52_500, 1_000)}
SMALLER = {"paper": (124_000, 210_000, 5_000), "quick": (6_200, 10_500, 500)}
TINY = 200, 340, 20
GROUPS = {"": 0, "groups | ": 40}  # by the start of their rows' keys
CHANGES = (0.0, 0.01, 0.03, 0.05)
MOST_ROUNDS, MOST_PLAIN_ROUNDS = 1000, 300
REPEATS, TIMED_ROUNDS = 5, 3
MEAN = 20.0  # standard deviations, as for scores of about 80 points with one of 4

PCG, BICGSTAB, UNCHANGED = "regular | pcg", "regular | bicgstab", "unsymmetric | 0.0"
RUNS: dict[str, Callable[[Scores], Iteration]] = {
    PCG: lambda scores: scores.regular("pcg"),
    BICGSTAB: lambda scores: scores.regular("bicgstab"),
    **{f"unsymmetric | {b}": partial(Scores.unsymmetric, b=b) for b in CHANGES},
}


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    scale, seed = measurements.record["scale"], measurements.seed
    for start, n_groups in GROUPS.items():
        large = cache(partial(_scores, SIZES[scale], seed, n_groups))
        measurements.row(f"{start}population", lambda large: large().describe(), large)
        measurements.row(f"{start}time", lambda large: _time_rounds(large()), large)
        # The longest runs go first, so that the cores finish together.
        runs: dict[str, Any] = {start + key: partial(_follow, RUNS[key]) for key in reversed(RUNS)}
        if not n_groups:
            runs["plain | large"] = _follow_plain
        measurements.side_by_side(runs, large)
        large.cache_clear()
    measurements.row("plain | small", lambda: _follow_plain(_scores(TINY, seed, 0)))

    def smaller(measure: Callable[[Scores], Any], number: int, n_groups: int, _: None) -> Any:
        return measure(_scores(SMALLER[scale], seed + number, n_groups))

    measures = {}
    for start, n_groups in reversed(GROUPS.items()):
        measures[f"{start}rounding"] = partial(smaller, _under_rounding, 1, n_groups)
        measures[f"{start}precision"] = partial(smaller, _in_each_precision, 1, n_groups)
        for number in replicates():
            measures[f"{start}smaller | {number}"] = partial(smaller, _ends, number, n_groups)
    for number in replicates():
        measures[f"uncentred | {number}"] = partial(_uncentred, SMALLER[scale], seed + number)
    measurements.side_by_side(measures)
    routes.measure(measurements)


def _scores(size: Size, seed: int, n_groups: int) -> Scores:
    animals, records, changed = size
    return Scores(simulate_scores(animals, records, seed, n_groups), changed, seed)


def _follow(run: Callable[[Scores], Iteration], scores: Scores) -> dict[str, Any]:
    return scores.follow(run(scores), MOST_ROUNDS)


def _follow_plain(scores: Scores) -> dict[str, Any]:
    return scores.follow(scores.unsymmetric(0.0, modified=False), MOST_PLAIN_ROUNDS)


def _end(row: dict[str, Any]) -> dict[str, Any]:
    """A run without its curve."""
    history = row.pop("history")
    return row | {"rounds": len(history), "residual": history[-1]}


def _ends(scores: Scores) -> dict[str, Any]:
    runs = RUNS | {"even": partial(Scores.unsymmetric, b=CHANGES[-1], even=True)}
    ends = {key: _end(_follow(run, scores)) for key, run in runs.items()}
    return ends | {"plain": _end(_follow_plain(scores))}


def _uncentred(size: Size, seed: int, _: None) -> dict[str, Any]:
    model = simulate_scores(*size[:2], seed, 0)
    scores = Scores(replace(model, observed=model.observed + MEAN), size[2], seed)
    return {key: _end(_follow(RUNS[key], scores)) for key in (PCG, BICGSTAB)}


def _under_rounding(scores: Scores) -> list[dict[str, Any]]:
    def ends(key: str, number: int) -> dict[str, Any]:
        iteration = RUNS[key](scores)
        moved = iteration._replace(rhs=perturbed(iteration.rhs, number))
        return _end(scores.follow(moved, MOST_ROUNDS))

    keys = PCG, BICGSTAB, UNCHANGED
    return [{key: ends(key, number) for key in keys} for number in range(PERTURBATIONS)]


def _in_each_precision(scores: Scores) -> dict[str, Any]:
    """Whether the plain preconditioner is only slow, and whether coarser rounding breaks it."""

    def in_single(iteration: Iteration) -> Iteration:
        def product(x: Array) -> Array:
            return iteration.product(x.astype("f").astype(float)).astype("f").astype(float)

        return iteration._replace(product=product)

    plain, modified = (scores.unsymmetric(0.0, modified=each) for each in (False, True))
    runs = {
        "plain": plain,
        "plain, single": in_single(plain),
        "modified, single": in_single(modified),
    }
    return {name: _end(scores.follow(run, 2 * MOST_ROUNDS)) for name, run in runs.items()}


def _time_rounds(scores: Scores) -> dict[str, Any]:
    def a_round(run: Callable[[Scores], Iteration]) -> float:
        return median_round(partial(run(scores).run, TIMED_ROUNDS + 1))

    with threads_for_kernels():
        seconds = in_turn({key: partial(a_round, run) for key, run in RUNS.items()}, REPEATS)
    return {"seconds": seconds, "peak_memory": peak_memory()}
