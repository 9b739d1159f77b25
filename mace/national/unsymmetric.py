"""Misztal et al. (2009): the animals' equations multiplied by H x G0, so that H needs no inverse.

With c = Nx - b, and u an animal's merit less what it has from the groups:

    animals    u + H c G0 = 0
    groups     Q'c + the groups' prior = 0

His modified preconditioner is A^-1 x G0^-1 on the animals' rows, and then any preconditioner of
the regular equations. If H = A, the first step gives just those equations.
"""

from factor.iterative.monitor import Product
from mace.mixed.equations import MixedEquations
from mace.national.forms import RegularForm
from mace.national.model import AnimalModel
from mace.national.relationships import ChangedRelationships, GenomicRelationships
from mace.pedigrees.products import add_prior, passed_down, passed_up
from ordering.kernel import Array


class UnsymmetricForm(RegularForm):
    """`product` and `rhs` include that first step, so that residuals have their usual scale."""

    symmetric = False

    def __init__(
        self,
        model: AnimalModel,
        equations: MixedEquations,
        relationships: GenomicRelationships | ChangedRelationships,
    ) -> None:
        super().__init__(model, equations)
        self._h, self._n_groups = relationships, model.lineage.n_groups

    def rhs(self, b: Array) -> Array:
        return self.times_a_inverse(self.times_h(b.copy()))

    def product(self, data: Product, x: Array) -> Array:
        return self.times_a_inverse(self.misztals_product(data, x))

    def misztals_product(self, data: Product, x: Array) -> Array:
        product, n = self.times_h(data(x)), self._n_groups
        merits, into = self.model.by_node(x), self.model.by_node(product)
        into[n:] += merits[n:]
        if n:
            into[n:] -= passed_down(self.lineage, merits[:n])[n:]
            into[:n] += self.weight[:n, None] * merits[:n] @ self.precision
        return product

    def times_h(self, c: Array) -> Array:
        """In place."""
        by_node, n = self.model.by_node(c), self._n_groups
        related = self._h.times(by_node)
        if n:
            by_node[:n] = passed_up(self.lineage, by_node)
        related[n:].dot(self.model.genetic_covariance, out=by_node[n:])
        return c

    def times_a_inverse(self, residual: Array) -> Array:
        """In place."""
        into, n = self.model.by_node(residual), self._n_groups
        of_animals = into.copy()
        of_animals[:n] = into[n:] = 0
        add_prior(self.lineage, self.weight, self.precision, of_animals, into)
        return residual
