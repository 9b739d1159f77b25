"""Ducrocq's claims, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from experiments.claims import (
    Bound,
    Cause,
    Claim,
    Ratio,
    Runs,
    Unreported,
    one_at,
    over_replicates,
    several_at,
    shown,
    spread,
)
from experiments.ducrocq.measuring import (
    EIGENVALUES,
    NEAR_THE_BOUNDS,
    QUICK_SCALE,
    RUNS,
    SHALLOW,
    SMALLER,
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
    rows, scale = report.rows, QUICK_SCALE if report.is_quick else 1.0
    large, smaller = one_at(scale), several_at(SMALLER[report.record["scale"]])

    def both(figure: Callable[[Rounds], float], *keys: str) -> tuple[Runs, Runs]:
        values = partial(over_replicates, lambda n: figure(partial(smaller_rounds, rows, n)))
        return (
            Runs(values, smaller, ("smaller",)),
            Runs(partial(figure, partial(large_rounds, rows)), large, keys),
        )

    def gain_of_shallow(rounds: Rounds) -> float:
        if rows["shallow"]["relaxation"] != RUNS[ICD].relaxation:
            raise NotMeasured
        return rounds(ICD, "relative_change") / rounds("shallow", "relative_change")

    eigenvalues = partial(over_replicates, lambda n: rows[f"smaller | {n}"]["largest_eigenvalue"])
    return [
        Claim(
            "ICD converges with a relaxation of 0.9, and diverges with 1.0",
            "Discussion, paragraph 1",
            "largest eigenvalue",
            Bound(*EIGENVALUES),
            Runs(eigenvalues, smaller, ("smaller",)),
            Runs(lambda: rows["population"]["largest_eigenvalue"], large, ("population",)),
            calibrated=True,
        ),
        Claim(
            "ICD 0.9 has three exact figures after 40 to 45 rounds",
            "Results, paragraph 3",
            "its rounds",
            Bound(most=45),
            *both(lambda rounds: rounds(ICD, "largest_error"), f"run | {ICD}"),
            style=".0f",
            cause=partial(_left_open, rows),
        ),
        Claim(
            "ICD needs far fewer rounds than GS-J",
            "Results, paragraph 3, and Table I",
            f"GS-J 0.9's rounds / ICD 0.9's, to a mean error of {TARGETS['mean_error']}",
            Ratio(150 / 40, is_gain=True),
            *both(gain_of_icd, f"run | {ICD}", "run | GS-J 0.9"),
            cause=partial(_standard_varies, rows),
        ),
        Claim(
            f"Fewer data and {SHALLOW} generations need nearly 3 times fewer rounds",
            "Discussion, paragraph 1",
            f"ICD 0.9's rounds with all generations / with {SHALLOW}, to a relative change of "
            f"{TARGETS['relative_change']}",
            Ratio(3),
            *both(gain_of_shallow, f"run | {ICD}", "shallow"),
            unreported=Unreported(
                "the size of his smaller data set",
                Runs(
                    partial(_with_fewer_data, rows),
                    f"{large} against {smaller}",
                    (f"run | {ICD}", "shallow", "smaller"),
                ),
                partial(_taken_away, rows),
            ),
        ),
    ]


def _with_fewer_data(rows: Rows) -> list[float]:
    """The large run's rounds over a shallow pedigree's: with the same data, and with fewer."""
    figure = "relative_change"
    fewer = over_replicates(lambda n: smaller_rounds(rows, n, "shallow", figure))
    shallow = large_rounds(rows, "shallow", figure), float(np.median(fewer))
    return [large_rounds(rows, ICD, figure) / rounds for rounds in shallow]


def _standard_varies(rows: Rows) -> Cause:
    def taken(name: str) -> str:
        smaller = over_replicates(lambda n: smaller_rounds(rows, n, name, "mean_error"))
        large = shown(large_rounds(rows, name, "mean_error"), ".0f")
        return f"{large} on the large population, and {spread(smaller, '.0f')} on the smaller ones"

    return Cause(f"""The ratio moves with the rounds of GS-J, which differ much from one population
        to the next. They are {taken("GS-J 0.9")}, against his 150. Those of ICD are {taken(ICD)},
        against his 40.""")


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
    same, fewer = (shown(ratio, ".2f") for ratio in _with_fewer_data(rows))
    return Cause(f"""His shallow run also had fewer data, and he does not say how many. The ratio is
        {same} if we keep all the data, and {fewer} if the shallow run has those of a smaller
        population. The calibration leaves few long lines, so cutting them changes little. With the
        elite's pedigrees complete, and the safe relaxation for each depth, the ratio is
        {spread(np.divide(*_tested(rows, "complete")))}. Our simulation can thus have his eigenvalue
        or his gain from a shallow pedigree, but not both.""")
