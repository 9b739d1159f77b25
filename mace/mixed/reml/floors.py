"""When the floors that keep the matrices regular must be lowered, as they shift the estimates."""

import numpy as np

from mace.mixed.reml.parameters import Floors
from mace.mixed.reml.problem import Problem
from mace.mixed.reml.search import Search

_LOWEST = 2e-6  # of the floor on the correlations
_NOTICEABLE = 0.2  # standard errors


def can_be_lowered(floors: Floors) -> bool:
    return floors.correlation > _LOWEST


def lowered(floors: Floors) -> Floors:
    return Floors(floors.variance / 10, floors.correlation / 10, floors.raised)


def leans_on(floors: Floors, problem: Problem, search: Search) -> bool:
    """Whether they shift the estimates by a noticeable share of a standard error."""
    freedom, pull = problem.equations.n_rows - problem.equations.size, search.pull_on_floors
    if pull > max(30 * search.step.gain, np.sqrt(max(freedom, 25)) / 10):
        return True
    return (
        can_be_lowered(floors)
        and search.has_converged
        and pull > _NOTICEABLE**2
        and search.shift_under(lowered(floors)) > _NOTICEABLE
    )
