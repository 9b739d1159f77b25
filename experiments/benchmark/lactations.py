"""A test-day model by PCG: against SciPy's CG, and from files to files."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import cg

import mace
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from experiments.races import RACE_HEADER, RESIDUAL, race_cells
from experiments.records import Row
from experiments.report import Report
from experiments.systems import on_disk
from experiments.timing import in_turn, timed
from factor import iterative
from mace.files.model import read_model
from mace.inputs.national import read_inputs
from mace.mixed.solving import relative_residual
from mace.national.equations import build_equations
from mace.national.model import AnimalModel
from mace.national.solution import solve_model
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

    exact = model.by_node(solve_model(model, None, Options(solver="pcg"), Phases(None)).solved.x)

    def accuracy(x: Array) -> Row:
        error = abs(model.by_node(x) - exact).max() / abs(exact).max()
        return {"residual": relative_residual(matrix, x, rhs), "error": float(error)}

    def ours(tolerance: float) -> Row:
        options, phases = Options(solver="pcg", tolerance=tolerance), Phases(None)
        seconds, solution = timed(lambda: solve_model(model, None, options, phases))
        return accuracy(solution.solved.x) | {
            "seconds": seconds,
            "set-up": seconds - phases.seconds["iterating"],
            "rounds": solution.solved.report["rounds"],
        }

    def scipy(inverse: Any) -> Row:
        rounds: list[Any] = []
        seconds, (x, _) = timed(
            lambda: cg(matrix, rhs, rtol=RESIDUAL, M=inverse, callback=rounds.append)
        )
        return accuracy(x) | {"seconds": seconds, "rounds": len(rounds)}

    peers = {
        name: partial(scipy, iterative.block_diagonal(matrix, blocks))
        for name, blocks in _blocks(model, equations.widths).items()
    }
    trials = {name: peer() for name, peer in peers.items()}
    blocks = min(trials, key=lambda name: trials[name]["seconds"])
    # Our tolerance is on the condensed equations, so the same number is not the same accuracy.
    for tolerance in _TOLERANCES:
        run = ours(tolerance)
        if all(run[key] <= trials[blocks][key] for key in ("residual", "error")):
            break
    timings = {"ours": partial(ours, tolerance), "default": partial(ours, TOLERANCE)}
    runs = in_turn(timings | {"scipy": peers[blocks]}, _REPEATS)
    best = {name: min(each, key=lambda run: run["seconds"]) for name, each in runs.items()}
    return {"equations": len(rhs), "blocks": blocks, "tolerance": tolerance, **best}


def _blocks(model: AnimalModel, widths: Array) -> dict[str, Array]:
    """Two choices, each as a label for every equation."""
    apart = np.repeat(np.arange(len(widths)), widths)
    joined = apart.copy()
    permanent = joined[model.n_fixed : model.first_genetic].reshape(model.random[0].n_levels, -1)
    permanent[model.random[0].level.ravel()] = model.by_node(apart)[model.nodes[0]]
    return {"each effect of a cow": apart, "both effects of a cow": joined}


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
        equations. SciPy's CG starts from the ready matrix and a ready block-diagonal
        preconditioner, in the faster of two forms: a block for {race["blocks"]}. Both iterate on
        one core, and a part of our set-up uses all."""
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
