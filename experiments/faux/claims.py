"""Faux and Gengler's claims, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import nnls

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
)
from experiments.faux.measuring import FULL, QUICK_SCALE, VARIANTS
from experiments.faux.published import GAIN_OF_B
from experiments.records import Rows
from experiments.report import Report
from mace.simulation.herdbook import OLDEST_SIRE

SMALLEST, _, LARGEST = GAIN_OF_B


def gain_in_work(rows: Any, size: int) -> float:
    work = rows[f"work | {size}"]
    return float(work["A"] / sum(work["B"].values()))


def gains_in_time(rows: Rows, size: int) -> list[float]:
    row = rows[f"published | {size} | {FULL}"]
    return list(np.divide(row["A"], row["B"]))


def _at_depth(rows: Any, depth: int, key: str) -> float:
    """Of the smallest selection. A further herdbook has only the depths that are judged."""
    if f"depth | {depth}" in rows:
        return float(rows[f"depth | {depth}"][key])
    return float(rows[f"depth | {SMALLEST}"][key][: depth + 1][-1])


def _density(rows: Any, size: int) -> float:
    return float(1 - rows[f"sparsity | {size}"]["sparsity"])


def _growth(rows: Any, figure: Callable[[Any], float], more: int, fewer: int) -> float:
    return figure(rows[f"sparsity | {more}"]) / (figure(rows[f"sparsity | {fewer}"]) or np.nan)


def _late_growth(rows: Any) -> float:
    return _growth(rows, lambda row: row["contributors"], 128_000, 80_000)


def claims(report: Report) -> list[Claim]:
    rows, scale = report.rows, QUICK_SCALE if report.is_quick else 1.0

    def counted(figure: Callable[[Any], float]) -> Runs:
        values = partial(over_replicates, lambda n: figure(rows[f"further | {n}"]))
        return Runs(values, several_at(scale), ("further",))

    def structure(figure: Callable[[Any], float]) -> Unreported:
        def choices() -> list[float]:
            return [figure(rows), *(figure(rows[f"variant | {name}"]) for name in VARIANTS)]

        runs = Runs(choices, one_at(scale), ("sparsity", "variant"))
        return Unreported(
            "the ages of sires and founders", runs, partial(_unreported, rows, figure)
        )

    def pattern_times(*points: tuple[int, int]) -> Runs:
        """The ratio between two points of Figure 5, each a size and a depth."""
        keys = [f"published pattern | {size}" for size, _ in points]

        def ratios() -> Any:
            found = zip(report.together(*keys), points, strict=True)
            return np.divide(*(row["seconds"][: g + 1][-1] for row, (_, g) in found))

        return Runs(ratios, one_at(scale), tuple(dict.fromkeys(keys)))

    def share_of_ancestors(rows: Any) -> float:
        return float(_at_depth(rows, 10, "extracted") / rows[f"sparsity | {SMALLEST}"]["extracted"])

    timed = f"published | {SMALLEST} | {FULL}"
    return [
        Claim(
            "Algorithm B is faster than A",
            "Results, on Figure 3",
            f"time, A / B, for {SMALLEST:,} selected",
            Ratio(GAIN_OF_B[SMALLEST], is_gain=True),
            Runs(partial(gains_in_time, rows, SMALLEST), one_at(scale), (timed,)),
            cause=partial(_time_follows_work, report),
        ),
        Claim(
            "After 14 generations, N is under 1e-13",
            "Results, on Figure 4",
            f"N, for {SMALLEST:,} selected",
            Bound(most=1e-13),
            counted(lambda rows: _at_depth(rows, 14, "norm")),
            style=".0e",
        ),
        Claim(
            "Ten generations hold nearly all the ancestors",
            "Discussion, first paragraph on Figure 5",
            f"share of the extracted animals, for {SMALLEST:,} selected",
            Bound(least=0.95),
            counted(share_of_ancestors),
            style=".3f",
        ),
        Claim(
            "The pattern's time still grows after ten generations",
            "Discussion, first paragraph on Figure 5",
            f"its time for 15 / for 10 generations, with {LARGEST:,} selected",
            Ratio(1 / (1 - 0.22)),  # those five generations took 22% of their time
            pattern_times((LARGEST, 15), (LARGEST, 10)),
            cause=partial(_two_costs, report, (-1, 10)),
        ),
        Claim(
            "The pattern's time grows in step with the selection",
            "Discussion, second paragraph on Figure 5",
            f"its time for {LARGEST:,} / for {SMALLEST:,} selected",
            Ratio(LARGEST / SMALLEST),
            pattern_times((LARGEST, 99), (SMALLEST, 99)),
            cause=partial(_two_costs, report, (0, 99)),
        ),
        Claim(
            "T^-1 gets sparser as more are selected",
            "Discussion, on Figure 6",
            "density at 128,000 / at 16,000 selected",
            Bound(most=1),
            counted(lambda rows: _density(rows, 128_000) / _density(rows, 16_000)),
        ),
        Claim(
            "The contributors level off beyond 80,000 selected",
            "Discussion, on Figure 7",
            "their mean at 128,000 / at 80,000 selected",
            Bound(0.95, 1.05),
            counted(_late_growth),
            unreported=structure(_late_growth),
        ),
        Claim(
            "Beyond 32,000 selected, over half of T^-1 is zero",
            "Discussion, after Table 7",
            "density at 48,000 selected",
            Bound(most=0.5),
            counted(partial(_density, size=48_000)),
            unreported=structure(partial(_density, size=48_000)),
        ),
    ]


def _unreported(rows: Rows, figure: Callable[[Any], float]) -> Cause:
    sires, founders = (figure(rows[f"variant | {name}"]) for name in VARIANTS)
    (age,), (odds,) = (variant.values() for variant in VARIANTS.values())
    return Cause(
        f"""Sparsity depends on what the paper does not report. We tested two changes to the main
        population, neither of which alters the counts of Table 3. In one, bulls sire cows until
        {age:.0f} years of age and not {OLDEST_SIRE:.0f}, so that more sires are among the selected.
        In the other, the odds that a young animal lacks both parents are {odds:.0f} times as
        high.""",
        f"""The figure goes from {figure(rows):.2f} to {sires:.2f} with younger sires, and to
        {founders:.2f} with more young founders.""",
    )


def _time_follows_work(report: Report) -> Cause:
    rows, keys = (
        report.rows,
        (f"published | {SMALLEST} | {FULL}", f"published pattern | {SMALLEST}"),
    )
    (whole, patterns), cut = report.together(*keys), rows[f"published | {SMALLEST} | 2"]
    a, b, pattern = map(np.median, (whole["A"], whole["B"], patterns["seconds"][-1]))
    return Cause(f"""For this selection B has {gain_in_work(rows, SMALLEST):.2f} times fewer
        multiplications, as {_density(rows, SMALLEST):.0%} of our T^-1 is non-zero. Its time also
        includes the pattern, without which the ratio is {a / (b - pattern):.2f}. On a sparser T^-1,
        from two generations of ancestors, the same code gives {cut["A"][0] / cut["B"][0]:.2f}.""")


def _two_costs(report: Report, base: tuple[int, int]) -> Cause:
    """`base` is the point of Figure 5 that the last is set against: a selection and a depth."""
    rows, timed = report.rows, report.together(*(f"published pattern | {n}" for n in GAIN_OF_B))
    seconds = np.concatenate([np.median(row["seconds"], axis=1) for row in timed])
    entries = [np.array(rows[f"entries | {size}"], dtype=float) for size in GAIN_OF_B]
    search = [
        np.array(rows[f"depth | {size}"]["extracted"], dtype=float) ** 2 for size in GAIN_OF_B
    ]
    work = np.column_stack([np.concatenate(entries), np.concatenate(search)])
    parts = work * nnls(work, seconds)[0]
    explained = 1 - np.var(seconds - parts.sum(axis=1)) / np.var(seconds)
    searching, writing = (
        cost[-1][-1] / cost[base[0]][: base[1] + 1][-1] for cost in (search, entries)
    )
    return Cause(
        f"""The pattern algorithm has two costs: searching the extracted animals, which their paper
        names as its bottleneck, and writing the pattern's entries. Fitted to all the points of our
        Figure 5, the two explain {explained:.0%} of the variance in time, and writing takes
        {parts[-1, 0] / parts[-1].sum():.0%} of the time at the last point.""",
        f"Here the search grows {searching:.2f} times, and the entries {writing:.2f} times.",
    )
