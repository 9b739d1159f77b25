"""Ducrocq's claims, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from experiments.claims import Bound, Claim, Ratio, over_replicates
from experiments.ducrocq.measuring import EIGENVALUES, RUNS, SHALLOW, TARGETS, rounds_to
from experiments.records import NotMeasured, Rows
from experiments.report import Report

ICD = "ICD 0.9"
JACOBI = [name for name, run in RUNS.items() if run.method == "jacobi"]
Rounds = Callable[[str, str], float]  # of a run, until a figure stays under its target


def large_rounds(rows: Rows, name: str, figure: str) -> float:
    run = rows[name if name == "shallow" else f"run | {name}"]
    if figure not in run:
        raise NotMeasured
    return rounds_to(run, figure) or np.inf


def smaller_rounds(rows: Rows, number: int, name: str, figure: str) -> float:
    return float(rows[f"smaller | {number}"]["rounds"][name][figure] or np.inf)


def gain_of_icd(rounds: Rounds) -> float:
    return min(rounds(name, "mean_error") for name in JACOBI) / rounds(ICD, "mean_error")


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
        ),
        claim(
            "ICD needs far fewer rounds than GS-J",
            f"the best GS-J's rounds / ICD 0.9's, to a mean error of {TARGETS['mean_error']}",
            Ratio(150 / 40, is_gain=True),
            gain_of_icd,
        ),
        claim(
            f"A pedigree of {SHALLOW} generations needs nearly 3 times fewer rounds",
            f"ICD 0.9's rounds with all / with {SHALLOW}, to a relative change of "
            f"{TARGETS['relative_change']}",
            Ratio(3),
            gain_of_shallow,
        ),
    ]
