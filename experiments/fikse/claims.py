"""Fikse's claims, and the tested causes of our misses."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from experiments.claims import Claim, Ratio, over_replicates
from experiments.fikse.measuring import FASTEST, SLOWEST
from experiments.fikse.published import BOTH, DAM, KLEI, MS, TABLE_3
from experiments.records import NotMeasured, Rows
from experiments.report import Report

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

    def smaller(self, rows: Rows) -> list[float]:
        return over_replicates(lambda n: self.of(rows[f"smaller | {self.design} | {n}"].get))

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

    gain, both, ms = partial(claim, is_gain=True), (BOTH, "mmd"), (MS, "mmd")
    fast, slow = (TABLE_3["small"][key].total for key in (FASTEST, SLOWEST))
    return [
        claim("absorbing non-parents cuts the rank", "small", "rank", ms),
        claim("absorbing dams cuts the rank", "small", "rank", (DAM, "mmd")),
        claim("both cut it by over half", "small", "rank", both),
        claim("the non-zeros fall far less", "small", "upper_nonzeros", both),
        claim("the factor hardly shrinks", "small", "factor_nonzeros", both),
        claim(
            "with non-parents absorbed, METIS gives a larger factor",
            "small",
            "factor_nonzeros",
            (MS, "metis"),
        ),
        claim("under MMD, also absorbing dams costs work", "small", "flops", both, ms),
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
