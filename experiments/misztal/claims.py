"""Misztal's claims, judged with and without groups, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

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
    spread,
)
from experiments.measurements import replicates
from experiments.misztal.equations import TOLERANCE
from experiments.misztal.measuring import (
    BICGSTAB,
    CHANGES,
    GROUPS,
    MEAN,
    MOST_PLAIN_ROUNDS,
    PCG,
    SIZES,
    SMALLER,
    TINY,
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
    rows, scale = report.rows, report.record["scale"]
    his = SIZES["paper"][0]
    large, share = one_at(SIZES[scale][0] / his), SMALLER[scale][0] / his
    cases = [under(rows, start.removesuffix(" | ")) if start else rows for start in CASES]

    def in_both_cases(*keys: str) -> tuple[str, ...]:
        return tuple(start + key for start in CASES for key in keys)

    def both(figure: Figure, *keys: str) -> tuple[Runs, Runs]:
        def smaller() -> list[float]:
            return [figure(case[f"smaller | {n}"]) for case in cases for n in replicates()]

        return (
            Runs(smaller, several_at(share, len(cases)), in_both_cases("smaller")),
            Runs(lambda: [figure(case) for case in cases], large, in_both_cases(*keys)),
        )

    def of_rounds(text: str, where: str, name: str, key: str, base: str, **more: Any) -> Claim:
        figure = partial(_ratio, key, base)
        more.setdefault("cause", partial(_rounding, rows, figure))
        return Claim(text, where, name, Ratio(_his(key, base)), *both(figure, key, base), **more)

    def converging(runs: Any) -> int:
        return sum(runs[f"unsymmetric | {b}"]["status"] == "converged" for b in CHANGES)

    def plain(size: str, key: str) -> Runs:
        return Runs(lambda: rows[key]["history"][-1], size, (key,))

    return [
        Claim(
            "With the plain preconditioner, small unsymmetric equations converge",
            "Results, paragraph 1",
            f"last squared residual, within {MOST_PLAIN_ROUNDS} rounds",
            Bound(most=TOLERANCE),
            large=plain(f"{TINY[0]} animals", "plain | small"),
            style=".0e",
        ),
        Claim(
            "With it, large ones do not",
            "Results, paragraph 1",
            f"last squared residual, within {MOST_PLAIN_ROUNDS} rounds",
            Bound(least=TOLERANCE),
            large=plain(large, "plain | large"),
            style=".0e",
        ),
        of_rounds(
            "Bi-CGSTAB needs slightly fewer rounds than PCG",
            "Results, paragraph 2",
            "its rounds / PCG's",
            BICGSTAB,
            PCG,
        ),
        Claim(
            "The two solvers reach the same breeding values",
            "Results, paragraph 2",
            "least correlation with the exact ones",
            Bound(least=0.99999),
            *both(_agreement, PCG, BICGSTAB),
            style=".6f",
            unreported=Unreported(
                "the scores' mean",
                Runs(partial(by_mean, rows), several_at(share), ("smaller", "uncentred")),
                partial(centring_matters, rows),
            ),
        ),
        of_rounds(
            "The unsymmetric equations double the rounds",
            "Results, paragraph 3",
            "rounds at b = 0 / regular",
            UNCHANGED,
            BICGSTAB,
        ),
        Claim(
            "Their round costs 30% more",
            "Results, paragraph 3",
            "its time / a regular one's",
            Ratio(TABLE_1[UNCHANGED].seconds / TABLE_1[BICGSTAB].seconds),
            Runs(lambda: np.ravel([_costs(rows, s) for s in CASES]), large, in_both_cases("time")),
            cause=partial(_round_costs, rows),
        ),
        Claim(
            "They converge for every b",
            "Table 1",
            "values of b that converge",
            Bound(len(CHANGES), len(CHANGES)),
            *both(converging, "unsymmetric"),
            style=".0f",
            cause=partial(_changes, rows),
        ),
        of_rounds(
            "Larger changes take more rounds",
            "Results, paragraph 3",
            "rounds at b = 0.05 / at b = 0",
            _MOST_CHANGED,
            UNCHANGED,
            cause=partial(_changes, rows),
        ),
    ]


def _agreement(runs: Any) -> float:
    return float(min(runs[key]["correlation"] for key in (PCG, BICGSTAB)))


def by_mean(rows: Rows) -> list[float]:
    """The solvers' agreement without groups: with centred scores, and with a mean."""
    return [
        float(np.median([_agreement(rows[f"{kind} | {n}"]) for n in replicates()]))
        for kind in ("smaller", "uncentred")
    ]


def centring_matters(rows: Rows) -> Cause:
    centred, uncentred = by_mean(rows)
    return Cause(
        f"""The agreement depends on centring the scores, as we do, and the paper does not say
        whether he did. A mean inflates the right-hand side, so both solvers meet the tolerance
        sooner. On the smaller populations the correlation is {centred:.6f} with centred scores, and
        {uncentred:.6f} with a mean of {MEAN:g} standard deviations."""
    )


def _rounding(rows: Rows, figure: Figure) -> Cause:
    values = [figure(runs) for runs in rows["rounding"]]
    return Cause(
        f"""Bi-CGSTAB's rounds are largely a matter of chance, and the paper has one run. To test
        that, we solved one smaller population {len(values)} times, with the right-hand side changed
        only in its last digit.""",
        f"""Rounding alone gives this ratio the values {spread(values)}.""",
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


def plain_is_slow(rows: Rows) -> str:
    def outcome(name: str) -> str:
        run = rows["precision"][name]
        if run["status"] == "converged":
            return f"converges in {run['rounds']:,} rounds"
        return f"ends at {run['residual']:.0e} after {run['rounds']:,} rounds"

    return f"""On one smaller population, and given more rounds, it {outcome("plain")}. The paper
        does not give its precision. With the products rounded to single precision it
        {outcome("plain, single")}, while the modified one {outcome("modified, single")}."""
