"""What the products in 16 bits gain on the whole call."""

from collections.abc import Callable
from pathlib import Path
from unittest import mock

from experiments import solvers, systems
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from experiments.records import Row
from experiments.report import Report
from experiments.solvers import OURS
from factor import integers
from mace.reports.plots import three_digits

_KEY = "without 16 bits"


def measure(measurements: Measurements, build: Callable[[], systems.System]) -> None:
    measurements.row(_KEY, lambda: isolated(_in_single, systems.store(build())))


def _in_single(watch: Stopwatch, path: Path) -> Row:
    """As on a processor without the instructions."""
    solvers.warm_up()
    with mock.patch.object(integers, "are_quick", lambda: False):
        return solvers.ours(systems.load(path), watch, precision="mixed")[1]


def render(report: Report) -> None:
    single, default = report.together(_KEY, f"solve | Large | {OURS}")
    report.text(
        f"""On Large, our mixed precision takes {three_digits(single["total"])} s with all its
        products in single precision, and {three_digits(default["total"])} s by default. That is
        {single["total"] / default["total"]:.2f} times as fast."""
    )
