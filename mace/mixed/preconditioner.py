"""PCG's preconditioner: the block factor, with the main fixed effect absorbed."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse

from factor.iterative import block_diagonal
from factor.iterative.batches import BatchOperator, gather, product, rows_like, scatter
from factor.iterative.sharing import WORTH_A_THREAD
from factor.vectors import row, set_row
from mace.mixed.block_factor import BlockFactor
from mace.mixed.equations import MixedEquations, selection
from ordering.kernel import Array, bare_kernel
from ordering.threads import in_parts, side_by_side, threads_for_kernels


def pedigree_preconditioner(equations: MixedEquations) -> BatchOperator:
    """The slowest error is a shift of all animals against the fixed effect, in one trait.

    Those shifts are solved for exactly, with the fixed effect absorbed, beside the factor.
    """
    n, size = equations.n_absorbed, equations.size
    steps: Any = partial(BlockFactor, equations), partial(_absorbing, equations)
    with threads_for_kernels():
        factor, (inverse, links, coarse) = side_by_side(*steps)

    def apply(residual: Array, x: Array) -> None:
        def shared(kernel: Callable[..., None], given: Array, sums: int) -> Array:
            def work(part: slice) -> Array:
                own = x[n:][part], rows_like(x, sums)
                kernel(
                    links[0][part.start :],
                    *links[1:3],
                    links[3][part],
                    given,
                    residual[n:][part],
                    *own,
                )
                return own[1]

            return reduce(
                np.add, in_parts(work, size - n, WORTH_A_THREAD / 3 if x.ndim == 1 else np.inf)
            )

        absorbed = product(inverse, residual[:n])
        x[:n] = 0
        totals = shared(_absorb, absorbed, len(coarse))
        factor.solve_in_place(x)
        explained = shared(_shift, (coarse @ totals).astype(x.dtype), n)
        x[:n] = absorbed - product(inverse, explained)

    return BatchOperator(size, apply)


def _absorbing(equations: MixedEquations) -> tuple[sparse.csr_array, tuple[Array, ...], Array]:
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
        (moved := t.design @ shifts).T.tocsr() @ t.precision @ moved for t in equations.terms
    )
    # With fixed groups a shift may cost nothing at all: judge that against its cost on the records.
    sizes = (held.T @ inverse @ held).diagonal() + energy.diagonal()
    by_equation, level = coupling.T.tocsr(), equations.level[n:].astype(np.int32)
    links = by_equation.indptr, by_equation.indices, by_equation.data, level
    return inverse, links, invert_shifts(energy.toarray(), sizes, 1e-12)


def invert_shifts(energy: Array, sizes: Array, negligible: float) -> Array:
    """A shift is left out if its size is 0, or its energy a `negligible` share of that."""
    unit = np.divide(1, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)
    scale = np.outer(unit, unit)
    return linalg.pinvh(energy * scale, atol=negligible) * scale


@bare_kernel
def _absorb(
    start: Array,
    columns: Array,
    values: Array,
    level: Array,
    absorbed: Array,
    residual: Array,
    x: Array,
    totals: Array,
) -> None:
    """x is the residual less what the absorbed effect explains, and `totals` its sum by level."""
    for i in range(len(x)):
        left = row(residual, i) - gather(columns, values, start[i], start[i + 1], absorbed)
        set_row(x, i, left)
        if level[i] >= 0:
            set_row(totals, level[i], row(totals, level[i]) + left)


@bare_kernel
def _shift(
    start: Array,
    columns: Array,
    values: Array,
    level: Array,
    shifts: Array,
    _: Array,
    x: Array,
    explained: Array,
) -> None:
    """Add each level's shift to x, and sum what x then explains in the absorbed equations."""
    for i in range(len(x)):
        if level[i] >= 0:
            set_row(x, i, row(x, i) + row(shifts, level[i]))
        scatter(columns, values, start[i], start[i + 1], row(x, i), explained)
