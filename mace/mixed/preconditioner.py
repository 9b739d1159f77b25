"""PCG's preconditioner: the block factor, with the main fixed effect absorbed."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from factor.iterative import block_diagonal
from mace.mixed.block_factor import BlockFactor
from mace.mixed.equations import MixedEquations, selection
from ordering.kernel import Array


def pedigree_preconditioner(equations: MixedEquations) -> LinearOperator:
    """The slowest error is a shift of all animals against the fixed effect, in one trait.

    Those shifts are solved for exactly, with the fixed effect absorbed, beside the factor.
    """
    n, size = equations.n_absorbed, equations.size
    factor, rows = BlockFactor(equations), equations.rows(np.arange(n))
    blocks = np.searchsorted(np.cumsum(equations.widths), np.arange(n), side="right")
    inverse, coupling = block_diagonal(rows[:, :n], blocks), rows[:, n:]

    genetic = equations.level[n:] >= 0
    levels = selection(genetic * equations.level[n:], max(equations.level.max(), 0) + 1, genetic)
    held = coupling @ levels
    shifts = sparse.vstack([-inverse @ held, levels], format="csr")
    energy: sparse.csr_array = sum(
        (moved := t.design @ shifts).T @ (t.precision @ moved) for t in equations.terms
    )
    # With fixed groups a shift may cost nothing at all: judge that against its cost on the records.
    scale = np.sqrt((held.T @ inverse @ held).diagonal() + energy.diagonal())
    scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    coarse = linalg.pinvh(energy.toarray() / scale, atol=1e-12) / scale

    def apply(residual: Array) -> Array:
        x = np.array(residual.ravel(), dtype=float)
        absorbed = inverse @ x[:n]
        x[n:] -= coupling.T @ absorbed
        shift = levels @ (coarse @ (levels.T @ x[n:]))
        factor.solve_in_place(x)
        x[n:] += shift
        x[:n] = absorbed - inverse @ (coupling @ x[n:])
        return x

    return LinearOperator((size, size), apply, apply, dtype=float)
