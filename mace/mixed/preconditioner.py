"""PCG's preconditioner: the block factor, with the main fixed effect absorbed."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from factor.iterative import block_diagonal
from factor.iterative.batches import BatchOperator, gather, product, rows_like, scatter
from factor.iterative.sharing import WORTH_A_THREAD
from factor.vectors import row, set_row
from mace.mixed.block_factor import BlockFactor
from mace.mixed.coupled_block import CoupledBlock, coupled_blocks
from mace.mixed.equations import MixedEquations, selection
from ordering.kernel import Array, bare_kernel
from ordering.threads import in_parts, side_by_side, threads_for_kernels

_STRETCH = 512  # equations, which stay in the cache from one loop to the next


class _Links(NamedTuple):
    """How the other equations, numbered from 0, are joined to those of the absorbed effect.

    Those without a link are left out: they come at random, so that a test for them is slow.
    """

    linked: Array  # the equations with any link, and then the number of all
    start: Array  # these three are their rows
    columns: Array
    values: Array
    level: Array  # of each equation, linked or not


def pedigree_preconditioner(
    equations: MixedEquations, blocks: Mapping[str, CoupledBlock] | None = None
) -> BatchOperator:
    """The slowest error is a shift of all animals against the fixed effect, in one trait.

    Those shifts are solved for exactly, with the fixed effect absorbed, beside the factor. An
    effect that is ill conditioned has one of the `blocks` in the place of the factor.
    """
    blocks = coupled_blocks(equations) if blocks is None else blocks
    n, size = equations.n_absorbed, equations.size
    steps: Any = partial(BlockFactor, equations), partial(_absorbing, equations)
    with threads_for_kernels():
        factor, (inverse, links, coarse) = side_by_side(*steps)

    def apply(residual: Array, x: Array) -> None:
        def summed(kernel: Callable[..., None], count: int) -> Array:
            def of_part(part: slice) -> Array:
                sums = rows_like(x, count)
                kernel(x[n:], sums, part.start, part.stop)
                return sums

            least = WORTH_A_THREAD / 3 if x.ndim == 1 else np.inf
            return reduce(np.add, in_parts(of_part, size - n, least))

        absorbed = product(inverse, residual[:n])
        x[:n] = 0
        totals = summed(partial(_absorb, links, absorbed, residual[n:]), len(coarse))
        solved = [(block.span, block.solve(x[block.span])) for block in blocks.values()]
        factor.solve_in_place(x)
        for span, own in solved:
            x[span] = own
        shifts = (coarse @ totals).astype(x.dtype)
        explained = summed(partial(_shift, links, shifts), n)
        x[:n] = absorbed - product(inverse, explained)

    return BatchOperator(size, apply)


def _absorbing(equations: MixedEquations) -> tuple[sparse.csr_array, _Links, Array]:
    """The absorbed effect's inverse, each other equation's links to it, and the shifts' inverse."""
    n = equations.n_absorbed
    rows = equations.rows(np.arange(n))
    blocks = np.searchsorted(np.cumsum(equations.widths), np.arange(n), side="right")
    inverse, coupling = block_diagonal(rows[:, :n], blocks), rows[:, n:]

    genetic = equations.level[n:] >= 0
    levels = selection(genetic * equations.level[n:], max(equations.level.max(), 0) + 1, genetic)
    held = coupling @ levels
    shifts = sparse.vstack([-inverse @ held, levels], format="csr")
    energy: sparse.csr_array = sum(
        (moved := t.design @ shifts).T.tocsr() @ t.precision @ moved for t in equations.independent
    )
    # With fixed groups a shift may cost nothing at all: judge that against its cost on the records.
    sizes = (held.T @ inverse @ held).diagonal() + energy.diagonal()
    by_equation, level = coupling.T.tocsr(), equations.level[n:].astype(np.int32)
    linked = np.append(np.flatnonzero(np.diff(by_equation.indptr)), len(level))
    links = _Links(linked, by_equation.indptr[linked], by_equation.indices, by_equation.data, level)
    return inverse, links, invert_shifts(energy.toarray(), sizes, 1e-12)


def invert_shifts(energy: Array, sizes: Array, negligible: float) -> Array:
    """A shift is left out if its size is 0, or its energy a `negligible` share of that."""
    unit = np.divide(1, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)
    scale = np.outer(unit, unit)
    return linalg.pinvh(energy * scale, atol=negligible) * scale


@bare_kernel
def _absorb(
    links: _Links, absorbed: Array, residual: Array, x: Array, totals: Array, first: int, end: int
) -> None:
    """x is the residual less what the absorbed effect explains, and `totals` its sum by level."""
    linked, start, columns, values, level = links
    k = np.searchsorted(linked, first)
    for top in range(first, end, _STRETCH):
        last = min(top + _STRETCH, end)
        for i in range(np.uint64(top), np.uint64(last)):
            set_row(x, i, row(residual, i))
        while linked[k] < last:
            explained = gather(columns, values, start[k], start[k + 1], absorbed)
            set_row(x, linked[k], row(x, linked[k]) - explained)
            k += 1
        for i in range(np.uint64(top), np.uint64(last)):
            if level[i] >= 0:
                set_row(totals, level[i], row(totals, level[i]) + row(x, i))


@bare_kernel
def _shift(links: _Links, shifts: Array, x: Array, explained: Array, first: int, end: int) -> None:
    """Add each level's shift to x, and sum what x then explains in the absorbed equations."""
    linked, start, columns, values, level = links
    k = np.searchsorted(linked, first)
    for top in range(first, end, _STRETCH):
        last = min(top + _STRETCH, end)
        for i in range(np.uint64(top), np.uint64(last)):
            if level[i] >= 0:
                set_row(x, i, row(x, i) + row(shifts, level[i]))
        while linked[k] < last:
            scatter(columns, values, start[k], start[k + 1], row(x, linked[k]), explained)
            k += 1
