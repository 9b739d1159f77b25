"""Conjugate gradients for a symmetric system whose matrix and preconditioner are both indefinite.

The recurrences are PCG's. They keep no basis, and so lose nothing by restarts. But they minimise
nothing either, and may come near to breaking down. So they only lead the way, for as long as they
make progress, and GMRES then checks their result and does what is left.
"""

from dataclasses import replace

import numpy as np

from factor.iterative.monitor import Solution
from factor.iterative.restarted import AIM, Restarted, Watcher
from ordering.kernel import Array

_FALL = 1e-3  # after which the true residual takes the place of that from rough products
_PATIENCE = 40  # rounds without a new least residual


@np.errstate(all="ignore")
def solve_symmetric(
    system: Restarted, b: Array, x: Array, goal: float, max_rounds: int, watch: Watcher
) -> Solution:
    """As `system.solve`, for a vector."""
    residual, work, best = np.empty(len(b)), np.empty(len(b)), x.copy()

    def preconditioned_norm(*, renewed: bool) -> float:
        if renewed:
            system.multiply(x, residual)
            np.subtract(b, residual, out=residual)
        system.precondition(residual, work)
        return float(np.linalg.norm(system.scales * work))

    least = highest = preconditioned_norm(renewed=True)
    direction, rho = work.copy(), residual @ work
    history, best_round = list[float](), 0
    while least > AIM * goal and len(history) < min(max_rounds, best_round + _PATIENCE):
        system.rough(direction, work)
        if not np.isfinite(alpha := rho / (direction @ work)):
            break
        x += alpha * direction
        residual -= alpha * work
        if (norm := preconditioned_norm(renewed=False)) < _FALL * highest:
            norm = highest = preconditioned_norm(renewed=True)
        highest = max(highest, norm)
        history.append(norm)
        if norm < least:
            least, best[:], best_round = norm, x, len(history)
        watch(x.copy, norm)
        earlier, rho = rho, residual @ work
        direction *= rho / earlier
        direction += work
    rest = system.solve(b, best, goal, max_rounds - len(history), watch)
    return replace(rest, history=np.append(history, rest.history))
