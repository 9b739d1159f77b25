"""The sampled method on one trait and very many animals."""

import polars as pl

from experiments.measurements import Measurements
from experiments.records import Row
from experiments.reml import fits
from experiments.reml.fits import FIT_HEADER, VARIANCES
from experiments.report import Report
from mace.reports.plots import three_digits
from mace.simulation.herds import SCORE_VARIANCES

KEY = "national"
ANIMALS = {"paper": 1_000_000, "quick": 10_000}


def measure(measurements: Measurements) -> None:
    measurements.row(KEY, _fit, ANIMALS[measurements.record["scale"]], measurements.seed)


def _fit(animals: int, seed: int) -> Row:
    with fits.of_scores(animals, seed, method="sampled") as (fit, out):
        row = fits.run_apart(fit, out) | {"animals": animals}
        if row.get("converged"):
            table = pl.read_csv(out / "variances.csv")
            row["truth"] = [SCORE_VARIANCES[name] for name in VARIANCES]
            row |= {key: fits.variances_in(table, key) for key in ("estimate", "standard_error")}
    return row


def render(report: Report) -> None:
    row = report.rows.finished(KEY)
    report.text(
        f"""`mace reml --method sampled` fits the repeatability model to {row["animals"]:,}
        simulated animals with as many records, in a process of its own. The time runs from reading
        the files to writing the results, which include the breeding values. The rounds take
        {three_digits(sum(row["round_seconds"]))} s of it."""
    )
    line = [*fits.fit_cells(row), f"{row['peak_memory'] / 1e9:.2f}"]
    report.table("national", [*FIT_HEADER, "Peak (GB)"], [line])
    if row["converged"]:
        columns = zip(VARIANCES, row["truth"], row["estimate"], row["standard_error"], strict=True)
        lines = [
            [name, f"{true:.4f}", f"{estimate:.4f}"]
            + ([f"{error:.4f}", f"{(estimate - true) / error:+.2f}"] if error else ["", ""])
            for name, true, estimate, error in columns
        ]
        header = ["Variance", "Truth", "Estimate", "Standard error", "Error in standard errors"]
        report.table("variances", header, lines)
