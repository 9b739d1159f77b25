"""The regular form of an animal model's equations, from which the single-step forms derive.

All forms share the *data*: the product N with the records and with the priors of the independent
random effects. They differ in how the genetic prior enters.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from factor.iterative.monitor import Product
from factor.iterative.sharing import Spares
from mace.mixed.equations import Formed, MixedEquations
from mace.mixed.preconditioner import pedigree_preconditioner
from mace.national.model import AnimalModel
from mace.pedigrees.products import add_prior
from ordering.kernel import Array


class RegularForm:
    """(N + A^-1 x G0^-1) x = b. Every form's first unknowns are the model's non-genetic ones."""

    symmetric = True

    def __init__(self, model: AnimalModel, equations: MixedEquations) -> None:
        self.model, self.equations, self.lineage = model, equations, model.lineage
        self.precision = model.genetic_precision
        self.weight = 1 / model.lineage.variance
        self.weight[: model.n_fixed_groups] = 0
        self.size, self.spares = equations.size, Spares()

    def effects(self) -> Array:
        """The first equation of each effect."""
        starts = np.unique(self.model.starts)
        return starts[starts < self.model.n_equations]

    def rhs(self, b: Array) -> Array:
        """From the right-hand side of the regular form."""
        return b

    def product(self, data: Product, x: Array) -> Array:
        product, by_node = data(x), self.model.by_node
        add_prior(
            self.lineage, self.weight, self.precision, by_node(x), by_node(product), self.spares
        )
        return product

    def regular(self, x: Array) -> Array:
        """A solution as the regular form has it, with every node's whole merit."""
        return x

    def stored(self) -> MixedEquations | Formed:
        """For the direct solver."""
        return self.equations

    def diagonal(self) -> Array:
        return self.equations.diagonal()

    def preconditioner(self) -> LinearOperator:
        return pedigree_preconditioner(self.equations)
