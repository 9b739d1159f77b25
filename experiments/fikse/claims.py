"""Fikse's claims, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from experiments.claims import Cause, Claim, Ratio, over_replicates, spread
from experiments.fikse.measuring import FASTEST, SLOWEST
from experiments.fikse.published import BOTH, DAM, KLEI, MS, TABLE_3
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

    def claim(text: str, *what: Any, is_gain: bool = False, cause: Any = None) -> Claim:
        of = Comparison(*what)
        return Claim(
            f"{of.design.title()}: {text}",
            of.name,
            Ratio(of.paper, is_gain),
            partial(of.smaller, rows),
            partial(of.large, rows),
            calibrated=of.size == "rank",
            cause=partial(cause, rows, of) if cause else None,
        )

    gain, slight = partial(claim, is_gain=True, cause=_imports), partial(claim, cause=_ties)
    both, ms = (BOTH, "mmd"), (MS, "mmd")
    fast, slow = (TABLE_3["small"][key].total for key in (FASTEST, SLOWEST))
    return [
        claim("absorbing non-parents cuts the rank", "small", "rank", ms),
        claim("absorbing dams cuts the rank", "small", "rank", (DAM, "mmd")),
        claim("both cut it by over half", "small", "rank", both),
        claim("the non-zeros fall far less", "small", "upper_nonzeros", both),
        slight("the factor hardly shrinks", "small", "factor_nonzeros", both),
        slight(
            "with non-parents absorbed, METIS gives a larger factor",
            "small",
            "factor_nonzeros",
            (MS, "metis"),
        ),
        slight("under MMD, also absorbing dams costs work", "small", "flops", both, ms),
        gain("METIS needs less work than MMD", "small", "flops", _METIS, both),
        gain("both absorptions with METIS save work", "small", "flops", _METIS),
        Claim(
            "Small: they halve the total time",
            "seconds: both by METIS / Klei by MMD",
            Ratio(fast / slow, is_gain=True),
            partial(time_ratios, rows),
        ),
        claim("both absorptions nearly halve the rank", "large", "rank", _METIS),
        claim("the non-zeros fall far less", "large", "upper_nonzeros", _METIS),
        gain("with METIS they shrink the factor", "large", "factor_nonzeros", _METIS),
        gain("with METIS they save work", "large", "flops", _METIS),
        gain("tuning METIS shrinks the factor", "large", "factor_nonzeros", _TUNED, _METIS),
        gain("tuning METIS saves work", "large", "flops", _TUNED, _METIS),
    ]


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
    def shrunk(design: str, number: int) -> float:
        apart, usual = (
            rows[f"{kind} | {design} | {number}"][f"{KLEI} mmd"]["factor_nonzeros"]
            for kind in ("apart", "smaller")
        )
        return float(apart / usual)

    small, large = (np.median(over_replicates(partial(shrunk, design))) for design in TABLE_3)
    return Cause(
        f"""METIS gains by cutting the equations apart, so its gain depends on how closely the
        countries are linked, which the paper does not report. To test that, we let only {APART:.0%}
        of the parents be imported. We did not adopt those populations, as their factors have only
        {small:.0%} (Small) and {large:.0%} (Large) of the calibrated size.""",
        f"""The ratio goes from {np.median(of.smaller(rows)):.2f} to
        {spread(of.smaller(rows, "apart"))}, against his {of.paper:.2f}.""",
    )
