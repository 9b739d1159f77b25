"""The residuals of a bull's proofs, which are correlated where they come from the same daughters.

The smaller group of daughters lies within the larger, so on the scales i and k

    cov = r_ik sd_i sd_k / max(edc_i, edc_k),

with sd the residual SD of one daughter. Over one bull's proofs, 1 / max is itself a covariance, so
its product with a positive definite r is positive definite.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from factor.iterative.blocks import block_pattern, block_places, invert_blocks
from mace.international.model import Model
from mace.mixed.equations import selection
from ordering.kernel import Array


class Pairs(NamedTuple):
    """Of one bull's records with correlated residuals, both ways round."""

    one: Array
    other: Array
    correlation: Array  # of the two residuals, which unequal EDC make less than r

    def covariance(self, variance: Array) -> Array:
        return self.correlation * np.sqrt(variance[self.one] * variance[self.other])


def correlated_pairs(model: Model, records: Array) -> Pairs:
    """Among these records, by their places there."""
    if (shared := model.shared_daughters) is None:
        return Pairs(records[:0], records[:0], np.empty(0))
    _, block = np.unique(_blocks(model, records), return_inverse=True)
    members = selection(block, len(records))
    one, other = sparse.coo_array(members @ members.T).coords
    country, edc = model.records.country[records], shared.edc[records]
    overlap = np.minimum(edc[one], edc[other]) / np.maximum(edc[one], edc[other])
    correlation = shared.correlations[country[one], country[other]] * np.sqrt(overlap)
    kept = (one != other) & (correlation != 0)
    return Pairs(one[kept], other[kept], correlation[kept])


def in_blocks(model: Model, records: Array) -> Array:
    """These records, so ordered that those with correlated residuals follow one another."""
    if model.shared_daughters is None:
        return records
    return records[np.argsort(_blocks(model, records), kind="stable")]


def residual_precision(model: Model, records: Array) -> sparse.csr_array:
    """R^-1 of records that are `in_blocks`."""
    variance, n = model.records.variance[records], len(records)
    if model.shared_daughters is None:
        return selection(np.arange(n), n, 1 / variance)
    blocks = block_pattern(np.unique(_blocks(model, records), return_counts=True)[1])
    pairs, each = correlated_pairs(model, records), np.arange(n)
    blocks.data[block_places(blocks, each, each)] = variance
    blocks.data[block_places(blocks, pairs.one, pairs.other)] = pairs.covariance(variance)
    return invert_blocks(blocks)


def residual_covariance(model: Model) -> sparse.csr_array:
    """R of all records."""
    variance, n = model.records.variance, len(model.records.variance)
    pairs = correlated_pairs(model, each := np.arange(n))
    between = sparse.csr_array((pairs.covariance(variance), (pairs.one, pairs.other)), (n, n))
    return selection(each, n, variance) + between


def _blocks(model: Model, records: Array) -> Array:
    """A number for each bull in each national evaluation."""
    node, country = model.records.node[records], model.records.country[records]
    return node * model.n_countries + model.evaluations[country]
