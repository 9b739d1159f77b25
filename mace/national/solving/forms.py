"""A *form* is a way in which the genetic effect's prior joins the rest of a model's equations.

That rest is the *data*, N: the records, and the priors of the other random effects. Every form's
first unknowns are the model's non-genetic ones.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from factor.iterative.monitor import Product
from mace.mixed.equations import sum_of_terms
from mace.mixed.preconditioner import pedigree_preconditioner
from mace.national.equations import build_equations, data_terms
from mace.national.model import AnimalModel, genetic_of
from mace.national.solving.ducrocq import DucrocqFactor, fits_ducrocq
from mace.relationships.single_step import Genomic
from ordering.kernel import Array


class Form(ABC):
    """`equations` are the regular ones of its `model`."""

    symmetric = True

    def __init__(self, model: AnimalModel) -> None:
        self.model = model
        self.equations = build_equations(model)
        self.size = self.equations.size

    @abstractmethod
    def product(self, data: Product, x: Array) -> Array:
        """With `data` for the product with N, which absorption may have changed."""

    def data(self) -> Product:
        return sum_of_terms(data_terms(self.equations, genetic_of(self.model))).matvec

    def operator(self) -> LinearOperator:
        data = self.data()

        def multiply(x: Array) -> Array:
            return self.product(data, x.ravel())

        transposed = multiply if self.symmetric else None
        return LinearOperator((self.size, self.size), multiply, transposed, dtype=float)

    def preconditioner(self) -> LinearOperator:
        return pedigree_preconditioner(self.equations)

    def diagonal(self) -> Array:
        return self.equations.diagonal()

    def effects(self) -> Array:
        """The first equation of each effect."""
        starts = np.unique(self.model.starts)
        return starts[starts < self.model.n_equations]

    def rhs(self, b: Array) -> Array:
        """From the right-hand side of the regular equations."""
        return b

    def regular(self, x: Array) -> Array:
        """A solution as the regular equations have it."""
        return x

    def start(self, regular: Array, weights: Array | None) -> Array:
        """The reverse of `regular` and `weights`, as nearly as it can be had cheaply."""
        return regular

    def weights(self, x: Array) -> Array | None:
        """G^-1 times the genotyped animals' merits, less what those have from the groups."""
        return None

    def marker_effects(self, x: Array) -> Array | None:
        """Where they are unknowns of the form."""
        return None


class RegularForm(Form):
    """Henderson's equations. With genotypes, they have the inverse of H."""

    def product(self, data: Product, x: Array) -> Array:
        return data(x)

    def data(self) -> Product:
        """With the genetic prior too, as absorbing the fixed effects leaves that as it is."""
        return self.operator().matvec

    def operator(self) -> LinearOperator:
        return self._ducrocq.operator if self._ducrocq else self.equations.operator

    def preconditioner(self) -> LinearOperator:
        return self._ducrocq.preconditioner() if self._ducrocq else super().preconditioner()

    def weights(self, x: Array) -> Array | None:
        genetic = self.model.genetic
        if genetic is None or not isinstance(genetic.relationship, Genomic):
            return None
        return genetic.relationship.weights(self.model.by_unknown(genetic, x))

    @cached_property
    def _ducrocq(self) -> DucrocqFactor | None:
        """Where it fits, it is the same factor on more compact arrays."""
        return DucrocqFactor(self.model, self.equations) if fits_ducrocq(self.model) else None


def on_pedigree_alone(model: AnimalModel) -> AnimalModel:
    """For the forms that bring in the genotypes by themselves, and need no inverse of G."""
    genetic = genetic_of(model)
    return model.with_effect(replace(genetic, relationship=genetic.pedigree.pedigree))
