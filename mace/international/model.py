"""The MACE model as checked arrays: all that the equations are built from."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from mace.pedigrees.lineage import Lineage
from ordering.kernel import Array


@dataclass(frozen=True)
class Records:
    """Deregressed proofs: at most one for a node in a country."""

    node: Array
    country: Array
    value: Array
    variance: Array  # residual_variance / edc


@dataclass(frozen=True)
class SharedDaughters:
    """What correlates the residuals of a bull's proofs in one country's traits."""

    correlations: Array  # countries x countries, of one daughter's residuals
    edc: Array  # of each record


@dataclass(frozen=True)
class Model:
    """record = country mean + merit + residual, with cov(deviations of an animal) = d G0.

    Where a country has several traits, each of them counts as a country.
    """

    lineage: Lineage
    records: Records
    genetic_covariance: Array  # G0
    fixed_groups: bool = False
    group_ridge: float | None = None
    shared_daughters: SharedDaughters | None = None

    @property
    def n_countries(self) -> int:
        return len(self.genetic_covariance)

    @property
    def evaluations(self) -> Array:
        """A number for each country, which it shares with those that its residuals are tied to."""
        if self.shared_daughters is None:
            return np.arange(self.n_countries)
        return connected_components(self.shared_daughters.correlations != 0)[1]

    @property
    def group_covariance(self) -> Array:
        """The prior of one group over the countries.

        Fixed groups have none. They get a diagonal one, which never enters the equations, and
        under which back-solving passes their solutions on unchanged.
        """
        if self.fixed_groups:
            return np.diag(np.diag(self.genetic_covariance))
        if self.group_ridge is not None:
            return np.eye(self.n_countries) / self.group_ridge
        return self.genetic_covariance

    @property
    def priors(self) -> Array:
        """An animal's and a group's, stacked."""
        return np.stack([self.genetic_covariance, self.group_covariance])

    @property
    def prior_variances(self) -> Array:
        """The diagonal of each node's prior: nodes x countries."""
        is_group = np.arange(self.lineage.size) < self.lineage.n_groups
        return np.diagonal(self.priors, axis1=1, axis2=2)[is_group.astype(int)]
