"""Ducrocq's (1992) approximate factor of the equations, with a block for each animal.

Eliminate the animals from the youngest. One that has gathered the information X, and has the
prior precision W about its parents' mean, has the pivot D = X + W, and passes on

    C = X - X D^-1 X.

A parent with the share a of its genes gets a^2 C. The term that would join its two parents is
dropped, so nothing fills in. Then M = (I - KP)' D (I - KP), with K = D^-1 W and P the shares.

For a single vector it stays in double precision, because its time goes into reaching the parents,
and hardly into reading its numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from factor.iterative.batches import (
    AHEAD,
    SOON,
    dot,
    foresee,
    foresee_row,
    gather,
    rows_like,
    scatter,
    transposed_times,
)
from factor.iterative.blocks import block_pattern, invert
from factor.iterative.sharing import Spares, Sweep, Waves, next_task, parts_for
from factor.vectors import row, set_row
from mace.mixed.equations import MixedEquations
from ordering.kernel import Array, Integer, bare_kernel, inlined

_MOST_PARTS = 4
_A_ROW = 12  # takes as long as so many entries of a block


class _Blocks(NamedTuple):
    start: Array  # these three are the design of the pedigree's term
    columns: Array
    values: Array
    first: Array  # each block's first equation
    first_row: Array  # and its first row of the design; -1 outside the pedigree
    offset: Array  # and its first value in the next two
    pivots: Array  # D^-1
    gains: Array  # K


class BlockFactor:
    """Unknowns outside the pedigree get the inverse of their diagonal block. No coupling counts."""

    def __init__(self, equations: MixedEquations) -> None:
        widths, pedigree = equations.widths, equations.pedigree
        own = np.asarray(pedigree.own)
        first, offset = (np.append(0, np.cumsum(each)) for each in (widths, widths**2))
        block_of = np.repeat(np.arange(len(widths)), widths)
        row_of = np.full(equations.size, -1)
        row_of[own[own >= 0]] = np.flatnonzero(own >= 0)
        pivots, gains = np.zeros((2, offset[-1]))  # D^-1 and K
        first_row = row_of[first[:-1]]
        self._blocks = _Blocks(*pedigree.arrays[:3], first, first_row, offset, pivots, gains)
        self._widths, self._widest = widths, widths.max()
        _find_latest(self._blocks, block_of, latest := np.full(len(widths), -1))
        self._waves = Waves(latest, widths * (_A_ROW + widths))

        def add_information(low: float, high: float, into: Array) -> None:
            for term in equations.independent:
                owners = own[:0] if term.own is None else term.own
                top, end = term.rows_between(low, high)
                _add_unowned(*term.arrays, top, end, owners, (block_of, first, offset), into)

        def eliminate(*shared: Any) -> None:
            work = np.empty((3, max(self._widest**2, 1)))
            _eliminate(self._blocks, *pedigree.arrays[3:], block_of, work, *shared)

        # Each thread takes as much memory again as the pivots.
        unowned = equations.entries - np.diff(pedigree.precision.indptr)[own >= 0].sum()
        parts = min(parts_for(unowned - len(pivots)), _MOST_PARTS)
        Spares().add_in_parts(add_information, parts, pivots)
        parts = min(self._waves.parts(), _MOST_PARTS)
        self._waves.sweep_up(eliminate, pivots, offset, parts, Spares())
        self._spares = Spares()

    def solve_in_place(self, x: Array) -> None:
        """x is a vector or a batch."""
        self.pass_up(x)
        self._waves.sweep_down(partial(self._run, _pass_down), x, self._parts(x))

    def pass_up(self, x: Array) -> None:
        """x <- (I - KP)'^-1 x: each animal gathers what its descendants pass on."""
        kernel = partial(self._run, _pass_up)
        self._waves.sweep_up(kernel, x, self._blocks.first, self._parts(x), self._spares)

    def _parts(self, x: Array) -> int:
        return self._waves.parts() if x.ndim == 1 else 1  # each batch has a thread of its own

    def _run(self, kernel: Callable[..., None], sweep: Sweep, x: Array, *spares: Array) -> None:
        kernel(self._blocks, rows_like(x, 2 * self._widest), sweep, x, *spares)

    @property
    def pivots_and_gains(self) -> tuple[Array, Array]:
        """The blocks of D^-1 and of K, end to end."""
        return self._blocks.pivots, self._blocks.gains

    def inverse_pivots(self) -> sparse.csr_array:
        """D^-1."""
        inverse = block_pattern(self._widths)
        inverse.data[:] = self._blocks.pivots
        return inverse


@bare_kernel
def _add_unowned(
    start: Array,
    columns: Array,
    values: Array,
    block_start: Array,
    blocks: Array,
    top: int,
    end: int,
    own: Array,
    layout: tuple[Array, Array, Array],
    pivots: Array,
) -> None:
    """Add to X what those rows of a term tell that are no animal's own deviation."""
    while top < end:
        w = block_start[top + 1] - block_start[top]
        if len(own) == 0 or own[top] < 0:
            rows, precision = start[top : top + w + 1], blocks[block_start[top] :]
            _pass_on(rows, columns, values, np.bool_(False), precision, layout, pivots)
        top += w


@bare_kernel
def _eliminate(
    blocks: _Blocks,
    prior_start: Array,
    priors: Array,
    block_of: Array,
    work: Array,
    sweep: Sweep,
    pivots: Array,
    spares: Array,
) -> None:
    """`pivots` holds X until a block's own turn has come."""
    layout = block_of, blocks.first, blocks.offset
    task, part, begin, last = next_task(sweep, np.int64(-1))
    while task >= 0:
        into = spares[part - 1] if part else pivots
        for block in range(last - 1, begin - 1, -1):
            _, w, top, offset = _extent(blocks, block)
            if top < 0:
                invert(pivots[offset:], w, work[0])
                continue
            _pivot(pivots[offset:], priors[prior_start[top] :], blocks.gains[offset:], w, work)
            rows = blocks.start[top : top + w + 1]
            _pass_on(rows, blocks.columns, blocks.values, np.bool_(True), work[0], layout, into)
        task, part, begin, last = next_task(sweep, task)


@inlined
def _pass_on(
    start: Array,
    columns: Array,
    values: Array,
    is_own: bool | np.bool_,
    passed: Array,
    layout: tuple[Array, Array, Array],
    pivots: Array,
) -> None:
    """Add E'CE of some rows to the diagonal blocks, without the rows' own entries."""
    (block_of, first, offset), w = layout, len(start) - 1
    for i in range(w):
        for left in range(np.uint64(start[i]), np.uint64(start[i + 1] - is_own)):
            block = np.uint64(block_of[np.uint32(columns[left])])
            low, size = first[block], first[block + np.uint64(1)] - first[block]
            into = offset[block] + (columns[left] - low) * size - low
            for j in range(np.uint64(w)):
                share = values[left] * passed[np.uint64(i * w) + j]
                for right in range(
                    np.uint64(start[j]), np.uint64(start[j + np.uint64(1)] - is_own)
                ):
                    if np.uint64(columns[right] - low) < np.uint64(size):
                        pivots[np.uint64(into + columns[right])] += share * values[right]


@inlined
def _pivot(pivot: Array, prior: Array, gain: Array, w: Integer, work: Array) -> None:
    """Turn X into D^-1, and leave K in `gain` and C in `work[0]`."""
    passed, gathered, solved = work[0], work[1], work[2]
    for i in range(w * w):
        gathered[i] = pivot[i]
        pivot[i] += prior[i]
    invert(pivot, w, solved)
    for i in range(0, w * w, w):
        transposed_times(prior, 0, w, pivot[i:], gain[i:])
        transposed_times(gathered, 0, w, pivot[i:], solved[i:])
    for i in range(0, w * w, w):
        transposed_times(solved, 0, w, gathered[i:], passed[i:])
    for i in range(w * w):
        passed[i] = gathered[i] - passed[i]


@inlined
def _parents(blocks: _Blocks, design_row: Integer) -> tuple[int, int]:
    """The entries before a row's own one, which hold minus the parents' shares."""
    return blocks.start[np.uint64(design_row)], blocks.start[np.uint64(design_row + 1)] - 1


@bare_kernel
def _find_latest(blocks: _Blocks, block_of: Array, latest: Array) -> None:
    """The last block that holds a parent of each."""
    for block, top in enumerate(blocks.first_row):
        for j in range(blocks.first[block + 1] - blocks.first[block] if top >= 0 else 0):
            first, end = _parents(blocks, top + j)
            for at in range(first, end):
                latest[block] = max(latest[block], block_of[blocks.columns[at]])


@inlined
def _extent(blocks: _Blocks, block: Integer) -> tuple[int, int, int, int]:
    """Its first equation, its width, its first row of the design and its first value."""
    own = np.uint64(block)
    low = blocks.first[own]
    return low, blocks.first[np.uint64(block + 1)] - low, blocks.first_row[own], blocks.offset[own]


@bare_kernel
def _pass_up(blocks: _Blocks, work: Array, sweep: Sweep, x: Array, spares: Array) -> None:
    columns, values = blocks.columns, blocks.values
    task, part, begin, last = next_task(sweep, np.int64(-1))
    while task >= 0:
        into = spares[part - 1] if part else x
        for block in range(last - 1, begin - 1, -1):
            low, w, top, offset = _extent(blocks, block)
            if top >= 0 and w == 1:  # the usual case, without the loops' overhead
                first, end = _parents(blocks, top)
                foresee(columns, first - SOON, into)
                passed = row(x, low) * -blocks.gains[np.uint64(offset)]
                scatter(columns, values, first, end, passed, into)
            elif top >= 0:
                transposed_times(blocks.gains, offset, w, x[low:], work)
                for j in range(w):
                    foresee_row(blocks.gains, offset + j * w - AHEAD)
                    first, end = _parents(blocks, top + j)
                    foresee(columns, first - SOON, into)
                    scatter(columns, values, first, end, row(work, j) * -1.0, into)
        task, part, begin, last = next_task(sweep, task)


@bare_kernel
def _pass_down(blocks: _Blocks, work: Array, sweep: Sweep, x: Array) -> None:
    """x <- (I - KP)^-1 D^-1 x."""
    columns, values, inherited = blocks.columns, blocks.values, work[len(work) // 2 :]
    task, _, begin, last = next_task(sweep, np.int64(-1))
    while task >= 0:
        for block in range(begin, last):
            low, w, top, offset = _extent(blocks, block)
            if w == 1:
                first, end = _parents(blocks, top) if top >= 0 else (0, 0)
                foresee(columns, first + SOON, x)
                parents = gather(columns, values, first, end, x) * blocks.gains[np.uint64(offset)]
                set_row(x, low, row(x, low) * blocks.pivots[np.uint64(offset)] - parents)
                continue
            for j in range(w):
                first, end = _parents(blocks, top + j) if top >= 0 else (0, 0)
                foresee(columns, first + SOON, x)
                foresee_row(blocks.pivots, offset + j * w + AHEAD)
                foresee_row(blocks.gains, offset + j * w + AHEAD)
                set_row(inherited, j, gather(columns, values, first, end, x))
            transposed_times(blocks.pivots, offset, w, x[low:], work)
            for i in range(w):
                set_row(x, low + i, row(work, i) - dot(blocks.gains, offset + i * w, w, inherited))
        task, _, begin, last = next_task(sweep, task)
