"""A test-day model by PCG: against SciPy's CG, and from files to files."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mace
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from experiments.races import (
    RACE_HEADER,
    about_scipy,
    fastest_preconditioner,
    preconditioners,
    race_cells,
    scipy_cg,
)
from experiments.records import Row
from experiments.report import Report
from experiments.systems import on_disk
from experiments.timing import in_turn, timed
from factor import iterative
from mace.files.model import read_model
from mace.inputs.national import read_inputs
from mace.mixed.solving import relative_residual
from mace.national.equations import build_equations
from mace.national.model import AnimalModel, genetic_of
from mace.national.solving.route import choose_route
from mace.national.solving.solution import solve_model
from mace.options.national import Options
from mace.options.reading import DataReading
from mace.options.solving import TOLERANCE
from mace.phases import Phases
from mace.simulation.lactations import simulate_lactations
from ordering.kernel import Array

COWS = {"paper": 100_000, "quick": 3_000}
_REPEATS, _TOLERANCES = 3, (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)


def measure(measurements: Measurements) -> None:
    given = COWS[measurements.record["scale"]], measurements.seed
    measurements.row("test days | race", _race, *given)
    measurements.row("test days | files", _from_files, *given)


def _race(cows: int, seed: int) -> Row:
    file = read_model(simulate_lactations(cows, seed))
    model = read_inputs(file, DataReading(), Phases(None)).standardised.model
    equations = build_equations(model)
    matrix, rhs = equations.matrix, equations.rhs

    genetic, route = genetic_of(model), choose_route(file.features, Options(solver="pcg"))
    exact = model.by_level(genetic, solve_model(model, route, Phases(None)).solved.x)

    def accuracy(x: Array) -> Row:
        error = abs(model.by_level(genetic, x) - exact).max() / abs(exact).max()
        return {"residual": relative_residual(matrix, x, rhs), "error": float(error)}

    def ours(tolerance: float) -> Row:
        route = choose_route(file.features, Options(solver="pcg", tolerance=tolerance))
        phases = Phases(None)
        seconds, solution = timed(lambda: solve_model(model, route, phases))
        return accuracy(solution.solved.x) | {
            "seconds": seconds,
            "set-up": seconds - phases.seconds["iterating"],
            "rounds": solution.solved.report["rounds"],
        }

    def scipy() -> Row:
        x, run = scipy_cg(equations, choices[winner])
        return run | accuracy(x)

    joined = partial(iterative.block_diagonal, matrix, _by_cow(model, equations.widths))
    choices = {"one block for both effects of a cow": joined} | preconditioners(equations)
    winner = fastest_preconditioner(equations, choices)
    theirs = scipy()
    # Our tolerance is on the condensed equations, so the same number is not the same accuracy.
    for tolerance in _TOLERANCES:
        run = ours(tolerance)
        if all(run[key] <= theirs[key] for key in ("residual", "error")):
            break
    timings = {"ours": partial(ours, tolerance), "default": partial(ours, TOLERANCE)}
    runs = in_turn(timings | {"scipy": scipy}, _REPEATS)
    best = {name: min(each, key=lambda run: run["seconds"]) for name, each in runs.items()}
    peer = {"preconditioner": winner, "tried": [*choices]}
    return {"equations": len(rhs), "tolerance": tolerance, **peer, **best}


def _by_cow(model: AnimalModel, widths: Array) -> Array:
    """A label for every equation, which a cow's genetic and permanent effects share."""
    apart = np.repeat(np.arange(len(widths)), widths)
    joined = apart.copy()
    permanent, genetic = model.random
    of_cows = model.by_unknown(genetic, apart)[genetic.level[0]]
    model.by_unknown(permanent, joined)[permanent.level[0]] = of_cows
    return joined


def _from_files(cows: int, seed: int) -> Row:
    with tempfile.TemporaryDirectory() as name:
        model = on_disk(simulate_lactations(cows, seed), Path(name))
        return {"cows": cows} | isolated(_blup, model, Path(name) / "out")


def _blup(watch: Stopwatch, model: dict[str, Any], out: Path) -> Row:
    mace.blup(simulate_lactations(500, 0), solver="pcg")
    with watch("blup"):
        run = mace.blup(model, out=out, solver="pcg").run
    return {"phases": run["seconds"], **run["sizes"]}


def render(report: Report) -> None:
    race, whole = report.rows["test days | race"], report.rows["test days | files"]
    ours, theirs, default = race["ours"], race["scipy"], race["default"]
    report.text(
        f"""A simulated random regression model has {whole["records"]:,} test-day records of
        {whole["cows"]:,} cows, among {whole["animals"]:,} animals. It fits herd-test-days, a fixed
        curve of order 4, and three genetic and three permanent coefficients. The table has the best
        of {_REPEATS} runs. We start from the model's arrays, so our set-up includes building the
        equations. {about_scipy(race)} With a block for each animal, a cow's permanent effect
        has one of its own. SciPy iterates on one core, and we use all."""
    )
    report.table("test days", RACE_HEADER, [race_cells(race)])
    report.text(
        f"""SciPy stops at a relative residual of {theirs["residual"]:.0e}, with breeding values
        that are off by {theirs["error"]:.0e} of the largest. We take the loosest tolerance that
        does as well in both, and reach {ours["residual"]:.0e} and {ours["error"]:.0e}. The errors
        are against our default tolerance, which leaves a residual of {default["residual"]:.0e} and
        takes {default["seconds"]:.2f} s, a ratio of {theirs["seconds"] / default["seconds"]:.1f}.
        From files to files, without Python's start-up, `mace blup` takes {whole["total"]:.1f} s, of
        which {whole["phases"]["reading"]:.1f} s for reading, and peaks at
        {whole["peak_memory"] / 1e9:.2f} GB."""
    )
