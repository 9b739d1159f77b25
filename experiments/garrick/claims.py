"""Garrick's claims, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from experiments.claims import Bound, Cause, Claim, Ratio, over_replicates, spread
from experiments.garrick.following import key
from experiments.garrick.measuring import ABSORBED, BLOCK, BY_TRAIT, DIAGONAL, HIS_RULES
from experiments.measurements import replicates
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
_HIS_ROUNDS = np.array([row[:-1] for row in TABLE_1.values()], dtype=float)


def rounds(run: Any, rule: str) -> float:
    """Infinite for a rule that was never met."""
    return float(run["stops"].get(rule, {"round": np.inf})["round"])


def table(runs: Any) -> Array:
    """Our rounds, laid out as his Table 1."""
    return np.array([[rounds(runs[name], rule) for rule in HIS] for name in TABLE_1])


def by_absorbing(rounds: Array) -> float:
    return float(rounds[3, -1] / rounds[1, -1])


def _by_block(rounds: Array) -> float:
    return float(rounds[2, -1] / rounds[1, -1])


def _by_rounding(rounds: Array) -> float:
    return float((rounds[:2, :-1].max(axis=0) / rounds[:2, :-1].min(axis=0)).max())


def _winners(rounds: Array) -> float:
    return len(set(rounds.argmin(axis=0).tolist()))


def _early(rounds: Array) -> float:
    return int((rounds[:, :-1] < rounds[:, -1:]).sum())


def _least_correlation(runs: Any) -> float:
    stops = [runs[name]["stops"].get(HIS[-1], {"correlation": np.nan}) for name in TABLE_1]
    return float(np.min([stop["correlation"] for stop in stops]))


def claims(report: Report) -> list[Claim]:
    rows = report.rows

    def claim(
        text: str, name: str, paper: Any, figure: Callable[[Any], float], **more: Any
    ) -> Claim:
        values = partial(over_replicates, lambda n: figure(rows[f"smaller | {n}"]["runs"]))
        return Claim(text, name, paper, values, lambda: figure(under(rows, "run")), **more)

    def of_table(
        text: str, name: str, figure: Callable[[Array], float], paper: Any, **more: Any
    ) -> Claim:
        return claim(text, name, paper, lambda runs: figure(table(runs)), **more)

    def costs() -> list[float]:
        seconds = rows["time"]["seconds"]
        return list(np.divide(seconds[ABSORBED], seconds[DIAGONAL]))

    return [
        of_table(
            "Absorption makes cr much stricter",
            "rounds to cr, absorbed / complete",
            by_absorbing,
            Ratio(by_absorbing(_HIS_ROUNDS)),
            cause=partial(means_matter, rows),
        ),
        Claim(
            "Absorption in parts costs little",
            "time of a round, absorbed / complete",
            Bound(most=TABLE_1[ABSORBED][-1] / TABLE_1[DIAGONAL][-1]),
            costs,
            cause=partial(_timing_scatters, rows),
        ),
        of_table(
            "The block preconditioner saves a few rounds",
            "rounds to cr, block / diagonal",
            _by_block,
            Ratio(_by_block(_HIS_ROUNDS), is_gain=True),
            cause=partial(_block_is_noise, rows),
        ),
        of_table(
            "Rounding alone changes the rounds to his change rule",
            "largest ratio between the first two rows of Table 1",
            _by_rounding,
            Ratio(_by_rounding(_HIS_ROUNDS)),
            cause=partial(_rounding_is_chance, rows),
        ),
        of_table(
            "The rule decides which method wins",
            f"different winners under his five rules (he has {_winners(_HIS_ROUNDS)})",
            _winners,
            Bound(least=2),
            style=".0f",
        ),
        of_table(
            "The change rule can stop before cr is met",
            f"such cases among 16 (he has {_early(_HIS_ROUNDS)})",
            _early,
            Bound(least=1),
            style=".0f",
        ),
        claim(
            "The methods reach the same solutions",
            "least correlation of an effect with its exact solution, at cr",
            Bound(least=0.99),
            _least_correlation,
            style=".3f",
            cause=partial(_cr_is_loose, rows),
        ),
    ]


def means_matter(rows: Rows) -> Cause:
    shrinks = over_replicates(lambda n: rows[f"smaller | {n}"]["rhs_shrinks"])
    centred = [rows[f"centred | {n}"] for n in replicates()]
    ratios = [rounds(runs[ABSORBED], HIS[-1]) / rounds(runs[DIAGONAL], HIS[-1]) for runs in centred]
    return Cause(f"""The effect of absorption on cr comes from the traits' means, which the paper
        does not give. They make up most of b, and absorption takes them out, which divides its norm
        by {spread(shrinks, ".0f")}. With the weights centred, the ratio of the rounds is
        {spread(ratios)}.""")


def _block_is_noise(rows: Rows) -> Cause:
    block, plain = (
        [rounds(run, HIS[-1]) for run in rows["rounding"][n]] for n in (BLOCK, DIAGONAL)
    )
    return Cause(f"""His saving is of the size that rounding alone brings. With the right-hand side
        of one smaller population changed in its last digit, the ratio is
        {spread(np.divide.outer(block, plain).ravel())}.""")


def _rounding_is_chance(rows: Rows) -> Cause:
    runs = [[rounds(run, rule) for rule in HIS] for run in rows["rounding"][DIAGONAL]]
    ratios = [_by_rounding(np.array(pair)) for pair in combinations(runs, 2)] or [1.0]
    return Cause(f"""The effect is there, and its size is chance. Between pairs of runs on one
        smaller population, whose right-hand sides differ only in the last digit, the same figure is
        {spread(ratios)}. The paper has one pair.""")


def _cr_is_loose(rows: Rows) -> Cause:
    def at_cr(runs: Any) -> Any:
        return runs[DIAGONAL]["stops"].get(HIS[-1], {"correlation": np.nan, "effect": "random"})

    kept = [at_cr(rows[f"smaller | {n}"]["runs"]) for n in replicates()]
    centred = [at_cr(rows[f"centred | {n}"])["correlation"] for n in replicates()]
    return Cause(f"""The traits' means inflate b, so the complete equations meet cr early, before
        the {min(kept, key=lambda stop: stop["correlation"])["effect"]} effects have settled. With
        the diagonal preconditioner the correlation is
        {spread([stop["correlation"] for stop in kept], ".3f")}, and with the weights centred it is
        {spread(centred, ".4f")}.""")


def _timing_scatters(rows: Rows) -> Cause:
    seconds = rows["time"]["seconds"]
    same, least = (
        np.multiply(1000, seconds[DIAGONAL]),
        min(seconds[ABSORBED]) / min(seconds[DIAGONAL]),
    )
    return Cause(f"""Our timings scatter: the very same rounds took {same.min():.0f} to
        {same.max():.0f} ms in their repetitions. Between the fastest repetitions of the two, which
        were disturbed least, the ratio is {least:.2f}.""")
