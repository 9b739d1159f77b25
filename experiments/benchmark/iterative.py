"""MACE by PCG: from files to files, against SciPy's CG, and at ten times Large."""

import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

import mace
from experiments import systems
from experiments.benchmark.large import fastest_peer, finished
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from experiments.races import RACE_HEADER, RESIDUAL, about_scipy, race, race_cells
from experiments.records import NotMeasured, under
from experiments.report import Report
from mace.mixed.solving import block_operators
from mace.reports.plots import three_digits

SCALES = (1, 3, 10)
_INPUTS = ("pedigree", "proofs", "parameters")


def measure(measurements: Measurements, share: float) -> None:
    seed = measurements.seed
    build = partial(systems.equations_from_arrays, "large", share, seed, "klei")
    measurements.row("pcg | race", race, build, block_operators)
    measurements.row("pcg | command", _command, share, seed)
    for scale in SCALES:
        measurements.row(f"pcg | growth | {scale}", _from_files, scale * share, seed)


def _command(scale: float, seed: int) -> dict[str, Any]:
    """The whole command with its defaults, and its distance from the direct solution."""
    with tempfile.TemporaryDirectory() as name:
        folder, watch = Path(name), Stopwatch()
        mace.simulate("fikse-large", scale=scale, seed=seed, out=folder)
        flags = [f"--{each}={folder / each}.csv" for each in _INPUTS]
        for _ in range(2):  # the first may compile
            with watch("command"):
                command = [sys.executable, "-m", "mace", "solve", *flags, f"--out={folder / 'out'}"]
                subprocess.run(command, check=True, capture_output=True)
        ours = pl.read_csv(folder / "out" / "international.csv").drop("animal").to_numpy()
        direct = mace.solve(
            *(folder / f"{each}.csv" for each in _INPUTS), reduce="klei", solver="direct"
        )
    exact = direct.international.drop("animal").to_numpy()
    error = (abs(ours - exact).max(axis=0) / abs(exact).max(axis=0)).max()
    return {
        "wall": watch.seconds["command"],
        "error": error,
        "direct_residual": direct.run["residual"],
    }


def _from_files(scale: float, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        mace.simulate("fikse-large", scale=scale, seed=seed, out=name)
        return isolated(_solve, Path(name))


def _solve(watch: Stopwatch, folder: Path) -> dict[str, Any]:
    small = mace.simulate("fikse-large", scale=0.002)
    mace.solve(small.pedigree, small.proofs, small.parameters, solver="pcg")
    with watch("solve"):
        run = mace.solve(
            *(folder / f"{each}.csv" for each in _INPUTS), out=folder / "out", solver="pcg"
        ).run
    return {
        **run["sizes"],
        "rounds": run["solver"]["rounds"],
        "phases": run["seconds"],
        "residual": run["residual"],
    }


def render(report: Report) -> None:
    rows = report.rows
    command, gain = rows["pcg | command"], ""
    with suppress(NotMeasured):
        name = fastest_peer(finished(under(rows, "solve | Large")))
        peer, _ = report.together(f"solve | Large | {name}", "pcg | command")
        gain = (
            f"That is {peer['total'] / command['wall']:.1f} times as fast as the ordering, "
            f"factorisation and solve alone of the fastest peer ({name})."
        )
    report.text(
        f"""`mace solve` with its defaults takes {command["wall"]:.1f} s on Large, from files to
        files and start-up included. {gain} Its proofs differ from those of our direct solution of
        the Klei equations, whose residual is {command["direct_residual"]:.0e}, by
        {command["error"]:.0e} of the largest."""
    )
    raced = rows["pcg | race"]
    report.text(
        f"""The next table is for Large's Klei equations, solved to a relative residual of
        {RESIDUAL:.0e}. A time is the best of {raced.get("runs", 2)} runs, which the two solvers
        take in turn. We start from the parent arrays, Mendelian variances and records.
        {about_scipy(raced)}"""
    )
    report.table("race", RACE_HEADER, [race_cells(raced)])
    lines = []
    for scale, row in under(rows, "pcg | growth").items():
        if "failed" in row:
            lines.append([scale, row["failed"], *[""] * 5])
            continue
        figures = (
            1000 * row["phases"]["iterating"] / row["rounds"],
            row["total"],
            row["peak_memory"] / 1e9,
        )
        lines.append(
            [
                scale,
                *(f"{row[key]:,}" for key in ("animals", "equations", "rounds")),
                *map(three_digits, figures),
            ]
        )
    header = ["Times Large", "Animals", "Equations", "Rounds", "A round (ms)", "Files to files (s)"]
    report.table("growth", [*header, "Peak (GB)"], lines)
