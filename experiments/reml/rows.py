"""Reading REML's rows, of which some are skipped and some do not converge."""

import numpy as np
from numpy.typing import ArrayLike

from experiments.measurements import Measurements
from experiments.records import NotMeasured, Row
from experiments.report import Report
from mace.errors import warn


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def converged(row: Row) -> Row:
    """A fit that has not converged is compared with nothing."""
    if not row["converged"]:
        raise NotMeasured("no convergence")
    return row


def skip(measurements: Measurements, key: str, reason: str) -> None:
    """The reason gets a row of its own, so that a later run still finds `key` lacking."""
    if key not in (rows := measurements.record["rows"]):
        warn(f"the row '{key}' is skipped, as {reason}")
        if rows.get(f"skipped | {key}", reason) != reason:
            measurements.outdated.add(f"skipped | {key}")
        measurements.row(f"skipped | {key}", str, reason)


def unless_skipped(report: Report, key: str) -> Row:
    if key not in report.rows:
        raise NotMeasured(f"skipped, as {report.rows[f'skipped | {key}']}")
    return report.rows.finished(key)
