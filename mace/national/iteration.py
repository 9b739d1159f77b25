"""Garrick's choices for iterating on a form: absorption, the preconditioner and the rule."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from factor import iterative
from factor.iterative.monitor import Product
from mace.errors import InputError
from mace.mixed.equations import sum_of_terms
from mace.mixed.inverse import FixedInverse
from mace.mixed.solving import Solved, iterate
from mace.national.forms import RegularForm
from mace.national.verified import verified_bicgstab
from mace.options.national import Iteration
from mace.phases import Phases
from ordering.kernel import Array
from ordering.threads import threads_for_kernels

NOTHING_TO_ITERATE = "the model has only fixed effects, so --absorb would leave nothing: drop it"


class System:
    """A form's equations, complete or with the fixed effects absorbed. J stays, as Garrick's does.

    With T the fixed effects' rows of N, and S the inverse of their own block, absorbing turns N
    into N - T'ST. That product is done in parts, and never formed.
    """

    def __init__(self, form: RegularForm, *, absorb: bool) -> None:
        self._form, self._n_fixed = (
            form,
            form.model.n_fixed - form.model.has_j * form.model.n_traits,
        )
        self._skipped = self._n_fixed * absorb
        if self._skipped == form.size:
            raise InputError(NOTHING_TO_ITERATE)
        self._data: Product = sum_of_terms(form.equations.others).matvec
        b = form.equations.rhs
        if absorb:
            self._rows = form.equations.rows(np.arange(self._n_fixed))
            self._absorbed, complete = (
                FixedInverse(self._rows[:, : self._n_fixed], self._design()),
                self._data,
            )
            self._data, b = lambda x: self._absorb(complete(x)), self._absorb(b.copy())
        self.rhs = form.rhs(b)[self._skipped :]
        self.operator = self._without_absorbed(partial(form.product, self._data))
        effects = form.effects() - self._skipped
        self.effects = effects[effects >= 0]

    def preconditioner(self, name: str) -> LinearOperator:
        """The diagonal is the complete equations'. The fixed effects have a block, and J one."""
        form, n = self._form, self._form.model.n_fixed
        if name == "auto":
            return self._without_absorbed(form.preconditioner().matvec)
        scale = iterative.diagonal(form.diagonal()).diagonal()
        if name == "diagonal" or self._skipped:
            return self._without_absorbed(lambda r: scale * r)
        block = form.equations.rows(np.arange(n))[:, :n].tocoo()
        block.data *= (block.row < self._n_fixed) == (block.col < self._n_fixed)
        if name == "block-by-trait":
            block.data *= (block.row - block.col) % form.model.n_traits == 0
        inverse = FixedInverse(block, self._design())

        def apply(residual: Array) -> Array:
            x = scale * residual
            x[:n] = inverse(residual[:n])
            return x

        return self._without_absorbed(apply)

    def complete(self, x: Array) -> Array:
        """A solution of the form, with any absorbed effects solved for."""
        if not self._skipped:
            return x
        x, n = np.append(np.zeros(self._skipped), x), self._n_fixed
        x[:n] = self._absorbed(self._form.equations.rhs[:n] - self._rows @ self._form.regular(x))
        return x

    def merits(self, x: Array) -> Array:
        """Nodes x coefficients, of a form whose unknowns are the regular ones."""
        return self._form.model.by_node(np.append(np.zeros(self._skipped), x))

    def _design(self) -> sparse.csr_array:
        return self._form.equations.others[0].design[:, : self._n_fixed]

    def _absorb(self, product: Array) -> Array:
        product -= self._rows.T @ self._absorbed(product[: self._n_fixed])
        product[: self._n_fixed] = 0
        return product

    def _without_absorbed(self, complete: Product) -> LinearOperator:
        zeros, size = np.zeros(self._skipped), self._form.size - self._skipped

        def multiply(x: Array) -> Array:
            return complete(np.append(zeros, x) if len(zeros) else x.ravel())[len(zeros) :]

        return LinearOperator(
            (size, size), multiply, multiply if self._form.symmetric else None, dtype=float
        )


def solve_form(form: RegularForm, choices: Iteration, phases: Phases) -> Solved:
    """The solution is the form's own."""
    with phases("preconditioning", f"{form.size:,} equations"):
        system = System(form, absorb=choices.absorb)
        arguments = system.operator, system.rhs, system.preconditioner(choices.preconditioner)
    if form.symmetric:
        method, solver = "pcg", partial(iterative.pcg, *arguments, effects=system.effects)
    else:
        guide = arguments[2] if choices.preconditioner == "auto" else system.preconditioner("auto")
        checks = {"guide": guide, "merits": system.merits}
        method, solver = "bicgstab", partial(verified_bicgstab, *arguments, **checks)
    with threads_for_kernels():
        solved = iterate(
            method, solver, phases, choices.rule, choices.tolerance, choices.max_rounds
        )
    return replace(solved, x=system.complete(solved.x))
