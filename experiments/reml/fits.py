"""One fit from files to files, and what a row keeps of it whether or not it converges."""

import json
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import mace
from experiments import solvers, systems
from experiments.isolation import Stopwatch, isolated
from experiments.records import Row
from experiments.reml.data import Countries, correlations_in, scores
from mace.reports.plots import three_digits

Fit = Callable[..., Any]  # `mace.correlations` or `mace.reml`, with its inputs
FIT_HEADER = ["Method", "Rounds", "Converged", "Time (s)"]
VARIANCES = ("genetic", "permanent", "residual")
_DIGITS = 9  # fewer would hide the sign of a small eigenvalue


@contextmanager
def unwarned() -> Iterator[None]:
    """Estimates on the boundary are expected, and the rows record a lack of convergence."""
    with warnings.catch_warnings(), suppress(mace.ConvergenceError):
        warnings.simplefilter("ignore", mace.InputWarning)
        yield


@cache
def warm_up() -> None:
    """Compile, or load, the kernels of both methods for both kinds of model."""
    solvers.warm_up()
    data = mace.simulate("fikse-small", scale=0.01)
    of_mace = partial(mace.correlations, data.pedigree, data.proofs, data.parameters)
    fit: Fit
    for fit in (of_mace, partial(mace.reml, scores(1000, 0))):
        for method in ("exact", "sampled"):
            with unwarned():
                fit(method=method, max_rounds=1)


@contextmanager
def of_countries(countries: Countries, **options: Any) -> Iterator[tuple[Fit, Path]]:
    """The fit of inputs that are on disk, and the folder for its results."""
    with tempfile.TemporaryDirectory() as name:
        files = systems.write_inputs(countries.without_start(), Path(name))
        yield partial(mace.correlations, *files, **options), Path(name) / "out"


@contextmanager
def of_scores(animals: int, seed: int, **options: Any) -> Iterator[tuple[Fit, Path]]:
    with tempfile.TemporaryDirectory() as name:
        model = systems.on_disk(scores(animals, seed), Path(name))
        yield partial(mace.reml, model, **options), Path(name) / "out"


def run(watch: Stopwatch, fit: Fit, out: Path) -> Row:
    warm_up()
    with watch("fit"), unwarned():
        fit(out=out)
    if not (out / "run.json").exists():
        return {"failed": "REML broke off"}
    record = json.loads((out / "run.json").read_text(encoding="utf-8"))
    kept = ("method", "samples", "converged", "log_likelihood")
    return {key: record[key] for key in kept} | {
        "rounds": record["rounds"][-1]["round"],
        "round_seconds": [each["seconds"] for each in record["rounds"]],
        "phases": record["seconds"],
    }


def run_here(fit: Fit, out: Path) -> Row:
    row = run(watch := Stopwatch(), fit, out)
    return row | {"total": watch.seconds["fit"]}


def run_apart(fit: Fit, out: Path) -> Row:
    """For the peak of memory, which compiling in the same process would raise."""
    warm_up()
    return isolated(run, fit, out)


def fit_countries(
    countries: Countries, runner: Callable[[Fit, Path], Row] = run_here, **options: Any
) -> Row:
    """Without convergence the estimates are the last values, and have no standard errors."""
    with of_countries(countries, **options) as (fit, out):
        if "failed" in (row := runner(fit, out)):
            return row
        files = {"estimates": "parameters", "standard_errors": "standard_errors"}
        for key, file in files.items() if row["converged"] else [("estimates", "start")]:
            table = pl.read_csv(out / f"{file}.csv")
            row[key] = {
                "sds": _listed(table["sire_sd"].cast(float).to_numpy()),
                "correlations": _listed(pairs(correlations_in(table))),
            }
    return row | {"parameters": countries.parameters}


def pairs(matrix: Any) -> Any:
    """The entries above the diagonal, row by row."""
    return matrix[np.triu_indices(len(matrix), 1)]


def _listed(values: Any) -> list[float | None]:
    return [None if np.isnan(value) else round(float(value), _DIGITS) for value in values]


def variances_in(table: pl.DataFrame, column: str) -> list[float]:
    by_effect = dict(table.select("effect", column).iter_rows())
    return [by_effect[effect] for effect in VARIANCES]


def fit_cells(row: Row) -> list[str]:
    method = f"{row['method']}, {row['samples']} samples" if row["samples"] else row["method"]
    converged = "yes" if row["converged"] else "no"
    return [method, str(row["rounds"]), converged, three_digits(row["total"])]
