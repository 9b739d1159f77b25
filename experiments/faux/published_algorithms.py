"""The work and the time of the paper's three algorithms, as published."""

import time
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from experiments.faux.cases import Case, deepest, relative_error
from experiments.timing import in_turn, timed
from factor import relationship
from factor.relationship.published import EMPTY, LS, PROD, list_contributors
from factor.relationship.recursion import PROCEDURES, Method, choose_procedures, recurse

ALGORITHMS: dict[str, Method] = {"A": "faux-a", "B": "faux-b"}
PATTERN_REPEATS = 5


def count_work(case: Case) -> dict[str, Any]:
    """Table 7's multiplications, row by row. Row i has k contributors."""
    counts = relationship.a22_pattern_counts(*case)
    k, i, procedure = counts - 1.0, np.arange(len(counts), dtype=float), choose_procedures(counts)
    costs = {EMPTY: np.ones(len(k)), LS: k**3 / 6 + 2 * k**2 + k, PROD: k * i + k**2}
    by_procedure = {PROCEDURES[each]: cost[procedure == each].sum() for each, cost in costs.items()}
    return {"A": 2 * i @ i, "B": by_procedure}


def time_inverses(case: Case, depth: int | None, repeats: int) -> dict[str, Any]:
    """As in the paper: processor time on one core, from a ready A22, with B's pattern included."""
    part = relationship.extract(*case, depth)[:3]
    exact, errors = relationship.a22_inverse(*part), []

    def seconds(method: Method) -> float:
        relationship.a22_recursion(*part[:2], part[2][:2], method)  # loads the kernels
        invert = partial(recurse, relationship.a22(*part), part, method)
        with threadpool_limits(1):
            spent, result = timed(invert, time.thread_time)
        errors.append(relative_error(result.inverse, exact))
        return spent

    times = in_turn({name: partial(seconds, each) for name, each in ALGORITHMS.items()}, repeats)
    return {"selected": len(part[2]), **times, "error": max(errors)}


def time_patterns(case: Case) -> dict[str, Any]:
    """For each number of generations, the repeated times of their algorithm."""
    parts = [relationship.extract(*case, depth)[:3] for depth in range(deepest(case) + 1)]
    differences = (list_contributors(*parts[-1]) != relationship.a22_pattern(*case)).nnz

    def seconds(part: Case) -> float:
        return timed(partial(list_contributors, *part), time.thread_time)[0]

    timings = {str(depth): partial(seconds, part) for depth, part in enumerate(parts)}
    return {"seconds": list(in_turn(timings, PATTERN_REPEATS).values()), "differences": differences}


def count_entries(case: Case) -> list[int]:
    """Of the pattern, for each number of generations."""
    parts = (relationship.extract(*case, depth)[:3] for depth in range(deepest(case) + 1))
    return [int(relationship.a22_pattern_counts(*part).sum()) for part in parts]
