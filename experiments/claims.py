"""A paper's claims, and the one rule that judges them in all studies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from experiments.measurements import replicates
from experiments.records import NotMeasured

REPRODUCED, EXCEEDED, PARTLY, MISSED = "reproduced", "exceeded", "partly", "not reproduced"
UNDETERMINED, CALIBRATED, UNMEASURED = "not determined", "calibrated", "not measured"
VERDICTS = (REPRODUCED, EXCEEDED, PARTLY, MISSED, UNDETERMINED, CALIBRATED, UNMEASURED)

_SHARE, _FLOOR = 0.25, 1.05
RULE = (
    """A claim is a sentence of the paper, put as a ratio or a bound. Most are measured on one large
    simulated population, of the paper's size where we can afford it, and on five smaller ones.
    Where the two disagree, the large one decides. A time is judged on its repetitions.""",
    f"""A **ratio** compares two methods, so 1 means that they do not differ. Its *effect* is its
    logarithm. It is **{REPRODUCED}** if all our values lie on the paper's side of 1, and the effect
    of their median is within {_SHARE:.0%} of the paper's effect, or the median is within
    {_FLOOR - 1:.0%} of the paper's ratio. If all lie on that side and the median is a larger gain
    than that, the claim is **{EXCEEDED}**. Otherwise it holds **{PARTLY}** if the median has at
    least {_SHARE:.0%} of the paper's effect, and it is **{MISSED}** if it has less.""",
    f"""A **bound** is a limit that the paper states, such as a correlation above 0.99. It is
    **{REPRODUCED}** if all our values keep it, holds **{PARTLY}** if some do, and is **{MISSED}**
    if none does.""",
    f"""A claim is **{UNDETERMINED}** if it turns on something that the paper does not give. We then
    try several choices, and give the range of our figure. That range must reach from a value that
    reproduces the claim to one that does not.""",
    f"""A figure that the simulation was tuned to is marked **{CALIBRATED}**, and counts as no
    reproduction. A claim that can hardly fail, such as a theorem, gets no verdict.""",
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


class Runs(NamedTuple):
    """Values of a figure. The function raises `NotMeasured` where a stored row is lacking."""

    values: Callable[[], ArrayLike]
    size: str  # in words, such as "full size"
    keys: tuple[str, ...]  # of the rows that it reads, as `--again` takes them

    def found(self) -> list[float] | None:
        try:
            return list(np.atleast_1d(np.asarray(self.values(), dtype=float)))
        except NotMeasured:
            return None


class Unreported(NamedTuple):
    """Something that the paper does not give, and the figure under each of our choices for it."""

    thing: str
    runs: Runs
    explanation: Callable[[], Cause]


class Judgement(NamedTuple):
    verdict: str
    ours: str  # the figure that the verdict rests on
    size: str
    keys: tuple[str, ...]


@dataclass(frozen=True)
class Claim:
    text: str
    where: str  # the place of its sentence in the paper
    figure: str  # what is compared, in words
    paper: Ratio | Bound
    repeated: Runs | None = None  # on several populations, or a timing's repetitions
    large: Runs | None = None  # on a larger population than those
    style: str = ".2f"
    calibrated: bool = False
    unreported: Unreported | None = None
    cause: Callable[[], Cause] | None = None

    def judged(self) -> Judgement:
        if undetermined := self._undetermined():
            return undetermined
        found = [
            Judgement(
                CALIBRATED if self.calibrated else self.paper.verdict(values),
                spread(values, self.style),
                runs.size,
                runs.keys,
            )
            for runs in (self.large, self.repeated)
            if runs and (values := runs.found())
        ]
        if not found:
            return Judgement(UNMEASURED, UNMEASURED, "", ())
        deciding, other = found[0], found[-1]
        if len(found) == 1 or deciding.verdict != other.verdict:
            return deciding
        return deciding._replace(
            size=f"{deciding.size}, and {other.size}", keys=deciding.keys + other.keys
        )

    def _undetermined(self) -> Judgement | None:
        if not self.unreported or not (values := (runs := self.unreported.runs).found()):
            return None
        low, high = np.nan_to_num([min(values), max(values)], posinf=1e6)
        verdicts = {self.paper.verdict([each]) for each in np.linspace(low, high, 1001)}
        if MISSED not in verdicts or verdicts.isdisjoint((REPRODUCED, EXCEEDED)):
            return None
        span = " to ".join(shown(each(values), self.style) for each in (min, max))
        return Judgement(UNDETERMINED, f"{span}, by {self.unreported.thing}", runs.size, runs.keys)

    @property
    def verdict(self) -> str:
        return self.judged().verdict


def over_replicates(figure: Callable[[int], float]) -> list[float]:
    return [figure(number) for number in replicates()]


def one_at(share: float) -> str:
    """A population's size, from its share of the paper's."""
    return "full size" if share >= 1 else f"one at {100 * share:.2g}%"


def several_at(share: float, cases: int = 1) -> str:
    return f"{cases * len(replicates())} at {one_at(share).removeprefix('one at ')}"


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
