"""How threads share a solve.

The panels that the factorisation shares one by one are the *top* of the tree. The subtrees under it
are dealt into *groups*, which need nothing from one another. All depends on the factor alone, so a
solution is the same on any number of threads.
"""

from typing import NamedTuple

import numpy as np

from factor.supernodal.schedule import Schedule, parent_panel
from factor.supernodal.symbolic import Panels
from ordering.forests import sorted_by
from ordering.kernel import Array, bare_kernel

# Costs in entries of the factor that take as long.
_A_ROW, _A_PANEL = 3, 20
_WORTH_SHARING = 250_000
_A_TASK = 1500  # what it costs one thread to hand a panel of the top to another
_MOST_GROUPS = 16


class Groups(NamedTuple):
    """Group g has the panels `order[start[g]:start[g + 1]]`, and the top follows the last."""

    order: Array
    start: Array
    spill: Array  # for a column of the top its number among those, and -1 for any other
    n_top: int  # columns


def group(panels: Panels, plan: Schedule) -> Groups:
    n, count = len(panels.of_column), len(panels.leading)
    top = plan.order[plan.n_in_subtrees :]
    total = panels.value_start[-1] + _A_ROW * len(panels.rows) + _A_PANEL * count
    if total > _WORTH_SHARING + 2 * _A_TASK * len(top):
        owner, spill = np.zeros(count, dtype=np.int64), np.full(n, -1, dtype=np.int32)
        n_top = _number_top(panels, top, spill)
        # Each further group has a row of its own for every column of the top.
        n_groups = 2 ** int(np.log2(np.clip(n / (2 * n_top + 1), 2, _MOST_GROUPS)))
        _deal(panels, spill, n_groups, np.zeros(count), owner)
        sizes = np.bincount(owner, minlength=n_groups + 1)[:n_groups]
        if len(top) or np.count_nonzero(sizes) > 1:
            order = sorted_by(owner, n_groups + 1).astype(np.int32)
            return Groups(order, np.append(0, sizes.cumsum()), spill, n_top)
    return Groups(np.arange(count, dtype=np.int32), np.array([0, count]), top[:0], 0)


@bare_kernel
def _number_top(panels: Panels, top: Array, spill: Array) -> int:
    count = 0
    for p in top:
        for column in range(panels.first[p], panels.first[p + 1]):
            spill[column] = count
            count += 1
    return count


@bare_kernel
def _deal(panels: Panels, spill: Array, n_groups: int, cost: Array, owner: Array) -> None:
    """Neighbouring subtrees go together, so that threads seldom write to one line of the cache.

    The fringe is stored apart, and so its subtrees that hang on the top are dealt apart.
    """
    of_fringe = of_core = 0.0
    for p in range(len(owner)):
        if spill[panels.first[p]] >= 0:
            owner[p] = n_groups
            continue
        cost[p] += panels.value_start[p + 1] - panels.value_start[p] + _A_PANEL
        cost[p] += _A_ROW * (panels.row_end[p] - panels.row_start[p])
        above = parent_panel(panels, p)
        if above >= 0 and spill[panels.first[above]] < 0:
            cost[above] += cost[p]
            owner[p] = -above
        elif p < panels.n_fringe:
            of_fringe += cost[p]
        else:
            of_core += cost[p]
    passed = 0.0
    for p in range(len(owner) - 1, -1, -1):
        if p == panels.n_fringe - 1:
            passed = 0.0
        if owner[p] < 0:
            owner[p] = owner[-owner[p]]
        elif owner[p] == 0:
            share = (passed + cost[p] / 2) / (of_fringe if p < panels.n_fringe else of_core)
            owner[p], passed = int(share * n_groups), passed + cost[p]
