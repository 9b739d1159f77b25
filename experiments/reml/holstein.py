"""The repeatability model of real Holstein records, by our REML and by lme4."""

import io
import shutil
import subprocess
from functools import partial
from importlib import resources
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import polars as pl

import mace
from experiments.measurements import Measurements
from experiments.records import NotMeasured, Row
from experiments.reml.fits import VARIANCES, variances_in
from experiments.reml.rows import skip, unless_skipped
from experiments.report import Report
from experiments.timing import in_turn, timed
from mace.reports.plots import three_digits

KEY, PEDIGREE, RECORDS = "holstein", "pedigree_cows.csv", "milk.csv"
REPEATS = {"paper": 5, "quick": 1}
AGREEMENT = 1e-3  # of each variance


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    found = [path for path in pedigrees if path.name == PEDIGREE]
    if not (found and found[0].with_name(RECORDS).exists()):
        skip(measurements, KEY, f"no --pedigree was a {PEDIGREE} with a {RECORDS} beside it")
    elif reason := lacking():
        skip(measurements, KEY, reason)
    else:
        measurements.row(KEY, _race, found[0], REPEATS[measurements.record["scale"]])


def lacking() -> str:
    """Why lme4 cannot run, if it cannot."""
    if not shutil.which("Rscript"):
        return "R is not installed"
    probe = subprocess.run(["Rscript", "-e", "library(lme4)"], capture_output=True, check=False)
    return "R lacks the package lme4" if probe.returncode else ""


def _race(pedigree: Path, repeats: int) -> Row:
    records = pl.read_csv(pedigree.with_name(RECORDS)).with_columns(pl.col("milk") / 1000)
    model: dict[str, Any] = {
        "pedigree": pl.read_csv(pedigree),
        "data": records,
        "traits": ["milk"],
        "fixed": {"classes": ["herd", "lact"]},
        "genetic": {"columns": ["id"]},
        "random": [{"name": "permanent", "column": "id"}],
    }
    try:
        turns: dict[str, list[Any]] = in_turn(
            {"lme4": partial(_lme4, pedigree), "ours": partial(_ours, model)}, repeats
        )
    except subprocess.CalledProcessError as error:  # a peer's failure is a result
        return {"failed": f"R stopped with {' '.join(error.stderr.split())}"[:200]}
    return {
        "records": len(records),
        "cows": records["id"].n_unique(),
        "animals": len(model["pedigree"]),
        "repeats": repeats,
        "ours": _with_medians(turns["ours"]),
        "lme4": [_with_medians(list(setting)) for setting in zip(*turns["lme4"], strict=True)],
    }


def _ours(model: dict[str, Any]) -> Row:
    mace.reml(model)  # R's script warms up likewise
    seconds, fit = timed(lambda: mace.reml(model))
    return dict(zip(VARIANCES, variances_in(fit.variances, "estimate"), strict=True)) | {
        "seconds": seconds,
        "rounds": fit.run["rounds"][-1]["round"],
        "log_likelihood": fit.run["log_likelihood"],
        "phases": fit.run["seconds"],
    }


def _lme4(pedigree: Path) -> list[Row]:
    with resources.as_file(resources.files(__package__) / "lme4.R") as script:
        command = ["Rscript", "--vanilla", script, pedigree, pedigree.with_name(RECORDS)]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return pl.read_csv(io.StringIO(done.stdout)).to_dicts()


def _with_medians(repeats: list[Row]) -> Row:
    timings = (key for key in repeats[0] if key.endswith("seconds"))
    return repeats[0] | {key: median(each[key] for each in repeats) for key in timings}


def _deviation(fit: Row, row: Row) -> float:
    """The largest relative one of a variance, from lme4's fit with the highest likelihood."""
    best = max(row["lme4"], key=lambda each: each["log_likelihood"])
    ours, theirs = (np.array([each[name] for name in VARIANCES]) for each in (fit, best))
    return float(max(abs(ours - theirs) / np.maximum(theirs, AGREEMENT * theirs.sum())))


def _fastest(row: Row) -> Row:
    accurate = (fit for fit in row["lme4"] if _deviation(fit, row) <= AGREEMENT)
    return min(accurate, key=lambda fit: fit["seconds"])


def summary(report: Report) -> str:
    row = unless_skipped(report, KEY)
    if _deviation(row["ours"], row) > AGREEMENT:
        raise NotMeasured("the estimates differ")
    return f"""On real Holsteins, lme4 at its fastest takes
        {_fastest(row)["seconds"] / row["ours"]["seconds"]:.1f} times our time."""


def _name(fit: Row) -> str:
    return f"lme4, {fit['root']}, {fit['optimiser']}"


def render(report: Report) -> None:
    row = unless_skipped(report, KEY)
    ours, fastest = row["ours"], _fastest(row)
    timing = f"the median of {row['repeats']} fits" if row["repeats"] > 1 else "that of one fit"
    report.text(
        f"""These data are real: {row["records"]:,} lactations of {row["cows"]:,} US Holstein cows,
        with a pedigree of {row["animals"]:,} animals (USDA AIPL; Vazquez et al. 2010, in the R
        package pedigreemm). The trait is milk / 1000. Herd and lactation are fixed, and each cow
        has a genetic and a permanent effect. The peer is {fastest["package"]}. Both programs start
        from tables in memory, after one fit to warm up, and they take turns. A time is {timing}.
        Ours is the whole of `mace.reml`, which also checks the input and gives standard errors and
        breeding values. lme4 gives only the variances, and skips its final derivatives."""
    )
    report.text(
        f"""lme4 knows no pedigrees, so the genetic effect's design is multiplied by a sparse *root*
        of the relationship matrix. The *pruned* root has an effect for each cow and each of her
        ancestors. The *merged* root joins the effects that reach the cows in the same proportions,
        which gives the same model with fewer equations. Building the root is timed, as our own work
        on the pedigree is. The Cholesky factor of the relationships among the cows would be a root
        too, but a much fuller one, and is left out. lme4's default optimiser is nloptwrap, and the
        *tuned* bobyqa has settings that we chose for speed on these data. A fit's *deviation* is
        the largest relative difference of a variance from lme4's fit with the highest likelihood,
        and a fit counts if that is at most {AGREEMENT:.1%}."""
    )
    fits = [("ours", ours, f"{ours['rounds']} rounds")]
    fits += [(_name(fit), fit, f"{fit['evaluations']} likelihoods") for fit in row["lme4"]]
    lines = [
        [
            *(name, steps, *(f"{fit[each]:.4f}" for each in VARIANCES)),
            *(f"{_deviation(fit, row):.3%}", three_digits(fit["seconds"])),
            f"{fit['seconds'] / ours['seconds']:.1f}",
        ]
        for name, fit, steps in fits
    ]
    header = ["Fit", "Work", *map(str.capitalize, VARIANCES), "Deviation", "Time (s)"]
    report.table("holstein", [*header, "Its time / ours"], lines)
    report.text(
        f"""The fastest fit of lme4 that counts has the {fastest["root"]} root and the optimiser
        "{fastest["optimiser"]}". Building the root takes {fastest["root_seconds"]:.3f} s of its
        {fastest["seconds"]:.3f} s. Its log-likelihood is {fastest["log_likelihood"]:,.3f}, and ours
        is {ours["log_likelihood"]:,.3f}. Of our time, {ours["phases"]["reading"]:.3f} s go to
        reading and checking the tables, and {ours["phases"]["estimating"]:.3f} s to the rounds."""
    )


def times(report: Report) -> dict[str, float]:
    """For the figure. Ours comes first."""
    row = unless_skipped(report, KEY)
    theirs = sorted(row["lme4"], key=lambda fit: fit["seconds"])
    return {"our REML": row["ours"]["seconds"]} | {_name(fit): fit["seconds"] for fit in theirs}
