"""A simulated national herdbook, of the shape of Faux and Gengler's pedigree from Luxembourg.

An *elite* of bulls and bull dams has deep, nearly complete pedigrees. The other cows have elite
sires, and dam lines that soon end. Generations overlap. The counts are those of the paper's
Table 3; the other figures are calibrated to its depths and to the extracted sizes of Table 6.
"""

from dataclasses import dataclass

import numpy as np

from factor.relationship.parents import generations
from mace.simulation.draws import draw_parents
from ordering.graph import inverse_permutation
from ordering.kernel import Array

PERIODS = (1905, 1950, 1975, 2000, 2013)
_BORN = (5_441, 24_577, 229_016, 128_465)
_BULLS = 20_726
_UNKNOWN = (70_167, 69_721, 17_141)  # both parents, the sire alone, the dam alone

_GROWTH = (0.02, 0.06, 0.1, 0.0)  # of births a year
_ELITE = (1.0, 0.45, 0.22, 0.025)  # share of births
# Odds of lacking both parents, and of lacking one: by period, for cows and for the elite.
_FOUNDER_ODDS = np.array([[1, 5.5, 1, 0.6], [1.5, 0.5, 0.1, 0.02]])
_GAP_ODDS = np.array([[1, 3, 1, 0.6], [1, 0.5, 0.1, 0.02]])
_DAM_AGES, _ELITE_AGES = (2.0, 7.0), (1.5, 7.5)
OLDEST_SIRE = 12.0
_SIRE_SPREAD = 1.8  # standard deviation of the log of a bull's popularity


@dataclass(frozen=True)
class Herdbook:
    """Animals sorted by generation, so that founders come first."""

    sire: Array
    dam: Array
    male: Array
    born: Array  # the year, with its fraction

    @property
    def period(self) -> Array:
        return np.searchsorted(PERIODS, self.born, side="right") - 1


def simulate_herdbook(
    scale: float, seed: int, oldest_sire: float = OLDEST_SIRE, young_founders: float = 1.0
) -> Herdbook:
    """With `scale` times the paper's 387,499 animals.

    The paper reports neither the age to which bulls sire ordinary cows, nor how many of the animals
    born after 1999 lack both parents. `young_founders` multiplies the odds of that.
    """
    rng = np.random.default_rng(seed)
    counts = [round(scale * count) for count in _BORN]
    period = np.repeat(np.arange(len(counts)), counts)
    born = np.concatenate(
        [
            _births(rng, count, first, end, growth)
            for count, first, end, growth in zip(
                counts, PERIODS, PERIODS[1:], _GROWTH, strict=False
            )
        ]
    )
    elite = rng.random(len(born)) < np.take(_ELITE, period)
    male = _draw(rng, 1.0 * elite, round(scale * _BULLS))

    ages = np.where(elite[:, None], _ELITE_AGES, (2.0, oldest_sire))
    sire = draw_parents(rng, born, male * rng.lognormal(0, _SIRE_SPREAD, len(born)), ages)
    ages = np.where(elite[:, None], _ELITE_AGES, _DAM_AGES)
    dam = np.where(
        elite, *(draw_parents(rng, born, 1.0 * (~male & of), ages) for of in (elite, ~elite))
    )

    both, no_sire, no_dam = (round(scale * count) for count in _UNKNOWN)
    stratum = elite.astype(int), period
    too_early = (sire < 0) | (dam < 0)
    odds = (_FOUNDER_ODDS * [1, 1, 1, young_founders])[stratum] * ~too_early
    founder = too_early | _draw(rng, odds, both - int(too_early.sum()))
    gap = _draw(rng, _GAP_ODDS[stratum] * ~founder, no_sire + no_dam)
    lacks_dam = _draw(rng, 1.0 * gap, no_dam)
    sire[founder | (gap & ~lacks_dam)] = dam[founder | lacks_dam] = -1

    order = np.argsort(generations(sire, dam), kind="stable")
    position = np.append(inverse_permutation(order), -1)
    return Herdbook(position[sire[order]], position[dam[order]], male[order], born[order])


def _births(rng: np.random.Generator, count: int, first: int, end: int, growth: float) -> Array:
    years = np.linspace(first, end, 200)
    so_far = np.cumsum(np.exp(growth * (years - first)))
    return np.interp(np.sort(rng.uniform(so_far[0], so_far[-1], count)), so_far, years)


def _draw(rng: np.random.Generator, odds: Array, count: int) -> Array:
    """Mark `count` animals, without replacement, in proportion to their odds."""
    able = np.flatnonzero(odds)
    marked = np.zeros(len(odds), dtype=bool)
    waiting = rng.exponential(size=len(able)) / odds[able]
    marked[able[np.argsort(waiting)[: max(count, 0)]]] = True
    return marked
