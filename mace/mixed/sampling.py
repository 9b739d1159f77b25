"""Draws of the prediction errors, by iteration alone.

With W = RR' and random signs z, the sum of E'Rz over the terms has the covariance C, the matrix of
the equations. Taken as their right-hand side b, it gives a solution with the covariance C^-1.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from factor.iterative.batches import BatchOperator, combine, new_batch, scatter
from factor.iterative.blocks import block_roots
from factor.iterative.many import Stopping, solve_batch
from factor.vectors import set_row, signs
from mace.errors import ConvergenceError
from mace.mixed.equations import MixedEquations
from mace.mixed.preconditioner import pedigree_preconditioner
from ordering.kernel import Array, bare_kernel

# A draw has the energy x'Cx = 1 in each of its many directions, and this bounds the root of the
# error's energy in them all. The error gathers in the slowest direction, and takes twice its share
# from that one's variance: a bound of 0.3 leaves some PEV a tenth too small.
_TOLERANCE = 0.02


class FurtherPrior(Protocol):
    """A part of C that is no sum of squares, such as the genotypes' in single-step."""

    def add_product(self, x: Array, product: Array) -> None: ...

    def add_draws(self, b: Array, rng: np.random.Generator) -> None:
        """b holds the draws of the pedigree's term alone."""


class Sampler:
    """`operators` may be those of the equations on another basis, to which `of_data` takes a
    right-hand side of every term but the pedigree's.
    """

    def __init__(
        self,
        equations: MixedEquations,
        max_rounds: int,
        further: FurtherPrior | None = None,
        *,
        operators: tuple[BatchOperator, BatchOperator] | None = None,
        of_data: Callable[[Array], Array] | None = None,
    ) -> None:
        self.equations, self._further, self._of_data = equations, further, of_data
        self._operator, self._preconditioner = operators or (
            equations.operator,
            pedigree_preconditioner(equations),
        )
        self._roots = [block_roots(term.precision) for term in equations.terms]
        self._stopping = Stopping("estimated-error", _TOLERANCE, max_rounds, "auto")

    def right_hand_sides(self, rng: np.random.Generator) -> Array:
        """A batch of draws with the covariance C."""
        b = new_batch(self.equations.size)
        data = new_batch(len(b)) if self._of_data else b
        for term, roots in zip(self.equations.terms[::-1], self._roots[::-1], strict=True):
            bits = rng.integers(2**32, size=len(term.observed), dtype=np.uint32)
            into = b if term is self.equations.pedigree else data
            _add_draws(*term.arrays[:4], roots, bits, new_batch(term.widest), into)
            if self._further and term is self.equations.pedigree:
                self._further.add_draws(b, rng)
        if self._of_data:
            b += self._of_data(data)
        return b

    def errors(self, b: Array) -> Array:
        """C^-1 b."""
        solution = solve_batch(self._multiply, self._preconditioner.apply, b, None, self._stopping)
        if not solution.converged:
            advice = (
                "raise --max-rounds"
                if solution.status == "out of rounds"
                else "look for extreme weights and variances"
            )
            raise ConvergenceError(
                f"the samples for the reliabilities did not converge ({solution.status}) after "
                f"{solution.rounds:,} rounds, and nothing was written: {advice}, or use "
                "--reliability exact"
            )
        return solution.x

    def _multiply(self, x: Array, product: Array) -> None:
        self._operator.apply(x, product)
        if self._further:
            self._further.add_product(x, product)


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
