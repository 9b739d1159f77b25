"""What records must have said of some animals, for an evaluation to give them certain proofs.

With K the prior precision of the merits u, the equations of the recorded merits are

    R^-1 (y - mean - u) = Ku,

and Ku = 0 for all others. So if the proofs mean + u are given, the means and the other merits are
those that minimise u'Ku. Ku is then the *pull* of the records, and y = proof + R x the pull.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from factor import InconsistentWarning, cholesky
from factor.iterative.blocks import block_pattern
from factor.relationship import extract
from factor.relationship.gene_flow import parent_matrix
from mace.pedigrees.lineage import Lineage
from ordering.kernel import Array


class Ancestry(NamedTuple):
    """Given merits, each of a node in a trait, among all of those nodes and their ancestors."""

    root: sparse.csr_array  # K = root' root
    cell: Array  # each one's column of the root
    trait: Array

    @property
    def means(self) -> sparse.csr_array:
        """A column for each trait, with a 1 for its given merits."""
        n = len(self.cell)
        return sparse.csr_array((np.ones(n), self.trait, np.arange(n + 1)))

    def centres(self, values: Array) -> Array:
        """For each value, the mean of those in its trait."""
        counts = np.bincount(self.trait).clip(1)
        return (np.bincount(self.trait, values) / counts)[self.trait]

    def pull(self, proofs: Array) -> Array:
        return np.asarray(self.root.T @ (self.root @ self.completed(proofs)))[self.cell]

    def completed(self, proofs: Array) -> Array:
        """Every merit, from the proofs of the given ones."""
        merits = np.zeros(self.root.shape[1])
        merits[self.cell] = proofs - self.centres(proofs)
        # A given merit moves with its trait's mean, and any other is an unknown of its own.
        is_other = np.bincount(self.cell, minlength=len(merits)) == 0
        unknown = self.trait.max() + np.cumsum(is_other)
        unknown[self.cell] = self.trait
        moves = sparse.csr_array((np.ones(len(merits)), unknown, np.arange(len(merits) + 1)))
        return merits - least_squares(self.root @ moves, self.root @ merits)[unknown]


def ancestry(
    lineage: Lineage, node: Array, trait: Array, prior: Array, group_prior: Array | None
) -> Ancestry:
    """The priors are an animal's covariances of the traits, and a group's unless it is fixed."""
    distinct, which = np.unique(node, return_inverse=True)
    sire, dam, places, kept = extract(lineage.sire, lineage.dam, distinct)
    deviation = sparse.eye_array(len(kept), format="csr") - parent_matrix(sire, dam)
    if (k := len(prior)) > 1:
        deviation = sparse.kron(deviation, sparse.eye_array(k), format="csr")
    of_group = 0 * prior if group_prior is None else _whitening(group_prior)
    blocks = np.where((kept < lineage.n_groups)[:, None, None], of_group, _whitening(prior))
    weights = block_pattern(np.full(len(kept), k))
    weights.data[:] = (blocks / np.sqrt(lineage.variance[kept])[:, None, None]).ravel()
    return Ancestry(weights @ deviation, k * places[which] + trait, trait)


def _whitening(covariance: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariance))


def least_squares(design: sparse.sparray, observed: Array) -> Array:
    """Dependent unknowns are set to 0. A second step removes the rounding of the first."""
    factor, x = cholesky(design.T @ design, precision="double"), np.zeros(design.shape[1])
    # Normal equations are always consistent.
    with warnings.catch_warnings(action="ignore", category=InconsistentWarning):
        for _ in range(2):
            x += factor.solve(design.T @ (observed - design @ x))
    return x
