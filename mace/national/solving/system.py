"""A form as a system to iterate on, with Garrick's choices of absorption and preconditioner."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from factor import iterative
from factor.iterative.monitor import Product
from mace.errors import InputError
from mace.mixed.inverse import FixedInverse
from mace.national.model import genetic_of
from mace.national.solving.forms import Form
from ordering.kernel import Array


class System:
    """Complete, or with the fixed effects absorbed. J stays, as Garrick's does.

    With T the fixed effects' rows of N, and S the inverse of their own block, absorbing turns N
    into N - T'ST. That product is done in parts, and never formed.
    """

    def __init__(self, form: Form, *, absorb: bool) -> None:
        self._form = form
        self._n_fixed = int(form.model.starts[len(form.model.stated_fixed)])
        self._skipped = self._n_fixed if absorb else 0
        if self._skipped == form.size:
            raise InputError("only fixed effects have records, so --absorb leaves nothing: drop it")
        effects = form.effects() - self._skipped
        self.effects = effects[effects >= 0]
        if not absorb:
            self.rhs = form.rhs(form.equations.rhs)
            self.operator = form.operator()
            return
        self._rows = form.equations.rows(np.arange(self._n_fixed))
        self._absorbed = FixedInverse(self._rows[:, : self._n_fixed], self._design())
        self.rhs = form.rhs(self._absorb(form.equations.rhs.copy()))[self._skipped :]
        data = form.data()
        self.operator = self._without_absorbed(
            lambda x: form.product(lambda each: self._absorb(data(each)), x)
        )

    def preconditioner(self, name: str) -> LinearOperator:
        """The diagonal is the complete equations'. The fixed effects have a block, and J one."""
        form, n = self._form, self._form.model.n_fixed
        if name == "auto":
            ours = form.preconditioner()
            return self._without_absorbed(ours.matvec) if self._skipped else ours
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
        n = self._skipped
        x = np.append(np.zeros(n), x)
        x[:n] = self._absorbed(self._form.equations.rhs[:n] - self._rows @ self._form.regular(x))
        return x

    def merits(self, x: Array) -> Array:
        """Nodes x coefficients, of a form whose unknowns are the regular ones."""
        model = self._form.model
        return model.by_unknown(genetic_of(model), np.append(np.zeros(self._skipped), x))

    def _design(self) -> sparse.csr_array:
        return self._form.equations.records.design[:, : self._n_fixed]

    def _absorb(self, product: Array) -> Array:
        product -= self._rows.T @ self._absorbed(product[: self._n_fixed])
        product[: self._n_fixed] = 0
        return product

    def _without_absorbed(self, complete: Product) -> LinearOperator:
        zeros = np.zeros(self._skipped)
        size = self._form.size - self._skipped

        def multiply(x: Array) -> Array:
            return complete(np.append(zeros, x) if len(zeros) else x.ravel())[len(zeros) :]

        transposed = multiply if self._form.symmetric else None
        return LinearOperator((size, size), multiply, transposed, dtype=float)
