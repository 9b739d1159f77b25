"""Garrick's growth model: markers for the direct effects, and the pedigree for the maternal."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mace.national.j_covariate import with_j
from mace.national.model import genetic_of
from mace.national.solving.markers import MarkerForm
from mace.national.solving.system import System
from mace.simulation.herds import Genotyped
from ordering.kernel import Array


class GrowthForm(MarkerForm):
    """The equations that `mace.blup` has for this model, with J and the form "marker-effects"."""

    def __init__(self, data: Genotyped) -> None:
        super().__init__(with_j(data.single_step()))

    def breeding_values(self, x: Array) -> Array:
        """The direct ones, with J, in genetic standard deviations."""
        model, regular = self.model, self.regular(x)
        genetic = genetic_of(model)
        assert model.j is not None
        j = np.outer(model.j, regular[model.n_fixed - model.n_traits : model.n_fixed])
        return (model.by_level(genetic, regular) + j) / np.sqrt(np.diag(genetic.covariance))

    def by_trait(self, system: System) -> LinearOperator:
        """The same product, with the fixed effects' own block in parts: only rounding differs."""
        n, t = self.model.n_fixed, self.model.n_traits
        block = self.equations.rows(np.arange(n))[:, :n]
        parts = [block[:, trait::t] for trait in range(t)]

        def multiply(x: Array) -> Array:
            product = system.operator @ x
            product[:n] -= block @ x[:n]
            for trait, part in enumerate(parts):
                product[:n] += part @ x[trait:n:t]
            return product

        return LinearOperator(system.operator.shape, multiply, dtype=float)
