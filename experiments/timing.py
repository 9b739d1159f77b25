"""Timing pieces of work that are to be compared."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import stats

Clock = Callable[[], float]
_Time = TypeVar("_Time")


def timed(work: Callable[[], Any], clock: Clock = time.perf_counter) -> tuple[float, Any]:
    """The seconds, and the result."""
    began = clock()
    result = work()
    return clock() - began, result


def median_round(solve: Callable[..., Any]) -> float:
    """The seconds of a round of `solve(callback=...)`, without its set-up and its first round."""
    clock: list[float] = []
    solve(callback=lambda x, value: clock.append(time.perf_counter()))
    return float(np.median(np.diff(clock)))


def in_turn(timings: Mapping[str, Callable[[], _Time]], repeats: int) -> dict[str, list[_Time]]:
    """Each timing's seconds. They take turns, so that a slow spell of the machine falls on all."""
    seconds: dict[str, list[_Time]] = {name: [] for name in timings}
    for _ in range(repeats):
        for name, timing in timings.items():
            seconds[name].append(timing())
    return seconds


def interval(values: Sequence[float]) -> float:
    """Half the width of the 99% confidence interval of their mean. One value gives 0."""
    if len(values) < 2:
        return 0.0
    return float(stats.t.ppf(0.995, len(values) - 1) * stats.sem(values))


def shortest(work: Callable[[], Any], seconds: float) -> float:
    """The best time of as many runs as fit into these seconds; of two, unless one is very long."""
    times = [timed(work)[0]]
    while sum(times) < seconds * (6 if len(times) == 1 else 1):
        times.append(timed(work)[0])
    return min(times)
