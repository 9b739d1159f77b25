"""What each sire's daughters say of him: their yield deviation, and their effective number.

A daughter's *yield deviation* YD is her records less all effects but her own merit. With B the
information that they give on that merit, and d G0 her Mendelian variance, she has the weight
w = (B^-1 + d G0)^-1. The *daughter yield deviation* is the weighted mean of 2 YD - her dam's merit.

The *effective daughter contribution* adds up, over his daughters,

    lambda R / (4 - R (1 + R of her dam)),    lambda = (4 - h2) / h2,

where R is the reliability that an animal has from its own records alone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mace.mixed.equations import Term, selection
from mace.national.equations import record_precision
from mace.national.model import AnimalModel, RandomEffect, genetic_of, has_any
from mace.national.nested import divide_alike
from ordering.kernel import Array

_ZERO = 1e-9  # an eigenvalue of a sire's weights, relative to the largest


class Contributions(NamedTuple):
    """For one function of the genetic coefficients."""

    records: Array  # whether each has any of its traits
    edc: Array  # by node
    h2: float
    own_reliability: Array  # by node

    @property
    def weight(self) -> Array:
        """Of each node's daughters and own records, in inverse genetic variances."""
        own = self.own_reliability
        return np.asarray(self.edc * self.h2 / (4 - self.h2) + own / (1 - own))


def of_own_merit(model: AnimalModel, functions: Array) -> Array:
    """Whether each function takes nothing from a further genetic column, such as a maternal one."""
    return np.asarray(~functions[:, _own_width(genetic_of(model)) :].any(axis=1))


def yield_deviations(
    model: AnimalModel, records: Term, x: Array, merits: Array, functions: Array
) -> Array:
    """Nodes x functions. NaN where a node's daughters do not determine one."""
    genetic, present = genetic_of(model), ~np.isnan(model.observed)
    lineage, k = genetic.pedigree.lineage, _own_width(genetic)
    cows, cow = np.unique(genetic.level[0], return_inverse=True)
    design = _by_animal(_own_design(genetic, present), cow[np.nonzero(present)[0]], len(cows))
    information = _blocks(design.T @ records.precision @ design, k)
    residuals = design.T @ (records.precision @ (records.observed - records.design @ x))
    own, mates = (
        np.append(merits[:, :k], [[0] * k], 0)[each] for each in (cows, lineage.dam[cows])
    )
    weighted = 2 * residuals.reshape(-1, k, 1) + information @ (2 * own - mates)[:, :, None]

    g0 = genetic.covariance[:k, :k]
    shrinking = np.eye(k) + lineage.variance[cows, None, None] * (information @ g0)
    both = np.linalg.solve(shrinking, np.concatenate([information, weighted], axis=2))
    sires, sire = np.unique(lineage.sire[cows], return_inverse=True)
    sums = (selection(sire, len(sires)).T @ both.reshape(len(cows), -1)).reshape(-1, k, k + 1)
    deviations = np.full((lineage.size + 1, len(functions)), np.nan)
    sd = np.sqrt(np.where(g0.diagonal() > 0, g0.diagonal(), 1))
    deviations[sires] = _estimates(
        sums[:, :, :k] * np.outer(sd, sd), sums[:, :, k] * sd, functions[:, :k] * sd
    )
    return deviations[:-1]  # the last row has served the unknown sire


def _estimates(weights: Array, sums: Array, functions: Array) -> Array:
    """The functions of each weights^-1 sums, or NaN for one that singular weights leave open."""
    values, vectors = np.linalg.eigh(weights)
    is_null, loadings = values <= _ZERO * values[:, -1:], functions @ vectors
    along = np.einsum("sij,si->sj", vectors, sums) / np.where(is_null, np.inf, values)
    unseen = np.einsum("sfj,sj->sf", loadings**2, is_null) > _ZERO * (functions**2).sum(axis=1)
    return np.where(unseen, np.nan, np.einsum("sfj,sj->sf", loadings, along))


def contributions(model: AnimalModel, function: Array) -> Contributions:
    """Only the function's own traits count, as Interbull asks."""
    genetic, t = genetic_of(model), model.n_traits
    lineage, function = genetic.pedigree.lineage, function[: _own_width(genetic)]
    traits = np.asarray(function.reshape(-1, t).any(axis=0))
    records = has_any(model.observed, traits)
    own = replace(model, observed=np.where(traits, model.observed, np.nan)).with_records(records)
    cows, reliability = _own_reliabilities(own, function)
    if traits.sum() == 1 and all(effect.regressors is None for effect in _of_animals(own)):
        h2 = _heritability(own, int(traits.argmax()))
    else:  # no single record measures a curve or an index, so a typical cow's records are the unit
        h2 = float(np.median(reliability[reliability > 0])) if reliability.any() else 1.0
    (by_node := np.zeros(lineage.size + 1))[cows] = reliability
    each = (4 - h2) / h2 * reliability / (4 - reliability * (1 + by_node[lineage.dam[cows]]))
    has_sire = lineage.sire[cows] >= lineage.n_groups
    edc = np.bincount(lineage.sire[cows[has_sire]], each[has_sire], lineage.size)
    return Contributions(records, edc, h2, by_node[:-1])


def _own_reliabilities(model: AnimalModel, function: Array) -> tuple[Array, Array]:
    """The recorded nodes, and what a selection index on each one's records explains."""
    effects, present = _of_animals(model), ~np.isnan(model.observed)
    cows, cow = np.unique(effects[0].level[0], return_inverse=True)
    values = np.hstack([_own_design(effect, present) for effect in effects])
    widths = list(map(_own_width, effects))
    prior = linalg.block_diag(*(e.covariance[:k, :k] for e, k in zip(effects, widths, strict=True)))
    used = np.flatnonzero(np.resize(present.any(axis=0), len(prior)))
    prior, function = prior[np.ix_(used, used)], np.pad(function, (0, sum(widths[1:])))[used]

    precision = record_precision(model)
    values = values[:, used] * np.sqrt(_among_contemporaries(model, precision.diagonal()))[:, None]
    design = _by_animal(values, cow[np.nonzero(present)[0]], len(cows))
    information, covariances = _blocks(design.T @ precision @ design, len(used)), prior @ function
    shrunk = np.linalg.solve(np.eye(len(used)) + information @ prior, information)
    return cows, shrunk @ covariances @ covariances / (function @ covariances)


def _among_contemporaries(model: AnimalModel, weight: Array) -> Array:
    """The share of each value's weight that is left once its contemporary group is estimated."""
    record, trait = np.nonzero(~np.isnan(model.observed))
    group = contemporary_groups(model)[record, trait] * model.n_traits + trait
    totals = np.bincount(group, weight)[group]
    return 1 - np.divide(weight, totals, out=np.ones(len(weight)), where=totals > 0)


def contemporary_class(model: AnimalModel, trait: int) -> int:
    """The place of the trait's fixed class with the most levels."""
    sizes = [e.n_levels * (e.is_for(trait) and not e.is_covariate) for e in model.fixed]
    return int(np.argmax(sizes))


def contemporary_groups(model: AnimalModel) -> Array:
    """Records x traits."""
    classes = (model.fixed[contemporary_class(model, k)] for k in range(model.n_traits))
    return np.column_stack([effect.level for effect in classes])


def _of_animals(model: AnimalModel) -> list[RandomEffect]:
    """The genetic effect, and then the others that an animal brings to all its records."""
    genetic = genetic_of(model)
    others = (effect for effect in model.random if effect is not genetic and not effect.shared)
    return [genetic, *(e for e in others if divide_alike(e.level[0], genetic.level[0]))]


def _heritability(model: AnimalModel, trait: int) -> float:
    variances = [effect.covariance[trait, trait] for effect in _of_animals(model)]
    classes = 0 if model.residual_class is None else model.residual_class
    return float(variances[0] / (sum(variances) + model.residuals[classes, trait, trait].mean()))


def _own_width(effect: RandomEffect) -> int:
    """The coefficients of its first column."""
    return effect.width // effect.n_columns


def _own_design(effect: RandomEffect, present: Array) -> Array:
    """For each value that is present, its regressors on those coefficients."""
    (record, trait), k = np.nonzero(present), _own_width(effect)
    regressors = np.ones((len(present), 1)) if effect.regressors is None else effect.regressors
    values = regressors[record, :, None] * np.eye(present.shape[1])[trait, None]
    return values.reshape(len(record), k) * (effect.covariance.diagonal()[:k] > 0)


def _by_animal(values: Array, animal: Array, n_animals: int) -> sparse.csr_array:
    rows, k = values.shape
    columns = (k * animal[:, None] + np.arange(k)).ravel()
    design = sparse.csr_array(
        (values.ravel(), columns, k * np.arange(rows + 1)), (rows, k * n_animals)
    )
    design.eliminate_zeros()
    return design


def _blocks(matrix: sparse.sparray, k: int) -> Array:
    entries = matrix.tocoo()
    blocks = np.zeros((matrix.shape[0], k))
    blocks[entries.row, entries.col % k] = entries.data
    return blocks.reshape(-1, k, k)
