"""Numbers that stand so far out from the rest of their column that they may mean "missing"."""

import re

import numpy as np

from ordering.kernel import Array

_CODE = re.compile(r"0|-1|-?9+(\.9+)?|-[78]{2,}")  # as programs and people choose them
_LONG_CODES, _SHORT_CODES = (-99999, -9999, -999, -99, 999, 9999, 99999), (-9, -1, 0, 9, 99)
_MOST = 3  # values at each end of a column
_MANY = 20  # distinct values, which make a column one of measurements


def suspects(values: Array, *, many_zeros: bool = False) -> list[float]:
    """Ascending. NaN is passed over. In a covariate such as inbreeding, `many_zeros` are usual."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    spikes = [each for each in _spikes(distinct, counts) if each or not many_zeros]
    return sorted({*_at_the_ends(distinct, counts), *spikes})


def _at_the_ends(distinct: Array, counts: Array) -> list[float]:
    """A second code would hide the first by widening the rest, so several are set aside at once."""
    ends = [(low, high) for low in range(_MOST + 1) for high in range(_MOST + 1)]
    for low, high in sorted(ends[1:], key=sum, reverse=True):
        rest = slice(low, len(distinct) - high)
        aside = [*range(low), *range(rest.stop, len(distinct))]
        if low + high < len(distinct) and (len(aside) == 1 or len(distinct) > 2 * len(aside)):
            others = distinct[rest], counts[rest]
            if all(_is_far(distinct[k], counts[k], *others) for k in aside):
                return distinct[aside].tolist()
    return []


def _spikes(distinct: Array, counts: Array) -> list[float]:
    """Among proofs of milk, -999 lies within the range. It shows by how many share it."""
    if len(distinct) == 1:
        return distinct[np.isin(distinct, _LONG_CODES)].tolist()
    found = []
    for k in np.flatnonzero(np.isin(distinct, _LONG_CODES + _SHORT_CODES)).tolist():
        near = np.delete(counts[max(0, k - 5) : k + 6], min(k, 5)).max()
        is_spike = (
            len(distinct) > _MANY and counts[k] >= (5 if distinct[k] in _LONG_CODES else 8) * near
        )
        is_spike &= bool(k or distinct[k])  # counts often begin with a heap of zeros
        if is_spike or _is_past_the_scale(k, distinct, counts):
            found.append(float(distinct[k]))
    return found


def _is_past_the_scale(k: int, distinct: Array, counts: Array) -> bool:
    """As 9 is after the scores 1 to 5: shared by many, and cut off from an unbroken scale."""
    if len(distinct) < 4 or counts[k] < 5 or k not in (0, len(distinct) - 1):
        return False
    inwards = slice(None, 6, 1) if k == 0 else slice(None, -7, -1)
    gap, *steps = abs(np.diff(distinct[inwards]))
    is_common = counts[k] >= (0.5 if distinct[k] else 2) * counts[inwards][1:3].max()
    return bool(is_common and gap >= 2 * max(steps) and counts[inwards][1:].sum() >= 10)


def _is_far(value: float, count: int, rest: Array, counts: Array) -> bool:
    """A usual code needs a gap of a few standard deviations, and another value a far wider one."""
    gap, width = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
    is_code = _CODE.fullmatch(f"{value + 0.0:.15g}") is not None
    is_long = is_code and abs(value) >= 99
    if len(rest) == 1:
        return is_long and count <= counts[0] and gap > 10 * abs(rest[0])
    if value > rest[-1] and rest[0] >= 0 and not is_long:  # counts and weights have long tails
        logarithms = np.log(rest + (rest[0] == 0) * rest[1])
        if np.log(value) - logarithms[-1] < (2 - is_code) * _moments(logarithms, counts)[1]:
            return False
    if not is_code:
        return len(rest) > 3 and gap > width * (2 if len(rest) > _MANY else 10)
    mean, sd = _moments(rest, counts)
    if gap > max(3 * sd, 1.5 * width / (len(rest) - 1)):
        return True
    # The tail of many measurements comes near to a code, and then less will do.
    if len(rest) <= _MANY:
        return False
    tail, distance = slice(10) if value < rest[0] else slice(-10, None), abs(value - mean) / sd
    stands_apart = gap > min(sd, 3 * np.diff(rest[tail]).mean()) or count >= 5 * counts[tail].max()
    is_shared = count > 2 and stands_apart and (distance > 3 or value < 0 <= rest[0])
    return is_shared or (gap > sd and distance > 4)


def _moments(values: Array, counts: Array) -> tuple[float, float]:
    mean = np.average(values, weights=counts)
    return mean, np.sqrt(counts @ (values - mean) ** 2 / max(1, counts.sum() - 1))
