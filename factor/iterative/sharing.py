"""Sharing among threads the two kinds of work that an iteration on one vector consists of.

A *product* adds into places all over its result, so each thread but the first adds into a *spare*.
A *sweep* goes through a pedigree, up or down. It is cut into *waves*: stretches in which none is
another's parent. Threads share each wave, and wait for one another between them. On the way up they
pass amounts to the parents through their spares, which a parent gathers when its own turn comes.

Only the order of some additions depends on the number of threads.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from factor.atomics import publish, take_next, wait_for
from ordering.kernel import Array, Integer, bare_kernel, inlined
from ordering.threads import in_parts, side_by_side, thread_count, together

WORTH_A_THREAD = 150_000  # multiplications, or elements of a vector
_WORTH_A_WAVE = 4000


def parts_for(cost: float) -> int:
    return 1 if cost < 2 * WORTH_A_THREAD else min(thread_count(), int(cost / WORTH_A_THREAD))


def rows_between(low: float, high: float, count: int, before: Callable[[int], float]) -> list[int]:
    """The rows at two shares of the work. `before` gives the work that comes before a row."""
    inner = partial(bisect_left, range(count), key=before)
    return [
        inner(share * before(count)) if 0 < share < 1 else int(share * count)
        for share in (low, high)
    ]


class Spares:
    """Arrays of zeros, kept from call to call as new memory is slow. Threads may share them."""

    def __init__(self) -> None:
        self._idle: list[Array] = []

    @contextmanager
    def lent(self, count: int, like: Array) -> Iterator[Array]:
        """They must come back as zeros, unless there is an error."""
        shape = (count, *like.shape)
        try:
            spares = self._idle.pop() if count else None
        except IndexError:
            spares = None
        if spares is None or spares.shape != shape or spares.dtype != like.dtype:
            spares = np.zeros(shape, like.dtype)
        yield spares
        self._idle += [spares] if count else []

    def add_in_parts(
        self, add: Callable[[float, float, Array], object], parts: int, into: Array
    ) -> None:
        """`add` does the work between two shares of the whole, and adds to a C-ordered array."""
        if parts == 1:
            add(0, 1, into)
            return
        with self.lent(parts - 1, into) as spares:
            steps = enumerate([into, *spares])
            side_by_side(*(partial(add, k / parts, (k + 1) / parts, own) for k, own in steps))
            flat = spares.reshape(len(spares), -1), into.reshape(-1)
            in_parts(lambda part: _gather(*flat, part.start, part.stop), into.size, WORTH_A_THREAD)


class Sweep(NamedTuple):
    """What a kernel needs for `next_task`. Task k is part k % `parts` of wave k // `parts`."""

    bounds: Array  # task k has the nodes `bounds[k]:bounds[k + 1]`
    cells: Array  # and these elements of x
    parts: int
    upward: bool
    done: Array  # a flag for each task in the order of their taking, and then their count so far
    flat_x: Array
    flat_spares: Array


class Waves:
    """Of nodes that come after their parents."""

    def __init__(self, latest_parent: Array, cost: Array) -> None:
        self._spent = np.append(0.0, np.cumsum(cost))
        starts, is_shared = np.empty(len(cost) + 1, np.int64), np.empty(len(cost), bool)
        count = _find_waves(
            latest_parent.astype(np.int64), self._spent, _WORTH_A_WAVE, starts, is_shared
        )
        self._starts, self._is_shared = starts[: count + 1].copy(), is_shared[:count].copy()
        self._shared_cost = np.diff(self._spent[self._starts])[self._is_shared].sum()
        self._bounds: dict[int, Array] = {1: np.array([0, len(cost)])}

    def parts(self) -> int:
        return parts_for(self._shared_cost)

    def sweep_down(self, kernel: Callable[[Sweep, Array], object], x: Array, parts: int) -> None:
        """Each thread runs the kernel, which takes its nodes from `next_task`."""
        bounds, nothing = self._bounds_of(parts), np.empty((1, 0), x.dtype)
        done = np.zeros(len(bounds), np.int32)
        sweep = Sweep(bounds, bounds, parts, False, done, nothing[0], nothing[:0])
        together(partial(kernel, sweep, x), parts)

    def sweep_up(
        self,
        kernel: Callable[[Sweep, Array, Array], object],
        x: Array,
        first_cell: Array | int,
        parts: int,
        spares: Spares,
    ) -> None:
        """The kernel also gets a spare for each later part, in which to reach the parents.

        `first_cell` has where each node begins in x, and its end; or else the cells of every node.
        """
        bounds = self._bounds_of(parts)
        cells = bounds * first_cell if isinstance(first_cell, int) else first_cell[bounds]
        with spares.lent(parts - 1, x) as lent:
            flat = x.reshape(-1), lent.reshape(len(lent), x.size)
            sweep = Sweep(bounds, cells, parts, True, np.zeros(len(bounds), np.int32), *flat)
            together(partial(kernel, sweep, x, lent), parts)

    def _bounds_of(self, parts: int) -> Array:
        if parts not in self._bounds:
            self._bounds[parts] = self._cut(parts)
        return self._bounds[parts]

    def _cut(self, parts: int) -> Array:
        """A wave that is not shared is all in its first part."""
        low, high = self._starts[:-1, None], self._starts[1:, None]
        shares = np.where(self._is_shared[:, None], np.arange(parts) / parts, np.arange(parts) > 0)
        spent = self._spent[low] + shares * (self._spent[high] - self._spent[low])
        bounds = np.where(shares < 1, np.searchsorted(self._spent, spent).clip(low, high), high)
        return np.append(bounds.ravel(), self._starts[-1])


@inlined
def next_task(sweep: Sweep, finished: Integer) -> tuple[int, int, int, int]:
    """Report one task, or -1, and get the next: its number or -1, its part, first node and end."""
    done, parts, count = sweep.done, sweep.parts, len(sweep.bounds) - 1
    if finished >= 0:
        publish(done, finished)
    task: Integer = np.int64(take_next(done, count))
    if task >= count:
        return -1, 0, 0, 0
    wave, part = divmod(task, parts)
    for earlier in range(max(wave - 1, 0) * parts, wave * parts):
        wait_for(done, earlier)
    k = count - (wave + 1) * parts + part if sweep.upward else task
    _gather(sweep.flat_spares, sweep.flat_x, sweep.cells[k], sweep.cells[k + 1])
    return task, part, sweep.bounds[k], sweep.bounds[k + 1]


@bare_kernel
def _gather(spares: Array, x: Array, first: int, end: int) -> None:
    for k in range(len(spares)):
        spare = spares[k]
        for i in range(np.uint64(first), np.uint64(end)):
            x[i] += spare[i]
            spare[i] = 0


@bare_kernel
def _find_waves(
    latest_parent: Array, spent: Array, least: int, starts: Array, is_shared: Array
) -> int:
    """Neighbouring waves that are too small to share become one. Return their number."""
    n, count, begin = len(latest_parent), 0, 0
    for i in range(1, n + 1):
        if i == n or latest_parent[i] >= begin:
            shared = spent[i] - spent[begin] >= least
            if shared or count == 0 or is_shared[count - 1]:
                starts[count], is_shared[count], count = begin, shared, count + 1
            begin = i
    starts[count] = n
    return count
