"""What records must have said of some animals, for an evaluation to give them certain proofs.

With K the prior precision of the merits u, the equations of the recorded merits are

    R^-1 (y - mean - u) = Ku,

and Ku = 0 for all others. So if the proofs mean + u are given, the means and the other merits are
those that minimise u'Ku. Ku is then the *pull* of the records, and y = proof + R x the pull.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from factor import InconsistentWarning, cholesky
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
        return self.root[:, self.cell].T @ (self.root @ self.completed(proofs))

    def completed(self, proofs: Array) -> Array:
        """Every merit, from the proofs of the given ones."""
        merits = np.zeros(self.root.shape[1])
        merits[self.cell] = proofs - self.centres(proofs)
        others, means = np.delete(np.arange(len(merits)), self.cell), self.means
        free = sparse.hstack([self.root[:, self.cell] @ means, self.root[:, others]])
        x = least_squares(free, self.root @ merits)
        merits[self.cell] -= means @ x[: means.shape[1]]
        merits[others] = -x[means.shape[1] :]
        return merits


def ancestry(
    lineage: Lineage, node: Array, trait: Array, prior: Array, group_prior: Array | None
) -> Ancestry:
    """The priors are an animal's covariances of the traits, and a group's unless it is fixed."""
    distinct, which = np.unique(node, return_inverse=True)
    sire, dam, places, kept = extract(lineage.sire, lineage.dam, distinct)
    deviation = sparse.eye_array(len(kept), format="csr") - parent_matrix(sire, dam)
    deviation = sparse.diags_array(lineage.variance[kept] ** -0.5) @ deviation
    is_group = kept < lineage.n_groups
    root = sparse.vstack(
        [
            sparse.kron(deviation[rows], linalg.inv(linalg.cholesky(covariance, lower=True)))
            for rows, covariance in ((is_group, group_prior), (~is_group, prior))
            if covariance is not None
        ],
        format="csr",
    )
    return Ancestry(root, len(prior) * places[which] + trait, trait)


def least_squares(design: sparse.sparray, observed: Array) -> Array:
    """Dependent unknowns are set to 0. A second step removes the rounding of the first."""
    factor, x = cholesky(design.T @ design, precision="double"), np.zeros(design.shape[1])
    # Normal equations are always consistent.
    with warnings.catch_warnings(action="ignore", category=InconsistentWarning):
        for _ in range(2):
            x += factor.solve(design.T @ (observed - design @ x))
    return x
