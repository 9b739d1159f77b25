"""The cost of an exact round, in factorisations of its own matrix on its own ordering."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import factor
from experiments.measurements import Measurements
from experiments.records import Row
from experiments.reml import national
from experiments.reml.data import Countries
from experiments.reml.fits import VARIANCES, Fit, of_countries, of_scores, run_here, warm_up
from experiments.report import Report, cells
from experiments.timing import timed
from mace.reports.plots import three_digits

Prepare = Callable[..., AbstractContextManager[tuple[Fit, Path]]]
ROUNDS = 3
SHARE = 0.2  # of Large, with all countries
FEW = 7  # countries, with all of Large's animals

_MODELS = {
    "national": "the repeatability model",
    "few countries": "MACE in Large's largest countries",
    "all countries": "MACE in all of Large's countries",
}


def measure(measurements: Measurements, large: Countries) -> None:
    animals = national.ANIMALS[measurements.record["scale"]]
    scores = partial(of_scores, animals, measurements.seed)
    measurements.row("round | national", _cost, scores, f"{animals:,} animals", len(VARIANCES))
    for name, part in (
        ("few countries", large._replace(places=large.places[:FEW])),
        ("all countries", large._replace(share=min(SHARE, large.share))),
    ):
        size = f"{len(part.places)} countries, {part.share:.0%} of the animals"
        given = partial(of_countries, part), size, part.parameters
        measurements.row(f"round | {name}", _cost, *given)


def _cost(prepare: Prepare, size: str, parameters: int) -> Row:
    """The factorisations are timed inside the fit, so that nothing about them can differ."""
    refactor, seconds, plans = factor.Factor.refactor, [], []

    def clocked(self: factor.Factor, values: Any) -> Any:
        taken, result = timed(lambda: refactor(self, values))
        seconds.append(taken)
        plans.append(self.plan)
        return result

    warm_up()
    with (
        prepare(method="exact", max_rounds=ROUNDS) as (fit, out),
        patch.object(factor.Factor, "refactor", clocked),
    ):
        if "failed" in (row := run_here(fit, out)):
            return row
    return row | {
        "size": size,
        "parameters": parameters,
        "factor_seconds": seconds,
        "flops": plans[0].flops,
    }


def _seconds(row: Row) -> tuple[float, float]:
    """Of a factorisation, and of a round. Round 0 is the start, which also sets up."""
    return median(row["factor_seconds"]), median(row["round_seconds"][1:])


def render(report: Report) -> None:
    report.text(
        f"""An exact round forms the equations, factors them, computes the entries of their inverse
        that the gradient needs, and solves once for each parameter. We run up to {ROUNDS} rounds
        after the start, and time the numerical factorisations inside them, so the matrix and the
        ordering are the same. Both times are medians. The other work weighs more beside a
        small factor."""
    )
    header = ["Model", "Size", "Parameters", "Gflop of the factor", "Factorisation (s)"]
    lines = [[words, *cells(6, _cells, report, model)] for model, words in _MODELS.items()]
    report.table("rounds", [*header, "Round (s)", "Round / factorisation"], lines)


def _cells(report: Report, model: str) -> list[str]:
    row = report.rows.finished(f"round | {model}")
    factoring, whole = _seconds(row)
    figures = row["flops"] / 1e9, factoring, whole, whole / factoring
    return [row["size"], str(row["parameters"]), *map(three_digits, figures)]
