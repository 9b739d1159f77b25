"""International proofs as further records of a national model, less what the country sent.

Let m be the international proofs, o those that the country's own information alone would give, and
S the weight that it had. With K the prior precision, the records abroad have pulled the proofs by

    (K + S)(m - o).

So a record with the weight F and the value m + F^-1 x that pull takes their place. If the national
data are those that were sent, the blended values then are the international ones whatever F is, and
m = o moves nothing. F, the whole weight less S, says how far newer data and genotypes move them.
The records have a mean of their own, so the bases of m and o do not matter.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from factor import cholesky
from mace.mixed.equations import block_covariance, block_precision, selection
from mace.national.covariates import Standardised
from mace.national.model import AnimalModel, FixedEffect, RandomEffect, genetic_of
from mace.pedigrees.deregression import Ancestry, ancestry
from mace.pedigrees.lineage import Lineage
from ordering.kernel import Array

# Weights are multiples of the inverse of the genetic variance. One daughter has about 0.07.
_LEAST_WEIGHT = 1e-3  # which a record keeps, so that it can pass on its pull
_INFORMATIVE = 0.15  # less may be only the noise in a reliability
_MOST_RELIABLE = 0.9999
_ROUNDS, _STEP, _SETTLED = 30, 0.7, 1e-3


@dataclass(frozen=True)
class Proofs:
    """Each array has an entry for a node in a trait."""

    node: Array
    trait: Array
    proof: Array
    weight: Array  # of the information that is its own, at home and abroad
    own_proof: Array  # NaN where nothing was sent
    own_weight: Array
    functions: Array  # a row for each trait of the model, over the genetic unknowns

    def kept(self, rows: Array) -> "Proofs":
        own = {name: each[rows] for name, each in vars(self).items() if name != "functions"}
        return replace(self, **own)


@dataclass(frozen=True)
class ForeignRecords:
    node: Array
    observed: Array  # these two are records x traits
    weight: Array
    regressors: Array  # the same for all
    n_informative: int  # proofs that rest on daughters abroad


def weights_behind(lineage: Lineage, node: Array, trait: Array, reliability: Array) -> Array:
    """The weights of own records that would give these reliabilities, beside the relatives'."""
    weights, plain = np.zeros(len(node)), lineage.without_groups()
    for k in np.unique(trait):
        own = trait == k
        related = ancestry(plain, node[own] - lineage.n_groups, 0 * trait[own], np.eye(1), None)
        weights[own] = _weights(related, reliability[own].clip(max=_MOST_RELIABLE))
    return weights


def _weights(related: Ancestry, reliability: Array) -> Array:
    """Each round adds the precision that a bull still lacks. His relatives change too, so it takes
    less than the whole step.
    """
    prior, weights = related.root.T @ related.root, np.zeros(len(reliability))
    bulls, factor = selection(related.cell, prior.shape[0]), cholesky(prior, precision="double")
    pev = factor.selected_inverse().diagonal()[related.cell]
    wanted = pev * (1 - reliability)
    for _ in range(_ROUNDS):
        change = np.maximum(_STEP * (1 / wanted - 1 / pev), -weights)
        weights += change
        if abs(change * wanted).max() < _SETTLED:
            break
        factor = factor.refactor(prior + sparse.diags_array(bulls.T @ weights))
        pev = factor.selected_inverse().diagonal()[related.cell]
    return weights


def foreign_records(model: AnimalModel, proofs: Proofs, *, are_proven: bool) -> ForeignRecords:
    """Unless all `are_proven` somewhere, a proof without weight only repeats its relatives'."""
    genetic, t = genetic_of(model), model.n_traits
    abroad = proofs.weight - proofs.own_weight
    is_sent = ~np.isnan(proofs.own_proof)
    has_news = (abroad > _INFORMATIVE) | (are_proven & ~is_sent)
    kept = np.flatnonzero(has_news | is_sent)
    kept = kept[np.lexsort((proofs.trait[kept], proofs.node[kept]))]
    proofs, abroad = proofs.kept(kept), abroad[kept].clip(_LEAST_WEIGHT)
    nodes, row, counts = np.unique(proofs.node, return_inverse=True, return_counts=True)

    g0 = proofs.functions @ genetic.covariance @ proofs.functions.T
    # A weight in the model's sense multiplies the inverse of the residual variance.
    unit = (model.residuals[0].diagonal() / np.where(g0.diagonal(), g0.diagonal(), 1))[proofs.trait]
    observed, weight = np.full((len(nodes), t), np.nan), np.ones((len(nodes), t))
    if len(nodes):
        pull = _pull(model, proofs, g0, proofs.own_weight * unit)
        residual = block_covariance(counts, proofs.trait, model.residuals[0], np.ones(len(nodes)))
        root = np.sqrt(abroad * unit)
        observed[row, proofs.trait] = proofs.proof + residual @ (pull / root) / root
        weight[row, proofs.trait] = root**2
    own = proofs.functions[:, : genetic.width // genetic.n_columns]
    regressors = own[own.any(axis=1).argmax()].reshape(-1, t).sum(axis=1)
    return ForeignRecords(nodes, observed, weight, regressors, int(has_news.sum()))


def _pull(model: AnimalModel, proofs: Proofs, g0: Array, own_weight: Array) -> Array:
    """(K + S)(m - o), for proofs that are sorted by node."""
    genetic, sent = genetic_of(model), ~np.isnan(proofs.own_proof)
    change = proofs.proof.copy()
    for k in np.unique(proofs.trait[sent]):
        own = proofs.trait == k
        related = _related(genetic, proofs.kept(own), g0)
        at_home = related._replace(cell=related.cell[sent[own]], trait=related.trait[sent[own]])
        change[own] -= at_home.completed(proofs.own_proof[own & sent])[related.cell]
    pull = _related(genetic, proofs, g0).pull(change)

    counts = np.unique(proofs.node[sent], return_counts=True)[1]
    trait, root = proofs.trait[sent], sparse.diags_array(np.sqrt(own_weight[sent]))
    s = root @ block_precision(counts, trait, model.residuals[0], np.ones(len(counts))) @ root
    # A difference between the two bases is no change.
    means = selection(trait, model.n_traits)
    base = np.linalg.lstsq((means.T @ s @ means).toarray(), means.T @ (s @ change[sent]))[0]
    pull[sent] += s @ (change[sent] - base[trait])
    return pull


def _related(genetic: RandomEffect, proofs: Proofs, g0: Array) -> Ancestry:
    traits, trait = np.unique(proofs.trait, return_inverse=True)
    prior = g0[np.ix_(traits, traits)]
    of_groups = prior if genetic.relationship.counts_groups else None
    return ancestry(genetic.pedigree.lineage, proofs.node, trait, prior, of_groups)


def with_foreign(standardised: Standardised, records: ForeignRecords) -> tuple[Standardised, int]:
    """The records come last. It also returns the place of their mean, which is the last class."""
    model, n = standardised.model, len(records.node)
    genetic, t = genetic_of(model), model.n_traits

    def longer(values: Array, by: Array | float, axis: int = 0) -> Array:
        shape = (*values.shape[:axis], n, *values.shape[axis + 1 :])
        return np.concatenate([values, np.broadcast_to(by, shape).astype(values.dtype)], axis)

    def fixed(effect: FixedEffect) -> FixedEffect:
        value = longer(np.asarray(effect.value), 0) if effect.is_covariate else effect.value
        return replace(effect, level=longer(effect.level, -1), value=value)

    def random(effect: RandomEffect) -> RandomEffect:
        level, regressors = longer(effect.level, -1, axis=1), effect.regressors
        if effect is genetic:
            level[0, len(model.observed) :] = records.node
        if regressors is not None:
            regressors = longer(regressors, records.regressors if effect is genetic else 0)
        return replace(effect, level=level, regressors=regressors)

    place = sum(not effect.is_covariate for effect in model.fixed)
    level = longer(np.full(len(model.observed), -1), 0)
    effects = [*map(fixed, model.fixed)]
    traits = np.asarray(~np.isnan(records.observed).all(axis=0))
    effects.insert(place, FixedEffect(level, 1, traits=traits))
    weight = np.broadcast_to(model.weight.reshape(len(model.observed), -1), model.observed.shape)
    blended = replace(
        model,
        observed=longer(model.observed, records.observed),
        weight=longer(weight.astype(float), records.weight),
        fixed=effects,
        random=[*map(random, model.random)],
        residual_class=None if model.residual_class is None else longer(model.residual_class, 0),
    )
    return standardised.with_class(blended, np.full(t, model.starts[place])), place
