"""Which panels beyond the fringe update which, and how threads share them.

A *task* is a stretch of `order` that one thread takes. The first tasks are whole subtrees, which
need nothing from one another. Every panel above them is a task of its own. Most of its updates come
from panels that were finished long before, so several such panels proceed at once.
"""

from typing import NamedTuple

import numpy as np

from factor.supernodal.symbolic import Panels
from ordering.kernel import Array, Integer, bare_kernel, empty, inlined, kernel

_SUBTREES = 64  # a subtree's task has at most one part in so many of the work
_OVERHEAD = 100.0  # of an update or a panel, in multiplications of the same duration
_LOOKING_UP = 30.0  # an entry of the inverse, likewise


class Schedule(NamedTuple):
    """Panel p gets the updates `update_start[p]:update_start[p + 1]`, in the order of the tasks."""

    order: Array
    task_start: Array
    update_start: Array
    source: Array  # an earlier panel of the same supernode, or the last panel of another
    skipped: Array  # the source's rows above those of p
    work: float  # multiplications
    n_in_subtrees: int = 0  # the first panels of `order`. Older pickles lack it


def schedule(panels: Panels) -> Schedule:
    return _schedule(panels, _SUBTREES)


@kernel
def _schedule(panels: Panels, subtrees: int) -> Schedule:
    count, total = len(panels.leading), 0.0
    update_start, work = empty(count + 2, np.int64), empty(count, np.float64)
    order = empty(count - panels.n_fringe, np.int32)
    task_start = empty(len(order) + 1, np.int64)
    update_start[:], work[panels.n_fringe :] = 0, 0.0
    _count_updates(panels, update_start, work)
    for q in range(panels.n_fringe, count):
        total += work[q]
        update_start[q + 2] += update_start[q + 1]
    tasks, below = _share_out(panels, work, total / subtrees, order, task_start)
    source, skipped = empty(update_start[-1], np.int32), empty(update_start[-1], np.int32)
    _list_updates(panels, order, update_start, source, skipped)
    return Schedule(order, task_start[: tasks + 1], update_start, source, skipped, total, below)


@inlined
def parent_panel(panels: Panels, q: Integer) -> int:
    below = panels.row_start[q] + panels.first[q + 1] - panels.first[q]
    return panels.of_column[panels.rows[below]] if below < panels.row_end[q] else -1


@inlined
def _updated_rows(panels: Panels, q: Integer) -> tuple[Integer, Integer]:
    """Within its supernode a panel updates the later ones. The last does the rest for them all."""
    begin = panels.row_start[q] + panels.first[q + 1] - panels.first[q]
    last = q
    while last + 1 < len(panels.leading) and panels.leading[last + 1] == panels.leading[q]:
        last += 1
    within = panels.first[last + 1] - panels.first[q + 1]
    return begin, begin + within if within else panels.row_end[q]


@inlined
def _count_updates(panels: Panels, counts: Array, work: Array) -> None:
    """A panel's count lands two places on, so that listing its updates leaves its start."""
    for q in range(panels.n_fringe, len(work)):
        w, (begin, end) = panels.first[q + 1] - panels.first[q], _updated_rows(panels, q)
        work[q] += _OVERHEAD + w * w * (panels.row_end[q] - panels.row_start[q]) / 2
        is_last = q + 1 == len(work) or panels.leading[q + 1] != panels.leading[q]
        k, before = panels.first[q + 1] - panels.first[panels.leading[q] if is_last else q], -1
        for at in range(begin, end):
            p = panels.of_column[panels.rows[at]]
            counts[p + 2] += p != before
            work[p] += k * (panels.row_end[q] - at) + _OVERHEAD * (p != before)
            before = p


@inlined
def _share_out(
    panels: Panels, work: Array, most: float, order: Array, task_start: Array
) -> tuple[int, int]:
    """Turn `work` into that of each subtree. Count the tasks, and the panels in subtrees."""
    placed = tasks = 0
    gathered = np.inf
    for q in range(panels.n_fringe, len(work)):
        if parent_panel(panels, q) >= 0:
            work[parent_panel(panels, q)] += work[q]
    for q in range(panels.n_fringe, len(work)):
        if work[q] > most:
            continue
        if gathered > most / 2:
            task_start[tasks], gathered = placed, 0.0
            tasks += 1
        order[placed] = q
        placed += 1
        if parent_panel(panels, q) < 0 or work[parent_panel(panels, q)] > most:
            gathered += work[q]
    below = placed
    for q in range(panels.n_fringe, len(work)):
        if work[q] > most:
            task_start[tasks], order[placed] = placed, q
            tasks, placed = tasks + 1, placed + 1
    task_start[tasks] = placed
    return tasks, below


@bare_kernel
def share_subtrees(panels: Panels, work: Array, loads: Array, owner: Array) -> None:
    """For the inverse: give each small subtree, with the fringe, to the thread that has least."""
    total = 0.0
    for q in range(len(owner)):
        height = float(panels.row_end[q] - panels.row_start[q])
        own = _OVERHEAD + height**2 * (panels.first[q + 1] - panels.first[q] + _LOOKING_UP)
        work[q], total = work[q] + own, total + own
        if parent_panel(panels, q) >= 0:
            work[parent_panel(panels, q)] += work[q]
    for q in range(len(owner) - 1, -1, -1):
        if parent_panel(panels, q) >= 0 and owner[parent_panel(panels, q)] >= 0:
            owner[q] = owner[parent_panel(panels, q)]
        elif work[q] < total / _SUBTREES:
            owner[q] = loads.argmin()
            loads[owner[q]] += work[q]


@inlined
def _list_updates(panels: Panels, order: Array, free: Array, source: Array, skipped: Array) -> None:
    for q in order:
        (begin, end), before = _updated_rows(panels, np.int64(q)), -1
        for at in range(begin, end):
            p = panels.of_column[panels.rows[at]]
            if p != before:
                source[free[p + 1]], skipped[free[p + 1]] = q, at - panels.row_start[q]
                free[p + 1] += 1
            before = p
