"""Batches of right-hand sides, and the reliabilities that are sampled with them."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import mace
from experiments import systems
from experiments.benchmark.large import finished
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from experiments.records import Row, under
from experiments.report import Report, cell
from experiments.timing import shortest, timed
from factor import iterative
from mace.reports.plots import three_digits

COLUMNS, RESIDUAL = 64, 1e-4
CHECKED_ANIMALS = 3000
NATIONAL = {"paper": (100_000, 1_000_000), "quick": (2_000, 20_000)}  # animals
Data = tuple[str, float, int]


def measure(measurements: Measurements, small: Data, large: Data) -> None:
    for reduce in ("klei+ms+dam", "klei"):
        measurements.row(f"batch | {reduce}", _batch, large, reduce)
    for kind in ("sampled", "fast"):
        measurements.row(f"reliabilities | {kind}", _from_files, large, kind)
    measurements.row("accuracy", _accuracy, small)
    for animals in NATIONAL[measurements.record["scale"]]:
        measurements.row(f"national | {animals}", _national, animals, measurements.seed)


def _batch(data: Data, reduce: str) -> Row:
    """The columns have the scale of the equations."""
    e, rng = systems.mace_equations(*data, reduce), np.random.default_rng(data[2])
    b = np.sqrt(e.matrix.diagonal())[:, None] * rng.standard_normal((len(e.rhs), COLUMNS))
    solve = partial(iterative.pcg, e.operator, preconditioner=e.preconditioner, tolerance=RESIDUAL)
    together, columns = solve(b), np.ascontiguousarray(b.T)
    solve(columns[0])
    seconds, singly = timed(lambda: [solve(column) for column in columns])
    return {
        "equations": len(b),
        "singly": seconds,
        "together": shortest(lambda: solve(b), 1),
        "rounds": together.rounds,
        "worst_residual": max(each.residual for each in (together, *singly)),
    }


def _from_files(data: Data, kind: str) -> Row:
    with tempfile.TemporaryDirectory() as name:
        files = systems.write_inputs(systems.tables(*data), Path(name))
        return isolated(_solve, files, Path(name) / "out", kind)


def _solve(watch: Stopwatch, files: list[Path], out: Path, kind: Any) -> Row:
    tiny = mace.simulate("fikse-small", scale=0.01)
    mace.solve(tiny.pedigree, tiny.proofs, tiny.parameters, reliability=kind)
    with watch("solve"):
        run = mace.solve(*files, out=out, reliability=kind).run
    return {"phases": run["seconds"], **run["sampling"]}


def _accuracy(data: Data) -> Row:
    """Exact values for all animals would take a solve for most of their cells."""
    tables = systems.tables(*data)
    solve = partial(mace.solve, tables.pedigree, tables.proofs, tables.parameters)
    ids = tables.pedigree["animal"]
    animals = ids.sample(min(CHECKED_ANIMALS, len(ids)), seed=data[2]).to_list()
    exact, sampled = (solve(reliability=kind, animals=animals) for kind in ("exact", "sampled"))

    def values(table: pl.DataFrame | None) -> Any:
        assert table is not None
        return table.drop("animal").to_numpy()

    errors, se = (
        values(sampled.reliability) - values(exact.reliability),
        values(sampled.reliability_se),
    )
    return {
        "cells": errors.size,
        "samples": sampled.run["sampling"]["samples"],
        "mean_error": float(abs(errors).mean()),
        "percentile_99": float(np.quantile(abs(errors), 0.99)),
        "covered": float((abs(errors) <= 1.96 * se)[se > 0].mean()),
    }


def _national(animals: int, seed: int) -> Row:
    with tempfile.TemporaryDirectory() as name:
        model = systems.on_disk(systems.score_model(animals, seed), Path(name))
        return isolated(_blup, model, Path(name) / "out")


def _blup(watch: Stopwatch, model: dict[str, Any], out: Path) -> Row:
    mace.blup(systems.score_model(1000, 0), reliability="sampled", samples=32, solver="pcg")
    with watch("blup"):
        run = mace.blup(model, out=out, reliability="sampled").run
    return {"phases": run["seconds"], **run["sampling"]}


def render_batches(report: Report) -> None:
    report.text(
        f"""`factor.iterative.pcg` solves {COLUMNS} random right-hand sides of Large to a relative
        residual of {RESIDUAL:.0e}: one by one, and as a matrix, which uses
        single precision and a core for every 32 columns."""
    )
    lines = [
        [
            *(reduce, f"{row['equations']:,}", str(row["rounds"])),
            *map(three_digits, (row["singly"], row["together"], row["singly"] / row["together"])),
        ]
        for reduce, row in under(report.rows, "batch").items()
    ]
    header = ["Reduction", "Equations", "Rounds", "One by one (s)", "Together (s)", "Gain"]
    report.table("batches", header, lines)


def render(report: Report) -> None:
    def gain() -> str:
        fast, sampled = report.together("reliabilities | fast", "reliabilities | sampled")
        return f"`sampled` is {fast['total'] / sampled['total']:.1f} times as fast as `fast`"

    runs = {f"Large, `{kind}`": row for kind, row in under(report.rows, "reliabilities").items()}
    runs |= {
        f"{int(animals):,} animals, `sampled`": row
        for animals, row in under(report.rows, "national").items()
    }
    report.text(
        f"""These are whole runs, from files to files, without Python's start-up. On Large:
        {cell(gain)}. The national runs fit one trait of a simulated repeatability model, with as
        many records as animals."""
    )
    lines = [
        [
            name,
            *map(three_digits, (row["total"], row["phases"]["reliabilities"])),
            *(f"{row['peak_memory'] / 1e9:.2f}", f"{row['samples']:,}"),
            f"{row['mean_relative_standard_error']:.1%}",
        ]
        for name, row in finished(runs).items()
    ]
    header = ["Run", "Total (s)", "Of that, reliabilities (s)", "Peak (GB)", "Samples"]
    report.table("reliabilities", [*header, "Mean standard error of a sampled PEV"], lines)
    row = report.rows["accuracy"]
    report.text(
        f"""On Small, {row["cells"]:,} reliabilities of randomly chosen animals were also computed
        exactly. With {row["samples"]} samples the mean absolute error is {row["mean_error"]:.4f},
        and 99% of the errors are within {row["percentile_99"]:.3f}. {row["covered"]:.1%} are within
        1.96 of their standard errors, where 95% should be."""
    )
