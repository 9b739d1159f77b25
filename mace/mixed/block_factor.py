"""Ducrocq's (1992) approximate factor of the equations, with a block for each animal.

Eliminate the animals from the youngest. One that has gathered the information X, and has the
prior precision W about its parents' mean, has the pivot D = X + W, and passes on

    C = X - X D^-1 X.

A parent with the share a of its genes gets a^2 C. The term that would join its two parents is
dropped, so nothing fills in. Then M = (I - KP)' D (I - KP), with K = D^-1 W and P the shares.
"""

import numpy as np

from factor.iterative.blocks import invert
from mace.mixed.equations import MixedEquations
from ordering.kernel import Array, Integer, kernel


class BlockFactor:
    """Unknowns outside the pedigree get the inverse of their diagonal block."""

    def __init__(self, equations: MixedEquations) -> None:
        widths, own = equations.widths, equations.own
        first, offset = (np.append(0, np.cumsum(each)) for each in (widths, widths**2))
        block_of = np.repeat(np.arange(len(widths)), widths)
        row_of = np.full(equations.size, -1)
        row_of[own[own >= 0]] = np.flatnonzero(own >= 0)
        pivots, gains = np.zeros((2, offset[-1]))  # D^-1 and K
        work = np.empty((3, max(widths.max() ** 2, 1)))
        for term in equations.terms:
            owners = own if term is equations.pedigree else np.full(len(term.observed), -1)
            _eliminate(*term.arrays, owners, block_of, first, offset, pivots, gains, work)
        first_row = row_of[first[:-1]]
        _invert_unowned(first, offset, first_row, pivots, work[0])
        self._state = *equations.pedigree.arrays[:3], first, first_row, pivots, gains
        self._widest = widths.max()

    def solve_in_place(self, x: Array) -> None:
        _substitute(*self._state, np.empty((2, self._widest)), x)


@kernel
def _eliminate(
    start: Array,
    columns: Array,
    values: Array,
    block_start: Array,
    blocks: Array,
    own: Array,
    block_of: Array,
    first: Array,
    offset: Array,
    pivots: Array,
    gains: Array,
    work: Array,
) -> None:
    """Go through a term from its end. `pivots` holds X until a block's own turn has come."""
    end: Integer = len(own)
    while end > 0:
        w = np.int64(block_start[end] - block_start[end - 1])
        row = end = end - w
        passed, is_own = blocks[block_start[row] :], own[row] >= 0
        if is_own:
            at = offset[block_of[own[row]]]
            _pivot(pivots[at:], passed, gains[at:], w, work)
            passed = work[0]
        for i in range(w):
            for left in range(start[row + i], start[row + i + 1] - is_own):
                block = block_of[columns[left]]
                low, high = first[block], first[block + 1]
                into = offset[block] + (columns[left] - low) * (high - low) - low
                for j in range(w):
                    for right in range(start[row + j], start[row + j + 1] - is_own):
                        if low <= columns[right] < high:
                            share = values[left] * values[right]
                            pivots[into + columns[right]] += share * passed[i * w + j]


@kernel
def _pivot(pivot: Array, prior: Array, gain: Array, w: Integer, work: Array) -> None:
    """Turn X into D^-1, and leave K in `gain` and C in `work[0]`."""
    passed, gathered, solved = work[0], work[1], work[2]
    for i in range(w * w):
        passed[i] = gathered[i] = pivot[i]
        pivot[i] += prior[i]
    invert(pivot, w, solved)
    for i in range(w):
        for j in range(w):
            solved[i * w + j] = 0.0
        for k in range(w):
            for j in range(w):
                gain[i * w + j] += pivot[i * w + k] * prior[k * w + j]
                solved[i * w + j] += pivot[i * w + k] * gathered[k * w + j]
    for i in range(w):
        for k in range(w):
            for j in range(w):
                passed[i * w + j] -= gathered[i * w + k] * solved[k * w + j]


@kernel
def _invert_unowned(
    first: Array, offset: Array, first_row: Array, pivots: Array, work: Array
) -> None:
    for block in range(len(first_row)):
        if first_row[block] < 0:
            invert(pivots[offset[block] :], first[block + 1] - first[block], work)


@kernel
def _substitute(
    start: Array,
    columns: Array,
    values: Array,
    first: Array,
    first_row: Array,
    pivots: Array,
    gains: Array,
    work: Array,
    x: Array,
) -> None:
    """The design holds minus the parents' shares, before each row's own entry."""
    one, own, inherited = np.uint64(1), work[0], work[1]
    offset = np.uint64(len(pivots))
    for block in range(len(first_row) - 1, -1, -1):
        low, row = np.uint64(first[block]), np.uint64(first_row[block])
        w = np.uint64(first[block + 1]) - low
        offset -= w * w
        if first_row[block] >= 0 and w == 1:
            total = gains[offset] * x[low]
            for at in range(np.uint64(start[row]), np.uint64(start[row + one]) - one):
                x[np.uint64(columns[at])] -= values[at] * total
        elif first_row[block] >= 0:
            for j in range(w):
                total = 0.0
                for i in range(w):
                    total += gains[offset + i * w + j] * x[low + i]
                for at in range(np.uint64(start[row + j]), np.uint64(start[row + j + one]) - one):
                    x[np.uint64(columns[at])] -= values[at] * total
    for block in range(len(first_row)):
        low, row = np.uint64(first[block]), np.uint64(first_row[block])
        w = np.uint64(first[block + 1]) - low
        if w == 1:  # the usual case, without the loops' overhead
            total = 0.0
            if first_row[block] >= 0:
                for at in range(np.uint64(start[row]), np.uint64(start[row + one]) - one):
                    total -= values[at] * x[np.uint64(columns[at])]
            x[low] = pivots[offset] * x[low] + gains[offset] * total
            offset += one
            continue
        for j in range(w):
            total = 0.0
            if first_row[block] >= 0:
                for at in range(np.uint64(start[row + j]), np.uint64(start[row + j + one]) - one):
                    total -= values[at] * x[np.uint64(columns[at])]
            own[j], inherited[j] = x[low + j], total
        for i in range(w):
            total = 0.0
            for j in range(w):
                total += pivots[offset + j] * own[j] + gains[offset + j] * inherited[j]
            x[low + i] = total
            offset += w
