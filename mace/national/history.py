"""An iteration that keeps its stopping rule's value in each round, for the report to draw."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from factor import iterative
from mace.mixed.solving import Solved, iterate
from mace.phases import Phases
from ordering.kernel import Array


@dataclass(frozen=True)
class Iterated(Solved):
    history: Array = field(kw_only=True)


def iterate_with_history(
    method: str,
    solver: Callable[..., iterative.Solution],
    phases: Phases,
    rule: str,
    tolerance: float,
    max_rounds: int,
) -> Iterated:
    history = np.empty(0)

    def run(**stopping: Any) -> iterative.Solution:
        nonlocal history
        solution = solver(**stopping)
        history = solution.history
        return solution

    solved = iterate(method, run, phases, rule, tolerance, max_rounds)
    return Iterated(solved.x, solved.residual, solved.report, history=history)
