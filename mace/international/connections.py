"""What joins two countries: their common bulls, and the equation that converts their proofs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from factor.relationship import extract
from factor.relationship.gene_flow import parent_matrix
from mace.international.model import Model
from ordering.kernel import Array

_FEWEST_BULLS = 20  # for a regression


class Conversion(NamedTuple):
    """to = intercept + slope x from, with an entry for each country converted to."""

    intercept: Array
    slope: Array
    bulls: int
    fitted: bool  # or else the slope is the genetic regression, which the parameters give


def common_bulls(bull: Array, country: Array, n_countries: int) -> Array:
    """From the records: the bulls proven in both countries of each pair."""
    shape = bull.max() + 1, n_countries
    proven = sparse.csr_array((np.ones(len(bull), dtype=np.int64), (bull, country)), shape)
    return (proven.T @ proven).toarray()


def islands(model: Model, common: Array) -> list[Array]:
    """The countries with records, in sets that no chain of bulls and their relatives joins."""
    lineage, records = model.lineage, model.records
    recorded = np.flatnonzero(common.diagonal())
    part = connected_components(common)[1]
    if np.ptp(part[recorded]):
        sire, dam, bulls, kept = extract(lineage.sire, lineage.dam, np.unique(records.node))
        parents = (np.where(kept[each] < lineage.n_groups, -1, each) for each in (sire, dam))
        line = connected_components(parent_matrix(*parents), directed=False)[1]
        of_record = line[bulls[np.searchsorted(kept[bulls], records.node)]]
        part = connected_components(common_bulls(of_record, records.country, len(common)))[1]
    return [recorded[part[recorded] == each] for each in np.unique(part[recorded])]


def conversion(model: Model, own: Array, source: int) -> Conversion:
    """Fitted to the international proofs of the source's `own` bulls, if there are enough."""
    g0 = model.genetic_covariance
    mean = own.sum(axis=0) / (len(own) or np.nan)
    covariance = (own - mean).T @ (own[:, source] - mean[source])
    fitted = len(own) >= _FEWEST_BULLS and covariance[source] > 1e-12 * g0[source, source]
    slope = covariance / covariance[source] if fitted else g0[source] / g0[source, source]
    return Conversion(mean - slope * mean[source], slope, len(own), bool(fitted))
