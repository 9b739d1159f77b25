"""The factorisation: first the fringe, and then each panel, once the earlier ones are subtracted.

Threads take the tasks of a `Schedule` in turn, each with a BLAS of one thread. A panel takes its
updates in a fixed order, and waits for a source that is not finished. So the result does not depend
on which thread does what.
"""

import time
from contextlib import nullcontext
from functools import partial

import numpy as np

from factor.atomics import is_published, publish, take_next
from factor.supernodal.fringe import factor_fringe
from factor.supernodal.pivots import Pivots, factor_panel
from factor.supernodal.places import Places
from factor.supernodal.rounding import Rounding, round_panel, with_room
from factor.supernodal.schedule import Schedule
from factor.supernodal.symbolic import Panels
from factor.supernodal.updates import PRODUCT_ENTRIES, update
from ordering.kernel import Array, Integer, bare_kernel, kernel
from ordering.progress import advance
from ordering.threads import in_parts, in_team, single_blas, thread_count

_WORTH_A_THREAD = 2e6  # multiplications, or values to clear
_VALUES_AT_ONCE = 2**23  # that a thread finishes before it returns to Python
_PATIENCE, _NAP = 500_000, 5e-5  # looks at an unfinished source; then seconds of sleep
_FINISHED, _PAUSED, _WAITING, _FAILED = range(4)


def factorise(
    entries: Array,
    panels: Panels,
    places: Places,
    plan: Schedule,
    values: Array,
    pivots: Pivots,
    rounding: Rounding | None,
) -> int:
    """Fill `values` with L. Return the first column that has no acceptable pivot, or -1."""
    if 4 * len(values) + plan.work < _WORTH_A_THREAD:
        own = rounding and with_room(rounding, panels.widest)
        # BLAS would share a wide panel among its threads.
        with single_blas() if panels.widest >= 64 else nullcontext():
            return _factorise_alone(entries, panels, places, plan, values, pivots, own)
    in_parts(lambda part: values[part].fill(0), len(values), _WORTH_A_THREAD / 4)
    assemble = partial(_assemble, entries, places.entry, places.of_entry, values)
    in_parts(assemble, len(places.entry), _WORTH_A_THREAD / 8)
    failed = factor_fringe(panels, places.of_product, values, pivots)
    return failed if failed >= 0 else _factor_core(panels, plan, values, pivots, rounding)


@kernel
def _factorise_alone(
    entries: Array,
    panels: Panels,
    places: Places,
    plan: Schedule,
    values: Array,
    pivots: Pivots,
    rounding: Rounding | None,
) -> int:
    """All steps on one thread and without a pause, as the calls cost more than a small factor."""
    done, taken, zero = np.empty(len(panels.leading), np.int8), np.empty(1, np.int64), np.int64(0)
    values[:], done[:], taken[0] = 0, 0, 0
    _assemble(entries, places.entry, places.of_entry, values, slice(0, len(places.entry)))
    failed = factor_fringe(panels, places.of_product, values, pivots)
    if failed >= 0:
        return failed
    slot, windows, work = _scratch(panels, values)
    state = panels, plan, values, pivots, done, taken, slot, windows, work
    return _factorise(*state, rounding, zero, zero, zero - 1)[3]


@kernel
def _scratch(panels: Panels, values: Array) -> tuple[Array, Array, Array]:
    work = np.empty(max(PRODUCT_ENTRIES, (panels.widest + 32) ** 2), values.dtype)
    return np.empty(len(panels.of_column), np.int64), np.empty(panels.widest, np.int64), work


@bare_kernel
def _assemble(entries: Array, which: Array, places: Array, values: Array, part: slice) -> None:
    for k in range(np.uint64(part.start), np.uint64(part.stop)):
        values[places[k]] = entries[which[k]]


def _factor_core(
    panels: Panels, plan: Schedule, values: Array, pivots: Pivots, rounding: Rounding | None
) -> int:
    done, tasks_taken = np.zeros(len(panels.leading), dtype=np.int8), np.zeros(1, dtype=np.int64)
    failures = {len(plan.order): -1}  # by place in the order. Work before the first goes on

    def work_through(is_first: bool) -> None:
        slot, windows, work = _scratch(panels, values)
        own = rounding and with_room(rounding, panels.widest)
        state = panels, plan, values, pivots, done, tasks_taken, slot, windows, work, own
        at, end, next_update, status = 0, 0, -1, _PAUSED
        while status != _FINISHED and at < min(failures):
            status, at, end, next_update = _factorise(*state, at, end, next_update)
            if status == _FAILED:
                failures[at] = next_update
            elif status == _WAITING:
                time.sleep(_NAP)
            elif is_first and status == _PAUSED:
                advance(panels.value_start[plan.order[at - 1]] / len(values))

    threads = int(min(thread_count(), 1 + plan.work / _WORTH_A_THREAD))
    in_team(work_through, threads, give_up=lambda: failures.setdefault(-1, -1))
    return failures[min(failures)]


@bare_kernel
def _factorise(
    panels: Panels,
    plan: Schedule,
    values: Array,
    pivots: Pivots,
    done: Array,
    tasks_taken: Array,
    slot: Array,
    windows: Array,
    work: Array,
    rounding: Rounding | None,
    at: Integer,
    end: Integer,
    next_update: Integer,
) -> tuple[int, int, int, Integer]:
    """Go on from place `at` of the order, in a task that ends at `end`, and return the new places.

    `next_update` is -1 before a panel is begun. After a failure it is the column.
    """
    budget = _VALUES_AT_ONCE
    while budget > 0:
        if at == end:
            task = take_next(tasks_taken, 0)
            if task >= len(plan.task_start) - 1:
                return _FINISHED, at, end, -1
            at, end = plan.task_start[task], plan.task_start[task + 1]
        p = np.int64(np.uint32(plan.order[at]))
        left, w = panels.first[p], panels.first[p + 1] - panels.first[p]
        rows = panels.rows[panels.row_start[p] : panels.row_end[p]]
        if next_update < 0:
            for i, row in enumerate(rows):
                slot[np.uint32(row)] = panels.value_start[p] + i * w - left
            next_update = plan.update_start[p]
        for u in range(np.uint64(next_update), np.uint64(plan.update_start[p + 1])):
            q, patience = np.int64(np.uint32(plan.source[u])), _PATIENCE
            while not is_published(done, q):
                patience -= 1
                if patience == 0:
                    return _WAITING, at, end, np.int64(u)
            top = panels.row_start[q] + plan.skipped[u]
            update(panels, values, pivots.probes, p, q, top, slot, windows, work, rounding)

        panel = values[panels.value_start[p] : panels.value_start[p + 1]]
        failed = factor_panel(panel, len(rows), left, w, pivots, work)
        if failed >= 0:
            return _FAILED, at, end, left + failed
        if rounding is not None and rounding.start[p] >= 0:
            round_panel(panel, w, rounding.units[rounding.start[p] :])
        publish(done, p)
        at, next_update, budget = at + 1, -1, budget - len(panel)
    return _PAUSED, at, end, -1
