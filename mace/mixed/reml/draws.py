"""What simulated records say of P.

For records y with the covariance V, l = Py has the covariance P. So l'V_i l has the mean
trace(V_i P), which the gradient needs. For two independent draws a and b, the product
(l_a' V_i l_b)(l_a' V_j l_b) has the mean trace(V_i P V_j P), the *expected information*. 64 draws
make 2,016 such pairs, so it takes no solve of its own.
"""

import numpy as np

from factor.vectors import LANES
from mace.mixed.reml.problem import Problem, Residuals
from ordering.kernel import Array
from ordering.threads import in_threads, thread_count

_PAIRS_A_PARAMETER = 4


def least_batches(problem: Problem) -> int:
    """Whose pairs give an expected information of full rank, with room to spare."""
    draws = 1 + np.sqrt(2 * _PAIRS_A_PARAMETER * problem.parameters.count)
    return int(np.ceil(draws / LANES))


def standard_draws(problem: Problem, seed: int, batch: int) -> list[Array]:
    """Random signs, which leave less noise than normal numbers. A batch is the same every time."""
    rng = np.random.default_rng([seed, batch])
    draws, terms = problem.equations.draws(rng), problem.equations.terms
    for name, term in terms.items():
        if name not in draws:
            words = rng.integers(256, size=(len(term.observed), LANES // 8), dtype=np.uint8)
            draws[name] = 2 * np.unpackbits(words, axis=1).view(np.int8) - 1
    return [draws[name] for name in terms]


def crossed_draws(
    problem: Problem, batches: list[Residuals], skipped: int = 0
) -> tuple[Array, Array]:
    """From batches: l'V_i l, with a column a draw; and the expected information."""
    count, width, step = problem.parameters.count, LANES * len(batches), thread_count()
    terms = []
    for k, each in enumerate(problem.terms):
        left = right = np.hstack([batch.plain[k] for batch in batches])
        if each.term.coupling:
            left = np.hstack([batch.coupled[k] for batch in batches])
        terms.append((each, left, right))
    rows, columns = np.add(np.tril_indices(width - skipped, -1), skipped)
    below, above = rows * width + columns, columns * width + rows
    own, pairs = np.empty((count, width - skipped)), np.empty((count, len(rows)))

    def cross(parameters: range) -> None:
        for i in parameters:
            crossed = np.zeros((width, width))
            for each, left, right in terms:
                each.add_crossed(left, right, crossed, i)
            own[i] = 2 * crossed.diagonal()[skipped:]
            np.add(crossed.take(below), crossed.take(above), out=pairs[i])

    in_threads(cross, [range(k, count, step) for k in range(step)])
    return own, pairs @ pairs.T / len(rows)
