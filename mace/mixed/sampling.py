"""Draws of the prediction errors, by iteration alone.

With W = RR' and random signs z, the sum of E'Rz over the terms has the covariance C, the matrix of
the equations. Taken as their right-hand side b, it gives a solution with the covariance C^-1.

PCG leaves an error e in each draw. If e'Ce < t^2, any function of the unknowns is off by less than
t times the root of its PEV, and so its sampled PEV by less than about 2t of itself.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from factor.iterative.batches import combine, new_batch, scatter
from factor.iterative.blocks import block_roots
from factor.iterative.many import Stopping, solve_batch
from factor.iterative.slowest import smallest_eigenvalue
from factor.vectors import LANES, set_row, signs
from mace.errors import ConvergenceError
from mace.mixed.coupled_block import CoupledBlock
from mace.mixed.equations import MixedEquations
from mace.mixed.preconditioner import pedigree_preconditioner
from mace.mixed.solving import NEARLY_SINGULAR
from ordering.kernel import Array, bare_kernel

# That t, times the root of the number of samples. At worst, the error then comes to half of the
# standard error of a plain mean of squares, which is sqrt(2 / samples) of the PEV.
_TOLERANCE = 0.32
_LOOSEST = 0.02
# A PEV that leaves nothing to chance has no noise to hide that error in. Its share of e'Ce is the
# larger the fewer the equations are, so fewer than these get a smaller t, which they can afford.
_MANY_EQUATIONS = 50_000


class Sampler:
    def __init__(
        self,
        equations: MixedEquations,
        max_rounds: int,
        blocks: Mapping[str, CoupledBlock] | None = None,
    ) -> None:
        self.equations = equations
        self._multiply = equations.operator.apply
        self._preconditioner = pedigree_preconditioner(equations, blocks)
        self._roots = {name: block_roots(term.precision) for name, term in equations.terms.items()}
        self._max_rounds = max_rounds

    def stopping(self, samples: int, rng: np.random.Generator) -> Stopping:
        """The rule that bounds the error. It takes one long run, on a single column."""
        weights = rng.standard_normal(LANES)  # signs alone may cancel in some direction
        b = self.right_hand_sides(rng) @ (weights / np.linalg.norm(weights))
        rounds = self._max_rounds
        smallest = smallest_eigenvalue(self._multiply, self._preconditioner.apply, b, rounds)
        tolerance = min(_TOLERANCE / np.sqrt(samples), _LOOSEST)
        if len(b) >= _MANY_EQUATIONS:
            return Stopping("estimated-error", tolerance, rounds, "single", smallest)
        tolerance *= np.sqrt(len(b) / _MANY_EQUATIONS)
        return Stopping("estimated-error", tolerance, rounds, "auto", smallest)

    def right_hand_sides(self, rng: np.random.Generator) -> Array:
        """A batch of draws with the covariance C."""
        b = new_batch(self.equations.size)
        related = self.equations.draws(rng)
        for name, term in reversed(list(self.equations.terms.items())):
            roots, pattern = self._roots[name], term.precision
            if name in related:
                root = sparse.csr_array((roots, pattern.indices, pattern.indptr), pattern.shape)
                b += term.design.T @ term.coupled(root @ related[name])
            else:
                bits = rng.integers(2**32, size=len(term.observed), dtype=np.uint32)
                _add_draws(*term.arrays[:4], roots, bits, new_batch(term.widest), b)
        return b

    def errors(self, b: Array, stopping: Stopping) -> Array:
        """C^-1 b."""
        solution = solve_batch(self._multiply, self._preconditioner.apply, b, None, stopping)
        if not solution.converged:
            advice = "raise --max-rounds" if solution.status == "out of rounds" else NEARLY_SINGULAR
            raise ConvergenceError(
                f"the samples for the reliabilities did not converge ({solution.status}) after "
                f"{solution.rounds:,} rounds, and nothing was written: {advice}"
            )
        return solution.x


@bare_kernel
def _add_draws(
    start: Array,
    columns: Array,
    values: Array,
    block_start: Array,
    roots: Array,
    bits: Array,
    z: Array,
    b: Array,
) -> None:
    """b += E'Rz, where each row's signs are the bits of a number."""
    top = 0
    while top < len(bits):
        width = block_start[top + 1] - block_start[top]
        for i in range(width):
            set_row(z, i, signs(bits[top + i]))
            draw = combine(roots, np.int64(block_start[top + i]), 1, i + 1, z)
            scatter(columns, values, start[top + i], start[top + i + 1], draw, b)
        top += width
