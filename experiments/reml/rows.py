"""The figures that REML was meant to reach, and whether the rows reach them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from experiments.claims import Bound
from experiments.measurements import Measurements
from experiments.records import NotMeasured, Row
from experiments.report import Report, cells
from mace.errors import warn
from mace.reports.plots import three_digits

TARGET_HEADER = ["Figure", "Target", "Measured", "Met"]


class Target(NamedTuple):
    figure: str
    bound: Bound
    value: Callable[[Report], float]
    goal: Bound | None = None  # a stricter bound, which was hoped for

    def line(self, report: Report) -> list[str]:
        goal = f" (goal: {self.goal.shown('g')})" if self.goal else ""
        return [self.figure, self.bound.shown("g") + goal, *cells(2, self._judged, report)]

    def _judged(self, report: Report) -> list[str]:
        value = self.value(report)
        verdict = "yes" if self.bound.keeps(value) else "no"
        if self.goal and self.bound.keeps(value):
            verdict += ", and the goal too" if self.goal.keeps(value) else ", but not the goal"
        return [three_digits(value), verdict]


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def converged(row: Row) -> Row:
    """A fit that has not converged meets no target."""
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
