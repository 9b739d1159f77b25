"""One country on its own: national proofs from deregressed ones, and back.

Traits whose residuals are correlated were evaluated together, and so are taken together here.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from factor.iterative.blocks import block_roots
from mace.international.model import Model
from mace.international.residuals import residual_covariance, residual_precision
from mace.mixed.equations import selection
from mace.pedigrees.deregression import Ancestry, ancestry, least_squares
from ordering.kernel import Array


def deregress(model: Model) -> Array:
    """The records of `model` hold national proofs."""
    proofs, pull = model.records.value, np.empty(len(model.records.value))
    for rows, own in _evaluations(model):
        pull[rows] = own.pull(proofs[rows])
    return proofs + residual_covariance(model) @ pull


def national_proofs(model: Model) -> Array:
    """For each record, the bull's proof from that country's records alone."""
    values, proofs = model.records.value, np.empty(len(model.records.value))
    for rows, own in _evaluations(model):
        precision = residual_precision(model, rows)
        precision.data = block_roots(precision)
        centres, weight = own.centres(values[rows]), precision.T
        on_records = sparse.hstack([own.means, selection(own.cell, own.root.shape[1])])
        no_means = sparse.csr_array((own.root.shape[0], own.means.shape[1]))
        design = sparse.vstack([weight @ on_records, sparse.hstack([no_means, own.root])])
        observed = np.pad(weight @ (values[rows] - centres), (0, own.root.shape[0]))
        proofs[rows] = centres + on_records @ least_squares(design, observed)
    return proofs


def _evaluations(model: Model) -> Iterator[tuple[Array, Ancestry]]:
    """The records of each national evaluation, bull by bull, and those bulls' ancestry."""
    records = model.records
    evaluation = model.evaluations[records.country]
    for each in np.unique(evaluation):
        rows = np.flatnonzero(evaluation == each)
        rows = rows[np.argsort(records.node[rows], kind="stable")]
        countries, trait = np.unique(records.country[rows], return_inverse=True)
        prior, of_groups = model.priors[:, countries[:, None], countries]
        given = records.node[rows], trait, prior, None if model.fixed_groups else of_groups
        yield rows, ancestry(model.lineage, *given)
