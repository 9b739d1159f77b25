"""Fikse's claims, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from experiments.claims import (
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
from experiments.fikse.measuring import FASTEST, QUICK_SCALES, SLOWEST, SMALLER
from experiments.fikse.populations import DENSE, IMPORTED_SIRES
from experiments.fikse.published import BOTH, DAM, DAMS_OVER_GRANDSIRES, KLEI, MS, TABLE_3
from experiments.records import NotMeasured, Rows
from experiments.report import Report
from experiments.systems import APART

Key = tuple[str, str]  # reduction and ordering
# Our count, and the column of his Table 3 that it is set beside.
_COLUMNS = {
    "rank": "rank",
    "upper_nonzeros": "upper",
    "factor_nonzeros": "factor",
    "flops": "numeric",
}
_FIGURES = {
    "rank": "rank",
    "upper_nonzeros": "non-zeros",
    "factor_nonzeros": "factor",
    "flops": "flops",
}
_NAMES = {KLEI: "Klei", MS: "non-parents", DAM: "dams", BOTH: "both"}
_ORDERINGS = {"mmd": "MMD", "metis": "METIS", "metis-tuned": "tuned METIS"}
_METIS, _TUNED = (BOTH, "metis"), (BOTH, "metis-tuned")


class Comparison(NamedTuple):
    design: str
    size: str
    key: Key
    base: Key = (KLEI, "mmd")

    def of(self, counts: Callable[[str], Any]) -> float:
        own, base = (counts(" ".join(key))[self.size] for key in (self.key, self.base))
        return float(own / base)

    def smaller(self, rows: Rows, kind: str = "smaller") -> list[float]:
        return over_replicates(lambda n: self.of(rows[f"{kind} | {self.design} | {n}"].get))

    def by_imports(self, rows: Rows) -> list[float]:
        return [self.of(rows[f"imports | {share}"].get) for share in IMPORTED_SIRES]

    def large(self, rows: Rows) -> float:
        return self.of(lambda key: rows.finished(f"{self.design} {key}"))

    @property
    def paper(self) -> float:
        table, column = TABLE_3[self.design], _COLUMNS[self.size]
        return float(getattr(table[self.key], column) / getattr(table[self.base], column))

    @property
    def name(self) -> str:
        ordered = self.size in ("factor_nonzeros", "flops")
        rows = (_NAMES[r] + f" by {_ORDERINGS[m]}" * ordered for r, m in (self.key, self.base))
        return f"{_FIGURES[self.size]}: {' / '.join(rows)}"


def claims(report: Report) -> list[Claim]:
    rows = report.rows
    scales = QUICK_SCALES if report.is_quick else dict.fromkeys(TABLE_3, 1.0)

    def claim(text: str, paragraph: int, *what: Any, kind: Any = None) -> Claim:
        of = Comparison(*what)
        design, keys = of.design, (" ".join((of.design, *key)) for key in (of.key, of.base))
        large, smaller = one_at(scales[design]), several_at(scales[design] * SMALLER[design])
        unreported = None
        if kind is _imports:
            runs = Runs(partial(of.by_imports, rows), large, ("imports",))
            unreported = Unreported("the share of imported sires", runs, partial(kind, rows, of))
        return Claim(
            f"{design.title()}: {text}",
            f"Results, {design.title()} data set, paragraph {paragraph}",
            of.name,
            Ratio(of.paper, is_gain=kind in (_imports, _tuning)),
            Runs(partial(of.smaller, rows), smaller, (f"smaller | {design}",)),
            Runs(partial(of.large, rows), large, tuple(keys)),
            calibrated=of.size == "rank",
            unreported=unreported,
            cause=partial(kind, rows, of) if kind else None,
        )

    slight, by_metis, tuned = (partial(claim, kind=kind) for kind in (_ties, _imports, _tuning))
    both, ms, factor = (BOTH, "mmd"), (MS, "mmd"), "factor_nonzeros"
    return [
        Claim(
            "Small: dams in the pedigree multiply the work",
            "Introduction, paragraph 3",
            "flops: sires and dams / sires and grandsires",
            Ratio(DAMS_OVER_GRANDSIRES["time"]),
            large=Runs(
                partial(_over_grandsires, rows, "flops"),
                one_at(scales["small"]),
                ("grandsires", f"small {KLEI} mmd"),
            ),
            style=".1f",
            cause=partial(_grandsires, rows),
        ),
        claim("absorbing non-parents cuts the rank", 1, "small", "rank", ms),
        claim("absorbing dams cuts the rank", 1, "small", "rank", (DAM, "mmd")),
        claim("both cut it by over half", 1, "small", "rank", both),
        claim("the non-zeros fall far less", 2, "small", "upper_nonzeros", both),
        slight("the factor hardly shrinks", 3, "small", factor, both),
        slight(
            "with non-parents absorbed, METIS gives a larger factor",
            3,
            "small",
            factor,
            (MS, "metis"),
        ),
        slight("under MMD, also absorbing dams costs work", 4, "small", "flops", both, ms),
        by_metis("METIS needs less work than MMD", 5, "small", "flops", _METIS, both),
        by_metis("both absorptions with METIS save work", 5, "small", "flops", _METIS),
        claim("both absorptions nearly halve the rank", 1, "large", "rank", _METIS),
        claim("the non-zeros fall far less", 1, "large", "upper_nonzeros", _METIS),
        tuned("with METIS they shrink the factor", 1, "large", factor, _METIS),
        tuned("with METIS they save work", 2, "large", "flops", _METIS),
        tuned("tuning METIS shrinks the factor", 1, "large", factor, _TUNED, _METIS),
        tuned("tuning METIS saves work", 2, "large", "flops", _TUNED, _METIS),
    ]


def _over_grandsires(rows: Rows, count: str) -> float:
    return float(rows.finished(f"small {KLEI} mmd")[count] / rows["grandsires"][count])


def _grandsires(rows: Rows) -> Cause:
    animals = rows["small counts"]["Animals in the pedigree"] / rows["grandsires"]["animals"]
    return Cause(
        f"""He quotes this time from an earlier study, without its counts. Our pedigree grows
        {animals:.2f} times with the dams, as that one did ({DAMS_OVER_GRANDSIRES["animals"]:.2f}).
        The rank grows {_over_grandsires(rows, "rank"):.1f} times, and the factor
        {_over_grandsires(rows, "factor_nonzeros"):.1f} times."""
    )


def time_ratios(rows: Rows, phase: str = "") -> list[float]:
    """Of each repetition: the total time, or that of one phase."""

    def seconds(run: Any) -> float:
        if "failed" in run:
            raise NotMeasured(run["failed"])
        return float(run["seconds"][phase] if phase else run["total"])

    fast, slow = (rows["time | small"][" ".join(key)] for key in (FASTEST, SLOWEST))
    return [seconds(one) / seconds(other) for one, other in zip(fast, slow, strict=True)]


def _ties(rows: Rows, of: Comparison) -> Cause:
    values = [of.of(counts.get) for counts in rows["shuffled | small"]]
    return Cause(
        f"""So slight an effect depends on how an ordering breaks its ties. To test that, we
        numbered the equations of one smaller population at random, {len(values)} times.""",
        f"The ratio was then {spread(values)}, against his {of.paper:.2f} from one run.",
    )


def _imports(rows: Rows, of: Comparison) -> Cause:
    values = of.by_imports(rows)
    return Cause(
        """METIS gains by cutting the equations apart, so its gain depends on how closely the
        countries are linked, which the paper does not report. The [section on
        imports](#imported-sires) has populations that all come close to his rank and factor.""",
        f"The ratio is {min(values):.2f} to {max(values):.2f} among them, and his is "
        f"{of.paper:.2f}.",
    )


def _tuning(rows: Rows, of: Comparison) -> Cause:
    def shrunk(number: int) -> float:
        apart, usual = (
            rows[f"{kind} | large | {number}"][f"{KLEI} mmd"]["factor_nonzeros"]
            for kind in ("apart", "smaller")
        )
        return float(apart / usual)

    large, smaller = rows["dense"]
    return Cause(
        f"""His tuning tries more cuts, and sets aside the vertices with {DENSE} times the mean
        number of neighbours. Those are {large:,} on the large population, and {smaller or "none"}
        on a smaller one, which thus tests only the further cuts. The gain also depends on how
        closely the countries are linked. To test that, we let only {APART:.0%} of the parents in
        the smaller populations be imported. Those were not calibrated again, and their factors have
        {np.median(over_replicates(shrunk)):.0%} of the size, so they decide no verdict.""",
        f"""The ratio goes from {np.median(of.smaller(rows)):.2f} to
        {spread(of.smaller(rows, "apart"))}, against his {of.paper:.2f}.""",
    )
