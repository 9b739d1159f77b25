"""Whole runs from files to files, at three sizes, and their accuracy where exact results exist."""

import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import mace
from experiments.genomic import kernel, release
from experiments.genomic.files import BED, DIGITS, Size, model_in, write_files
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements

POPULATION = 1
PRODUCTS = {"paper": (20_480, 51_200), "quick": (2_048, 5_120)}
FORMING = {"paper": (6_000, 51_200), "quick": (1_000, 5_120)}
REPEATING = {"paper": 0.3, "quick": 0.1}  # seconds
MISSING = (0.0, 0.01)
SIZES: dict[str, dict[str, Size]] = {
    "paper": {
        "exact": (20_000, 3_000, 20_000),
        "tenth": (100_000, 10_000, 50_000),
        "files": (300_000, 30_000, 50_000),
        "national": (1_000_000, 100_000, 50_000),
        "reml": (60_000, 40_000, 10_000),
    },
    "quick": {
        "exact": (3_000, 500, 2_000),
        "tenth": (3_000, 300, 5_000),
        "files": (20_000, 3_000, 5_000),
        "national": (30_000, 3_000, 5_000),
        "reml": (10_000, 2_000, 2_000),
    },
}
LAYOUTS = {"bed": BED, "digits": DIGITS}
TOLERANCES = (1e-11, 1e-6, 1e-3)
_WARM_UP = 600, 100, 200
_BY_PRODUCTS = {"form": "products"}


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    scale, seed = measurements.record["scale"], measurements.seed
    sizes = SIZES[scale] | {"small": _WARM_UP}
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)

        @cache
        def files(kind: str) -> Path:
            (folder := work / kind).mkdir()
            has_digits = kind in ("files", "small")
            if "failed" in (row := isolated(write_files, sizes[kind], seed, folder, has_digits)):
                raise MemoryError(f"the simulation has failed ({row['failed']})")
            return folder

        def row(key: str, task: Callable[..., dict[str, Any]], kind: str, *given: Any) -> None:
            def run() -> dict[str, Any]:
                return isolated(task, files("small"), files(kind), *given) | {"size": sizes[kind]}

            measurements.row(key, run)

        for missing in MISSING:
            given = PRODUCTS[scale], missing, REPEATING[scale], work
            measurements.row(f"products | {missing}", isolated, kernel.time_products, *given)
            measurements.row(
                f"G | {missing}", isolated, kernel.time_g, FORMING[scale], missing, work
            )
        for layout, file in LAYOUTS.items():
            row(f"files | {layout}", _blup, "files", file, None)
        row("files | released", _released, "files")
        for kind in ("tenth", "national"):
            row(f"{kind} | solve", _blup, kind, BED, None)
            row(f"{kind} | reliabilities", _blup, kind, BED, "sampled")
        row("start", _from_a_start, "tenth")
        row("exact | reliabilities", _beside_exact_reliabilities, "exact")
        row("exact | reml", _beside_exact_reml, "exact")
        row("reml", _reml, "reml")


def _blup(
    watch: Stopwatch, small: Path, folder: Path, genotypes: str, reliability: Any
) -> dict[str, Any]:
    warnings.simplefilter("ignore", mace.InputWarning)
    out = folder / "results"
    mace.blup(model_in(small, genotypes, **_BY_PRODUCTS), reliability=reliability, out=out)
    with watch("run"):
        result = mace.blup(model_in(folder, genotypes), reliability=reliability, out=out)
    run = result.run
    row = {
        "phases": run["seconds"],
        "rounds": run["solver"]["rounds"],
        "form": run["genomic"]["form"],
    }
    if result.reliability is not None and result.reliability_se is not None:
        row["samples"] = run["sampling"]["samples"]
        row["reliability"] = float(_of_genotyped(result.reliability, folder).mean())
        row["standard_error"] = float(_of_genotyped(result.reliability_se, folder).mean())
    return row


def _released(watch: Stopwatch, small: Path, folder: Path) -> dict[str, Any]:
    """With how far its breeding values lie from ours, if those have just been measured."""
    models = [model_in(each, form="unsymmetric") for each in (small, folder)]
    row = release.run_released(release.BLUP, [*models, str(folder / "released")], folder.parent)
    paths = [folder / each / "breeding_values.csv" for each in ("results", "released")]
    if all(path.exists() for path in paths):
        ours, theirs = (pl.read_csv(path)["score"].to_numpy() for path in paths)
        row["difference"] = abs(ours - theirs).max() / abs(ours).max()
    return row


def _from_a_start(watch: Stopwatch, small: Path, folder: Path) -> dict[str, Any]:
    """The rounds without a start and with one, for each tolerance."""
    warnings.simplefilter("ignore", mace.InputWarning)
    model, earlier = model_in(folder, **_BY_PRODUCTS), folder / "earlier"
    mace.blup(model_in(folder, records="earlier.csv", **_BY_PRODUCTS), out=earlier)
    rounds = [
        [
            mace.blup(model, tolerance=t, start=start).run["solver"]["rounds"]
            for start in (None, earlier)
        ]
        for t in TOLERANCES
    ]
    return {"tolerances": TOLERANCES, "rounds": rounds}


def _of_genotyped(table: pl.DataFrame, folder: Path, *, others: bool = False) -> Any:
    ids = pl.read_csv((folder / BED).with_suffix(".fam"), has_header=False, separator=" ")
    is_genotyped = table["animal"].is_in(ids.to_series(1).cast(pl.String).implode())
    return table.filter(is_genotyped != others)["score"].to_numpy()


def _beside_exact_reliabilities(watch: Stopwatch, small: Path, folder: Path) -> dict[str, Any]:
    warnings.simplefilter("ignore", mace.InputWarning)
    exact = mace.blup(model_in(folder), reliability="exact")
    row = {}
    for form in ("products", "h-inverse"):
        sampled = mace.blup(model_in(folder, form=form), reliability="sampled")
        tables: Any = exact.reliability, sampled.reliability, sampled.reliability_se
        for name in ("genotyped", "others"):
            true, found, error = (_of_genotyped(t, folder, others=name == "others") for t in tables)
            row[f"{sampled.run['genomic']['form']} | {name}"] = {
                "samples": sampled.run["sampling"]["samples"],
                "mean": true.mean(),
                "distance": abs(found - true).mean(),
                "bias": (found - true).mean(),
                "standard_error": error.mean(),
                "covered": np.mean(abs(found - true) <= 2 * error),
            }
    return row


def _variances(fit: Any) -> dict[str, list[float]]:
    rows = fit.variances.select("effect", "estimate", "standard_error").iter_rows()
    return {name: figures for name, *figures in rows}


def _without_variances(model: dict[str, Any]) -> dict[str, Any]:
    for section in (model["genetic"], *model["random"]):
        del section["covariance"]
    del model["residual"]
    return model


def _beside_exact_reml(watch: Stopwatch, small: Path, folder: Path) -> dict[str, Any]:
    warnings.simplefilter("ignore", mace.InputWarning)
    exact = mace.reml(_without_variances(model_in(folder)), method="exact")
    sampled = mace.reml(_without_variances(model_in(folder, **_BY_PRODUCTS)))
    return {
        "exact": _variances(exact),
        "sampled": _variances(sampled),
        "samples": sampled.run["samples"],
    }


def _reml(watch: Stopwatch, small: Path, folder: Path) -> dict[str, Any]:
    warnings.simplefilter("ignore", mace.InputWarning)
    mace.reml(_without_variances(model_in(small, **_BY_PRODUCTS)))
    with watch("run"):
        fit = mace.reml(_without_variances(model_in(folder)), out=folder / "results")
    return {
        "variances": _variances(fit),
        "rounds": len(fit.run["rounds"]),
        "method": fit.run["method"],
    }
