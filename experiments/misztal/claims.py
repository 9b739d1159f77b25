"""Misztal's claims, each with and without groups, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from experiments.claims import Bound, Cause, Claim, Ratio, over_replicates, spread
from experiments.misztal.measuring import (
    BICGSTAB,
    CHANGES,
    GROUPS,
    MOST_PLAIN_ROUNDS,
    PCG,
    UNCHANGED,
)
from experiments.records import Rows, under
from experiments.report import Report


class Published(NamedTuple):
    name: str
    rounds: int
    seconds: float  # a round


TABLE_1 = {
    PCG: Published("Regular, PCG", 189, 13.1),
    BICGSTAB: Published("Regular, Bi-CGSTAB", 166, 26.0),
    UNCHANGED: Published("Unsymmetric, b = 0", 318, 34.0),
    "unsymmetric | 0.01": Published("Unsymmetric, b = 0.01", 369, 37.3),
    "unsymmetric | 0.03": Published("Unsymmetric, b = 0.03", 477, 37.1),
    "unsymmetric | 0.05": Published("Unsymmetric, b = 0.05", 520, 37.4),
}
CASES = dict(zip(GROUPS, ("no groups", "with groups"), strict=True))
_MOST_CHANGED = f"unsymmetric | {CHANGES[-1]}"
Figure = Callable[[Any], float]  # of one population's runs


def count(run: Any) -> float:
    """The rounds, which are infinite for a run that did not converge."""
    return (
        float(run.get("rounds") or len(run["history"])) if run["status"] == "converged" else np.inf
    )


def _ratio(key: str, base: str, runs: Any) -> float:
    return count(runs[key]) / count(runs[base])


def _his(key: str, base: str) -> float:
    return TABLE_1[key].rounds / TABLE_1[base].rounds


def claims(report: Report) -> list[Claim]:
    by_case = [_of_case(report, start) for start in CASES]
    return [claim for pair in zip(*by_case, strict=True) for claim in pair]


def _of_case(report: Report, start: str) -> list[Claim]:
    rows, case = (
        under(report.rows, start.removesuffix(" | ")) if start else report.rows,
        CASES[start],
    )

    def claim(text: str, name: str, paper: Ratio | Bound, figure: Figure, **more: Any) -> Claim:
        values = partial(over_replicates, lambda n: figure(rows[f"smaller | {n}"]))
        more.setdefault("large", partial(figure, rows))
        return Claim(f"{text} ({case})", name, paper, values, **more)

    def of_rounds(text: str, name: str, key: str, base: str, *, is_gain: bool = False) -> Claim:
        figure = partial(_ratio, key, base)
        cause = (
            partial(_changes, rows) if key == _MOST_CHANGED else partial(_rounding, rows, figure)
        )
        return claim(text, name, Ratio(_his(key, base), is_gain), figure, cause=cause)

    return [
        of_rounds(
            "Bi-CGSTAB needs slightly fewer rounds than PCG",
            "its rounds / PCG's",
            BICGSTAB,
            PCG,
            is_gain=True,
        ),
        claim(
            "The solvers reach the same breeding values",
            "least correlation with the exact ones",
            Bound(least=0.99999),
            lambda runs: min(runs[key]["correlation"] for key in (PCG, BICGSTAB)),
            style=".6f",
        ),
        of_rounds(
            "The unsymmetric equations double the rounds",
            "rounds at b = 0 / regular",
            UNCHANGED,
            BICGSTAB,
        ),
        Claim(
            f"Their round costs 30% more ({case})",
            "its time / a regular one's",
            Ratio(TABLE_1[UNCHANGED].seconds / TABLE_1[BICGSTAB].seconds),
            partial(_costs, report.rows, start),
            cause=partial(_round_costs, report.rows),
        ),
        claim(
            "They converge for every b",
            "values of b that converge",
            Bound(len(CHANGES), len(CHANGES)),
            lambda runs: sum(runs[f"unsymmetric | {b}"]["status"] == "converged" for b in CHANGES),
            style=".0f",
            cause=partial(_changes, rows),
        ),
        of_rounds(
            "Larger changes take more rounds",
            "rounds at b = 0.05 / at b = 0",
            _MOST_CHANGED,
            UNCHANGED,
        ),
        claim(
            "The plain preconditioner diverges on them",
            f"squared residual after {MOST_PLAIN_ROUNDS} rounds",
            Bound(least=1),
            lambda runs: runs["plain"]["residual"],
            large=None if GROUPS[start] else lambda: rows["plain | large"]["history"][-1],
            cause=partial(_plain_is_slow, rows),
            style=".1g",
        ),
    ]


def _rounding(rows: Rows, figure: Figure) -> Cause:
    values = [figure(runs) for runs in rows["rounding"]]
    return Cause(
        f"""Bi-CGSTAB's rounds are largely a matter of chance, and the paper has one run. To test
        that, we solved one smaller population {len(values)} times, with the right-hand side changed
        only in its last digit.""",
        f"""Rounding alone gives this ratio the values {spread(values)}. The seed moves it too, as
        the range in the table shows.""",
    )


def _changes(rows: Rows) -> Cause:
    def growth(key: str) -> str:
        return spread(over_replicates(lambda n: _ratio(key, UNCHANGED, rows[f"smaller | {n}"])))

    return Cause(
        """It is the scatter of the random changes that slows the solver. They can give H negative
        eigenvalues, which no real genotypes do. To test that, we set every change to their
        mean.""",
        f"""The rounds at b = 0.05, divided by those at b = 0, are then {growth("even")}. With the
        scatter the figure is: {growth(_MOST_CHANGED)}.""",
    )


def _costs(rows: Rows, start: str) -> list[float]:
    seconds = rows[f"{start}time"]["seconds"]
    return list(np.divide(seconds[UNCHANGED], seconds[BICGSTAB]))


def _round_costs(rows: Rows) -> Cause:
    without, grouped = (spread(_costs(rows, start)) for start in CASES)
    return Cause(
        f"""With groups, our product takes four passes through the pedigree, and without them two.
        The ratio is {grouped} with groups, and {without} without."""
    )


def _plain_is_slow(rows: Rows) -> Cause:
    def outcome(name: str) -> str:
        run = rows["precision"][name]
        if run["status"] == "converged":
            return f"converges in {run['rounds']:,} rounds"
        return f"ends at {run['residual']:.0e} after {run['rounds']:,} rounds"

    return Cause(
        """We find the plain preconditioner slow, and not divergent. It is sensitive to rounding,
        though, and the paper does not give its precision. To test that, we gave it more rounds on
        one smaller population, and then also rounded the products to single precision.""",
        f"""It {outcome("plain")}. In single precision it {outcome("plain, single")}, while the
        modified one {outcome("modified, single")}.""",
    )
