"""Ducrocq's claims, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from experiments.claims import Bound, Cause, Claim, Ratio, over_replicates, spread
from experiments.ducrocq.measuring import (
    EIGENVALUES,
    NEAR_THE_BOUNDS,
    RUNS,
    SHALLOW,
    TARGETS,
    rounds_to,
)
from experiments.measurements import replicates
from experiments.records import NotMeasured, Rows
from experiments.report import Report

ICD = "ICD 0.9"
Rounds = Callable[[str, str], float]  # of a run, until a figure stays under its target


def large_rounds(rows: Rows, name: str, figure: str) -> float:
    run = rows[name if name == "shallow" else f"run | {name}"]
    if figure not in run:
        raise NotMeasured
    return rounds_to(run, figure) or np.inf


def smaller_rounds(rows: Rows, number: int, name: str, figure: str) -> float:
    return float(rows[f"smaller | {number}"]["rounds"][name][figure] or np.inf)


def gain_of_icd(rounds: Rounds) -> float:
    return rounds("GS-J 0.9", "mean_error") / rounds(ICD, "mean_error")


def claims(report: Report) -> list[Claim]:
    rows = report.rows

    def claim(
        text: str, name: str, paper: Any, figure: Callable[[Rounds], float], **more: Any
    ) -> Claim:
        values = partial(over_replicates, lambda n: figure(partial(smaller_rounds, rows, n)))
        return Claim(
            text, name, paper, values, partial(figure, partial(large_rounds, rows)), **more
        )

    def gain_of_shallow(rounds: Rounds) -> float:
        if rows["shallow"]["relaxation"] != RUNS[ICD].relaxation:
            raise NotMeasured
        return rounds(ICD, "relative_change") / rounds("shallow", "relative_change")

    return [
        Claim(
            "ICD converges with a relaxation of 0.9, and diverges with 1.0",
            "largest eigenvalue",
            Bound(*EIGENVALUES),
            partial(over_replicates, lambda n: rows[f"smaller | {n}"]["largest_eigenvalue"]),
            lambda: rows["population"]["largest_eigenvalue"],
            calibrated=True,
        ),
        claim(
            "ICD 0.9 has three exact figures after 40 to 45 rounds",
            "its rounds",
            Bound(most=45),
            lambda rounds: rounds(ICD, "largest_error"),
            style=".0f",
            cause=partial(_left_open, rows),
        ),
        claim(
            "ICD needs far fewer rounds than GS-J",
            f"GS-J 0.9's rounds / ICD 0.9's, to a mean error of {TARGETS['mean_error']}",
            Ratio(150 / 40, is_gain=True),
            gain_of_icd,
        ),
        claim(
            f"A pedigree of {SHALLOW} generations needs nearly 3 times fewer rounds",
            f"ICD 0.9's rounds with all / with {SHALLOW}, to a relative change of "
            f"{TARGETS['relative_change']}",
            Ratio(3),
            gain_of_shallow,
            cause=partial(_taken_away, rows),
        ),
    ]


def _tested(rows: Rows, test: str) -> Any:
    """The rounds of the test's two runs, each over the smaller populations."""
    pairs = [rows[f"causes | {number}"][test] for number in replicates()]
    return np.array([[rounds or np.inf for rounds in pair] for pair in pairs]).T


def _left_open(rows: Rows) -> Cause:
    low, high = (spread(each, ".0f") for each in _tested(rows, "near the bounds"))
    return Cause(f"""The paper fixes the eigenvalue only within bounds, and the rounds depend on
        where it lies, as well as on the seed. Calibrated to {NEAR_THE_BOUNDS[0]}, the same
        populations take {low} rounds, and calibrated to {NEAR_THE_BOUNDS[1]} they take {high}.""")


def _taken_away(rows: Rows) -> Cause:
    return Cause(f"""The calibration leaves few long lines, so cutting them changes little. With the
        elite's pedigrees complete, and the safe relaxation for each depth, the ratio is
        {spread(np.divide(*_tested(rows, "complete")))}. Our simulation can thus have his eigenvalue
        or his gain from a shallow pedigree, but not both.""")
