"""The exact and the sampled method on the same data."""

from functools import partial

import numpy as np

from experiments.measurements import Measurements
from experiments.reml.data import Countries
from experiments.reml.fits import FIT_HEADER, fit_cells, fit_countries
from experiments.reml.rows import converged, rms
from experiments.report import Report
from ordering.kernel import Array

METHODS = ("exact", "sampled")


def measure(measurements: Measurements, small: Countries) -> None:
    for method in METHODS:
        measurements.row(f"small | {method}", partial(fit_countries, small, method=method))


def _distances(report: Report) -> Array:
    """In the exact method's standard errors, for the estimates that have one."""
    exact, sampled = (converged(report.rows.finished(f"small | {method}")) for method in METHODS)
    one, other, errors = (
        np.array(each["sds"] + each["correlations"], dtype=float)
        for each in (exact["estimates"], sampled["estimates"], exact["standard_errors"])
    )
    return abs(one - other)[errors > 0] / errors[errors > 0]


def render(report: Report) -> None:
    rows = [report.rows.finished(f"small | {method}") for method in METHODS]
    report.text(
        f"""Both methods estimate the {rows[0]["parameters"]} sire standard deviations and
        correlations of Small, from the same files."""
    )
    report.table("methods", FIT_HEADER, [fit_cells(row) for row in rows])
    with report.part("The distance between their estimates"):
        distances = _distances(report)
        report.text(
            f"""We divide the difference between the two estimates of a parameter by the exact
            method's standard error. Over the {len(distances)} parameters that have one, that
            distance has an rms of {rms(distances):.3f}, and is {distances.max():.3f} at most."""
        )
