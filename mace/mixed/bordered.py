"""Equations with the coupling Q = E'(G^-1 - A^-1)E, solved by products with G alone.

Let C be the equations without the coupling, and P = G0^-1. The further unknowns s = (G^-1 - A^-1)Ex
form a *border*. With g = s + A^-1 Ex, which is G^-1 Ex at the solution, and the gap d = Ex - Gg,

    Cx + E'(s + A^-1 d) P = b
                      d P = 0.

That system is symmetric, and regular even if G is singular. If G were A, its matrix would be C
beside -A x P. The inverses of those two are the preconditioner, so the rounds are spent on the
difference between G and A, and none on the size of G^-1. It is indefinite, so only GMRES is
safe on it, and above all in the single precision of a batch.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from factor.iterative.batches import BatchOperator, new_batch
from factor.iterative.indefinite import solve_symmetric
from factor.iterative.many import BatchRun, Stopping
from factor.iterative.monitor import Solution
from factor.iterative.polynomial import chebyshev
from factor.iterative.restarted import Restarted, Watcher
from mace.mixed.coupling import ImplicitCoupling
from mace.mixed.equations import MixedEquations
from mace.mixed.preconditioner import pedigree_preconditioner
from ordering.kernel import Array

# Relative errors of the products with G. A batch is never wanted to many digits.
_EXACT, _FINE, _COARSE = 0.0, 1e-8, 1e-4
_FEWEST_STEPS, _MOST_STEPS = 3, 5
_A_STEP = 3  # takes as long as so many passes over the entries of the terms


class Bordered:
    """A vector or a batch has the rows of the `equations`, and then those of the border.

    `precision` is that to which a batch's right-hand sides and true residuals are computed.
    """

    def __init__(
        self,
        equations: MixedEquations,
        preconditioner: BatchOperator | None = None,
        precision: float = _FINE,
    ) -> None:
        self._of_batches = precision
        assert equations.implicit is not None
        self.name, term = equations.implicit, equations.terms[equations.implicit]
        assert isinstance(term.coupling, ImplicitCoupling)
        self._coupling, self._members = term.coupling, term.design.indices
        self._precision = term.first_block
        self._covariance = _inverse_where_it_varies(self._precision)
        self.split = equations.size
        self.size = self.split + self._coupling.size * len(self._precision)
        others = {name: each for name, each in equations.terms.items() if name != self.name}
        self.inner = replace(equations, terms=others)
        self._inner_operator = self.inner.operator
        self._rougher = preconditioner or pedigree_preconditioner(self.inner)
        # The dearer a product with G, the more is it worth to save some. Beside it, a step costs a
        # vector far more than a batch.
        dearer = self._coupling.cost / (_A_STEP * self.inner.entries)
        steps = int(np.clip(np.rint(1.3 * np.sqrt(dearer)), _FEWEST_STEPS, _MOST_STEPS))
        self._closer = chebyshev(self._inner_operator, self._rougher, _FEWEST_STEPS, steps)
        # On these scales, the squared norm of a preconditioned residual is about an error's energy.
        of_border = np.tile(self._precision.diagonal(), self._coupling.size)
        diagonal = np.append(self.inner.diagonal(), of_border)
        self._scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))

    @property
    def operator(self) -> BatchOperator:
        return BatchOperator(self.size, partial(self._multiply, _EXACT))

    @property
    def batch_operator(self) -> BatchOperator:
        return BatchOperator(self.size, partial(self._multiply, self._of_batches))

    @property
    def preconditioner(self) -> BatchOperator:
        return BatchOperator(self.size, self._precondition)

    def weights(self, x: Array) -> Array:
        """g, of a vector, with a column for each coefficient."""
        selected = self._coupling.select(self._by_member(x[self._members]))
        return self._by_level(x[self.split :]) + self._coupling.a_inverse_times(selected)

    def with_weights(self, x: Array, weights: Array) -> Array:
        """The reverse: the vector that has these unknowns of the equations, and this g."""
        selected = self._coupling.select(self._by_member(x[self._members]))
        return np.append(x, weights - self._coupling.a_inverse_times(selected))

    def rhs(self, inner: Array, means: Array) -> Array:
        """For a batch, from that of C, and the prior means y of the coupling's rows.

        Qy is unknown. But the border may as well hold Q(x - y), and that leaves Q(x - y) known.
        """
        b = new_batch(self.size)
        b[: self.split] = inner
        added, b[self.split :] = self._border(means, b[self.split :], self._of_batches)
        b[self._members] += added
        return b

    def coupled_residuals(self, means: Array, x: Array) -> Array:
        """Q x P times y - x, on the coupling's rows, where x solves for that `rhs`."""
        return -self._border(x[self._members] - means, x[self.split :], self._of_batches)[0]

    def start(self, inner: Array, stopping: Stopping) -> tuple[Solution, float]:
        """The solution if G were A, and the smallest eigenvalue that PCG has found on the way.

        It settles the slow errors of C, which the rounds with G would hardly see.
        """
        run = BatchRun(self._inner_operator.apply, self._rougher.apply, inner, stopping)
        solution, x = run.solve(None), new_batch(self.size)
        x[: self.split] = solution.x
        return replace(solution, x=x), run.smallest_eigenvalue

    def solve_batch(self, b: Array, x: Array, tolerance: float, max_rounds: int) -> Solution:
        """From x, and in its place. The tolerance is about the root of an error's energy."""
        return self._gmres(self._of_batches).solve(b, x, tolerance, max_rounds)

    def solve(
        self, b: Array, start: Array | None, tolerance: float, max_rounds: int, watch: Watcher
    ) -> Solution:
        """A vector. The tolerance and the history are relative to the preconditioned b."""
        gmres, x = self._gmres(_EXACT), np.zeros(self.size)
        if (size := float(gmres.norms(b)[0])) and start is not None:
            x[:] = start
        solution = solve_symmetric(
            gmres,
            b,
            x,
            tolerance * size,
            max_rounds,
            lambda so_far, norm: watch(so_far, norm / size),
        )
        return replace(solution, history=solution.history / (size or 1))

    def _gmres(self, precision: float) -> Restarted:
        true, rough = (partial(self._multiply, each) for each in (precision, _FINE))
        return Restarted(true, rough, self._precondition, self._scales)

    def _multiply(self, precision: float, x: Array, product: Array) -> None:
        n = self.split
        self._inner_operator.apply(x[:n], product[:n])
        precision = _COARSE if x.dtype == np.float32 else precision
        added, product[n:] = self._border(x[self._members], x[n:], precision)
        product[self._members] += added

    def _border(self, of_members: Array, s: Array, precision: float) -> tuple[Array, Array]:
        """What the coupling adds to the members' rows, and the rows of the border."""
        coupling, own = self._coupling, self._by_level(s)
        selected = coupling.select(self._by_member(of_members))
        gap = selected - coupling.g_times(own + coupling.a_inverse_times(selected), precision)
        added = coupling.spread(own + coupling.a_inverse_times(gap))
        return _mixed(self._precision, added, of_members), _mixed(self._precision, gap, s)

    def _precondition(self, residual: Array, x: Array) -> None:
        n = self.split
        self._closer.apply(residual[:n], x[:n])
        solved = self._coupling.a_inverse_times(self._by_level(residual[n:]))
        x[n:] = _mixed(-self._covariance, solved, x[n:])

    def _by_member(self, rows: Array) -> Array:
        return rows.reshape(len(self._coupling.members), -1).astype(float, copy=False)

    def _by_level(self, rows: Array) -> Array:
        return rows.reshape(self._coupling.size, -1).astype(float, copy=False)


def _mixed(matrix: Array, by_level: Array, like: Array) -> Array:
    """The symmetric matrix times each level's coefficients, in the shape of `like`."""
    if len(matrix) == 1:
        return np.asarray(matrix * by_level).reshape(like.shape)
    if like.ndim == 1:
        return np.asarray(by_level @ matrix).ravel()
    return np.asarray(matrix @ by_level.reshape(len(by_level), len(matrix), -1)).reshape(like.shape)


def _inverse_where_it_varies(precision: Array) -> Array:
    varies = np.ix_(*[precision.diagonal() > 0] * 2)
    covariance = np.zeros_like(precision)
    covariance[varies] = np.linalg.inv(precision[varies])
    return (covariance + covariance.T) / 2
