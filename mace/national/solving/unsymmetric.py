"""Misztal et al. (2009): the animals' equations multiplied by H x G0, so that H needs no inverse.

With c = Nx - b, and u an animal's merit less what it has from the groups:

    animals    u + H c G0 = 0
    groups     Q'c + the groups' prior = 0

His modified preconditioner is A^-1 x G0^-1 on the animals' rows, and then any preconditioner of
the regular equations. If H = A, the first step gives just those equations.
"""

from factor.iterative.monitor import Product
from mace.national.model import AnimalModel, genetic_of
from mace.national.solving.forms import Form, on_pedigree_alone
from mace.pedigrees.products import passed_down, passed_up
from ordering.kernel import Array


class UnsymmetricForm(Form):
    """`product` and `rhs` include that first step, so that residuals have their usual scale."""

    symmetric = False

    def __init__(self, model: AnimalModel) -> None:
        super().__init__(on_pedigree_alone(model))
        self._genetic = genetic_of(model)
        self._h = self._genetic.pedigree
        self._precision = self._genetic.precision
        self._n_groups = self._h.n_groups

    def rhs(self, b: Array) -> Array:
        return self.times_a_inverse(self.times_h(b.copy()))

    def product(self, data: Product, x: Array) -> Array:
        return self.times_a_inverse(self.misztals_product(data, x))

    def misztals_product(self, data: Product, x: Array) -> Array:
        product, n = self.times_h(data(x)), self._n_groups
        merits, into = self._by_node(x), self._by_node(product)
        into[n:] += merits[n:]
        if n:
            into[n:] -= passed_down(self._h.lineage, merits[:n])[n:]
            into[:n] += self._h.weight[:n, None] * merits[:n] @ self._precision
        return product

    def times_h(self, c: Array) -> Array:
        """In place."""
        by_node, n = self._by_node(c), self._n_groups
        related = self._h.times(by_node)
        if n:
            by_node[:n] = passed_up(self._h.lineage, by_node)
        related[n:].dot(self._genetic.covariance, out=by_node[n:])
        return c

    def times_a_inverse(self, residual: Array) -> Array:
        """In place."""
        into, n = self._by_node(residual), self._n_groups
        of_animals = into.copy()
        of_animals[:n] = into[n:] = 0
        self._h.add_inverse_product(self._precision, of_animals, into)
        return residual

    def _by_node(self, x: Array) -> Array:
        return self.model.by_unknown(self._genetic, x)
