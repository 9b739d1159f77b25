"""A paper's claims, and the one rule that judges them in all studies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from experiments.measurements import replicates
from experiments.records import NotMeasured

REPRODUCED, EXCEEDED, PARTLY, MISSED = "reproduced", "exceeded", "partly", "not reproduced"
CALIBRATED, UNMEASURED = "calibrated", "not measured"
VERDICTS = (REPRODUCED, EXCEEDED, PARTLY, MISSED, CALIBRATED, UNMEASURED)

_SHARE, _FLOOR = 0.25, 1.05
RULE = (
    """Each claim is judged on several values where it can be: one from each of five simulated
    populations, or one from each repetition of a timing. A claim is either a ratio or a bound.""",
    f"""A **ratio** compares two methods, so 1 means that they do not differ. Its *effect* is its
    logarithm. It is **{REPRODUCED}** if all our values lie on the paper's side of 1, and the effect
    of their median is within {_SHARE:.0%} of the paper's effect, or the median is within
    {_FLOOR - 1:.0%} of the paper's ratio. If all lie on that side and the median is a larger gain
    than that, the claim is **{EXCEEDED}**. Otherwise it holds **{PARTLY}** if the median has at
    least {_SHARE:.0%} of the paper's effect, and it is **{MISSED}** if it has less.""",
    f"""A **bound** is a limit that the paper states, such as a correlation above 0.99. It is
    **{REPRODUCED}** if all our values keep it, holds **{PARTLY}** if some do, and is **{MISSED}**
    if none does.""",
    f"""A figure that the simulation was tuned to is marked **{CALIBRATED}**, and counts as no
    reproduction. A claim that follows from algebra alone cannot fail, and gets no verdict.""",
)


@dataclass(frozen=True)
class Ratio:
    paper: float
    is_gain: bool = False  # more of it would be better for the paper's method

    def verdict(self, values: Sequence[float]) -> str:
        # NaN is a ratio of two runs that both failed to converge. It shows no effect.
        with np.errstate(divide="ignore"):
            effects = np.log(np.where(np.isnan(values), 1, values)) * np.sign(self.paper - 1)
        own, his = np.median(effects), abs(np.log(self.paper))
        if (effects > 0).all():
            if abs(own - his) <= max(_SHARE * his, np.log(_FLOOR)):
                return REPRODUCED
            if own > his and self.is_gain:
                return EXCEEDED
        return PARTLY if own >= _SHARE * his else MISSED

    def shown(self, style: str) -> str:
        return format(self.paper, style)


@dataclass(frozen=True)
class Bound:
    least: float = -np.inf
    most: float = np.inf

    def keeps(self, value: float) -> bool:
        return self.least <= value <= self.most

    def verdict(self, values: Sequence[float]) -> str:
        kept = [self.keeps(value) for value in values]
        return REPRODUCED if all(kept) else PARTLY if any(kept) else MISSED

    def shown(self, style: str) -> str:
        least, most = (format(bound, style) for bound in (self.least, self.most))
        if np.isfinite(self.least) and np.isfinite(self.most):
            return least if least == most else f"{least} to {most}"
        return f"at least {least}" if np.isfinite(self.least) else f"at most {most}"


class Cause(NamedTuple):
    """Of a miss. Claims that share a reason are explained together, each with its own figures."""

    reason: str
    figures: str = ""


@dataclass(frozen=True)
class Claim:
    """The functions read the rows, and raise `NotMeasured` where one is lacking."""

    text: str
    figure: str  # what is compared, in words
    paper: Ratio | Bound
    values: Callable[[], Sequence[float]]
    large: Callable[[], float] | None = None  # the same figure from the one large run
    style: str = ".2f"
    calibrated: bool = False
    cause: Callable[[], Cause] | None = None

    @property
    def verdict(self) -> str:
        try:
            values = self.values()
        except NotMeasured:
            return UNMEASURED
        return CALIBRATED if self.calibrated else self.paper.verdict(values)

    @property
    def is_missed(self) -> bool:
        return self.verdict in (PARTLY, MISSED)


def over_replicates(figure: Callable[[int], float]) -> list[float]:
    return [figure(number) for number in replicates()]


def shown(value: float, style: str) -> str:
    """An infinite or undefined figure comes from a run that did not converge."""
    return format(value, style) if np.isfinite(value) else "no convergence"


def spread(values: ArrayLike, style: str = ".2f") -> str:
    """The median, and the range unless all are alike."""
    ordered = np.sort(np.where(np.isnan(values), np.inf, values))
    low, middle, high = (shown(x, style) for x in (ordered[0], np.median(ordered), ordered[-1]))
    return middle if low == high else f"{middle} ({low} to {high})"


def tally(claims: Sequence[Claim]) -> str:
    """The verdicts, counted in a sentence."""
    verdicts = [claim.verdict for claim in claims]

    def part(verdict: str) -> str:
        n = verdicts.count(verdict)
        if verdict == PARTLY:
            return f"{n} {'holds' if n == 1 else 'hold'} partly"
        return f"{n} {'is' if n == 1 else 'are'} {verdict}"

    *first, last = (part(verdict) for verdict in VERDICTS if verdict in verdicts)
    return f"Of {len(claims)} claims, {', '.join(first)}{' and ' * bool(first)}{last}."
