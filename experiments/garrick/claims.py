"""Garrick's claims, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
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
    spread,
)
from experiments.garrick.following import key
from experiments.garrick.measuring import (
    ABSORBED,
    BLOCK,
    BY_TRAIT,
    DIAGONAL,
    HIS_RULES,
    SIZES,
    SMALLER,
)
from experiments.records import Rows, under
from experiments.report import Report
from ordering.kernel import Array

# Rounds to each of his rules, and seconds a round.
TABLE_1 = {
    BY_TRAIT: (1768, 1826, 4373, 5435, 2617, 0.17),
    DIAGONAL: (1575, 3227, 4627, 6182, 2624, 0.15),
    BLOCK: (2483, 2858, 2858, 2858, 2502, 0.15),
    ABSORBED: (2123, 3289, 3386, 6965, 8641, 0.21),
}
HIS = [key(*rule) for rule in HIS_RULES]
_TIGHTEST, _CR = HIS[-2:]
HIS_ANIMALS = 2_500_000
_HIS_ROUNDS = np.array([row[:-1] for row in TABLE_1.values()], dtype=float)


def rounds(run: Any, rule: str) -> float:
    """Infinite for a rule that was never met."""
    return float(run["stops"].get(rule, {"round": np.inf})["round"])


def table(runs: Any) -> Array:
    """Our rounds, laid out as his Table 1."""
    return np.array([[rounds(runs[name], rule) for rule in HIS] for name in TABLE_1])


def _by_absorbing(runs: Any) -> float:
    return rounds(runs[ABSORBED], _CR) / rounds(runs[DIAGONAL], _CR)


def by_means(rows: Rows) -> list[float]:
    """What absorption does on the smaller populations: with centred weights, and as they are."""
    centred = over_replicates(lambda n: _by_absorbing(rows[f"centred | {n}"]))
    plain = over_replicates(lambda n: _by_absorbing(rows[f"smaller | {n}"]["runs"]))
    return [float(np.median(ratios)) for ratios in (centred, plain)]


def _by_block(runs: Any) -> float:
    return rounds(runs[BLOCK], _TIGHTEST) / rounds(runs[DIAGONAL], _TIGHTEST)


def _by_rounding(rounds: Array) -> float:
    return float((rounds[:2, :-1].max(axis=0) / rounds[:2, :-1].min(axis=0)).max())


def _least_correlation(runs: Any, rule: str = _CR) -> float:
    stops = [runs[name]["stops"].get(rule, {"correlation": np.nan}) for name in TABLE_1]
    return float(np.min([stop["correlation"] for stop in stops]))


def _by_stopping_point(rows: Rows) -> list[float]:
    return [_least_correlation(under(rows, "run"), rule) for rule in (_CR, _TIGHTEST)]


def claims(report: Report) -> list[Claim]:
    rows, scale = report.rows, report.record["scale"]
    large, smaller = (
        one_at(SIZES[scale][0] / HIS_ANIMALS),
        several_at(SMALLER[scale][0] / HIS_ANIMALS),
    )

    def both(figure: Callable[[Any], float]) -> tuple[Runs, Runs]:
        values = partial(over_replicates, lambda n: figure(rows[f"smaller | {n}"]["runs"]))
        return (
            Runs(values, smaller, ("smaller",)),
            Runs(lambda: figure(under(rows, "run")), large, ("run",)),
        )

    def costs() -> Array:
        seconds = rows["time"]["seconds"]
        return np.divide(seconds[ABSORBED], seconds[DIAGONAL])

    return [
        Claim(
            "The methods reach the same solutions",
            "Results, paragraph 1",
            "least correlation of an effect with its exact solution, at cr",
            Bound(least=0.99),
            *both(_least_correlation),
            style=".4f",
            unreported=Unreported(
                "the stopping rule",
                Runs(partial(_by_stopping_point, rows), large, ("run",)),
                partial(_cr_is_loose, rows),
            ),
        ),
        Claim(
            "Absorption in parts costs little",
            "Results, paragraph 2",
            "time of a round, absorbed / complete",
            Bound(most=TABLE_1[ABSORBED][-1] / TABLE_1[DIAGONAL][-1]),
            Runs(costs, large, ("time",)),
            cause=partial(_timing_scatters, rows),
        ),
        Claim(
            "Rounding alone changes the rounds",
            "Results, paragraph 3",
            "largest ratio between the first two rows of Table 1, under the change rule",
            Ratio(_by_rounding(_HIS_ROUNDS)),
            *both(lambda runs: _by_rounding(table(runs))),
            cause=partial(_rounding_is_chance, rows),
        ),
        Claim(
            "The block preconditioner is much faster at a tight tolerance",
            "Results, paragraph 4",
            "rounds to a change of 1e-13, block / diagonal",
            Ratio(TABLE_1[BLOCK][3] / TABLE_1[DIAGONAL][3], is_gain=True),
            *both(_by_block),
            cause=partial(_block_is_a_dip, rows),
        ),
        Claim(
            "Absorption makes cr much stricter",
            "Results, paragraph 5",
            "rounds to cr, absorbed / complete",
            Ratio(TABLE_1[ABSORBED][4] / TABLE_1[DIAGONAL][4]),
            *both(_by_absorbing),
            unreported=Unreported(
                "the traits' means",
                Runs(partial(by_means, rows), smaller, ("centred", "smaller")),
                partial(_means_matter, rows),
            ),
        ),
    ]


def _means_matter(rows: Rows) -> Cause:
    shrinks = over_replicates(lambda n: rows[f"smaller | {n}"]["rhs_shrinks"])
    centred, plain = by_means(rows)
    return Cause(f"""The effect comes from the traits' means, which the paper does not give. They
        make up most of b, and absorption takes them out, which divides its norm by
        {spread(shrinks, ".0f")}. The ratio is {plain:.2f} with the means that we chose, and
        {centred:.2f} with the weights centred. So any likeness to his figure is a coincidence.""")


def _block_is_a_dip(rows: Rows) -> Cause:
    block, plain = (
        [rounds(run, _TIGHTEST) for run in rows["rounding"][n]] for n in (BLOCK, DIAGONAL)
    )
    return Cause(f"""His block meets three tolerances in the very same round, {TABLE_1[BLOCK][1]:,}.
        So two of its residuals happened to be all but equal, and the rule stopped by chance. With
        the right-hand side of one smaller population changed in its last digit, our ratio is
        {spread(np.divide.outer(block, plain).ravel())}. At cr, which has no such dips, his own
        ratio is {TABLE_1[BLOCK][4] / TABLE_1[DIAGONAL][4]:.2f}.""")


def _rounding_is_chance(rows: Rows) -> Cause:
    runs = [[rounds(run, rule) for rule in HIS] for run in rows["rounding"][DIAGONAL]]
    ratios = [_by_rounding(np.array(pair)) for pair in combinations(runs, 2)] or [1.0]
    return Cause(f"""The effect is there, and its size is chance. Between pairs of runs on one
        smaller population, whose right-hand sides differ only in the last digit, the same figure is
        {spread(ratios)}. The paper has one pair.""")


def _cr_is_loose(rows: Rows) -> Cause:
    at_cr, tightest = _by_stopping_point(rows)
    return Cause(f"""He compares the methods with one another, and does not say at which of his five
        stopping points. We set each beside the exact solution, so two of them that both come close
        to it also agree with each other. The least correlation is {at_cr:.4f} at cr, which the
        traits' means let the complete equations meet early, and {tightest:.4f} at his tightest
        change rule.""")


def _timing_scatters(rows: Rows) -> Cause:
    seconds = rows["time"]["seconds"]
    ratios = np.divide(seconds[ABSORBED], seconds[DIAGONAL])
    return Cause(f"""The bound is the ratio of his two times, which have two digits each. Our
        repetitions give {ratios.min():.3f} to {ratios.max():.3f}.""")
