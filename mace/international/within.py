"""One country on its own: national proofs from deregressed ones, and back.

With K the prior precision of the merits u, a country's equations for its proven bulls are

    R^-1 (mean + u - y) + Ku = 0,

and Ku = 0 for all other nodes. So if the proofs mean + u are given, the mean and the other merits
are those that minimise u'Ku, and then y = proof + R Ku.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from factor import InconsistentWarning, cholesky
from factor.relationship import extract
from factor.relationship.gene_flow import parent_matrix
from mace.international.model import Model
from mace.mixed.equations import selection
from ordering.kernel import Array


def deregress(model: Model) -> Array:
    """The records of `model` hold national proofs."""
    records, deregressed = model.records, np.empty(len(model.records.value))
    for rows, bulls, root in _countries(model):
        proofs = records.value[rows] - records.value[rows].mean()
        on_bulls, others = root[:, bulls], root[:, np.delete(np.arange(root.shape[1]), bulls)]
        free = sparse.hstack([sparse.csr_array(on_bulls @ np.ones((len(rows), 1))), others])
        given = on_bulls @ proofs
        deviations = given - free @ _least_squares(free, given)
        deregressed[rows] = records.value[rows] + records.variance[rows] * (on_bulls.T @ deviations)
    return deregressed


def national_proofs(model: Model) -> Array:
    """For each record, the bull's proof from that country's records alone."""
    records, proofs = model.records, np.empty(len(model.records.value))
    for rows, bulls, root in _countries(model):
        weight, mean = records.variance[rows] ** -0.5, records.value[rows].mean()
        design = sparse.block_array(
            [
                [sparse.csr_array(weight[:, None]), selection(bulls, root.shape[1], weight)],
                [None, root],
            ]
        )
        x = _least_squares(
            design, np.pad(weight * (records.value[rows] - mean), (0, root.shape[0]))
        )
        proofs[rows] = mean + x[0] + x[1 + bulls]
    return proofs


def _least_squares(design: sparse.sparray, observed: Array) -> Array:
    """Dependent unknowns are set to 0. A second step removes the rounding of the first."""
    factor, x = cholesky(design.T @ design, precision="double"), np.zeros(design.shape[1])
    # Normal equations are always consistent.
    with warnings.catch_warnings(action="ignore", category=InconsistentWarning):
        for _ in range(2):
            x += factor.solve(design.T @ (observed - design @ x))
    return x


def _countries(model: Model) -> Iterator[tuple[Array, Array, sparse.csr_array]]:
    """Each country's records, its bulls among their ancestors, and there a root of K."""
    lineage, records = model.lineage, model.records
    for country in np.unique(records.country):
        rows = np.flatnonzero(records.country == country)
        rows = rows[np.argsort(records.node[rows])]
        sire, dam, bulls, kept = extract(lineage.sire, lineage.dam, records.node[rows])
        is_group = kept < lineage.n_groups
        variance = lineage.variance[kept] * model.priors[is_group.astype(int), country, country]
        weight = variance**-0.5 * ~(is_group & model.fixed_groups)
        deviation = sparse.eye_array(len(kept), format="csr") - parent_matrix(sire, dam)
        yield rows, bulls, sparse.diags_array(weight) @ deviation
