"""A pedigree with its genetic groups, as the equations see it."""

from dataclasses import dataclass

import numpy as np

from factor import relationship
from factor.relationship.coefficients import mendelian_variances
from ordering.kernel import Array


@dataclass(frozen=True)
class Lineage:
    """Groups, then animals with parents first. Together they are the *nodes*.

    A node's merit is the mean of its parents' plus a deviation of its own. A group stands in
    for an unknown parent, and -1 is an unknown parent without a group.
    """

    n_groups: int
    sire: Array
    dam: Array
    variance: Array  # of the deviation, as a share of G0; 1 for a group
    implied: Array  # the unnamed dams of a sire-MGS pedigree

    @property
    def size(self) -> int:
        return len(self.sire)

    def without_groups(self) -> "Lineage":
        n = self.n_groups
        sire, dam = (np.maximum(parent[n:] - n, -1) for parent in (self.sire, self.dam))
        return Lineage(0, sire, dam, self.variance[n:], self.implied[n:])


def with_groups(parents: Array, groups: Array, implied: Array, *, inbreeding: bool) -> Lineage:
    """Both arrays have a row for sires and one for dams. A group counts where a parent is -1."""
    sire, dam = parents
    coefficient = relationship.inbreeding(sire, dam) if inbreeding else np.zeros(len(sire))
    return with_variances(parents, groups, implied, mendelian_variances(sire, dam, coefficient))


def with_variances(parents: Array, groups: Array, implied: Array, of_animals: Array) -> Lineage:
    """As `with_groups`, where the variances of the animals' deviations are known."""
    n_groups = int(groups.max(initial=-1)) + 1
    variance = np.concatenate([np.ones(n_groups), of_animals])
    nodes = np.where(parents < 0, groups, parents + n_groups)
    sire, dam = np.pad(nodes, ((0, 0), (n_groups, 0)), constant_values=-1)
    return Lineage(n_groups, sire, dam, variance, np.pad(implied, (n_groups, 0)))


def with_metafounders(parents: Array, groups: Array, implied: Array, gamma: Array) -> Lineage:
    """As `with_groups`, but the groups' relationships enter the animals' variances."""
    n_groups = len(gamma)
    nodes = np.where(parents < 0, groups, parents + n_groups)
    sire, dam = np.pad(nodes, ((0, 0), (n_groups, 0)), constant_values=-1)
    variance = mendelian_variances(sire, dam, relationship.inbreeding(sire, dam, gamma))
    return Lineage(n_groups, sire, dam, variance, np.pad(implied, (n_groups, 0)))
