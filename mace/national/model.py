"""An animal model as checked arrays, and its equations.

The unknowns are the fixed effects, the other random effects and the nodes, in that order. Each
level or node has its traits side by side.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from factor.relationship.gene_flow import parent_matrix
from mace.mixed.equations import MixedEquations, Term, block_precision, selection
from mace.pedigrees.lineage import Lineage
from ordering.kernel import Array, index_type


@dataclass(frozen=True)
class Effect:
    """A class, a covariate (one level, with values), or an independent random effect."""

    level: Array  # of each record; -1 for none
    n_levels: int
    value: Array | float = 1.0  # of a covariate: by record, or records x traits
    covariance: Array | None = None

    @property
    def is_covariate(self) -> bool:
        return np.ndim(self.value) > 0

    def by_trait(self, n_traits: int) -> Array:
        """The values, as records x traits."""
        values = np.reshape(self.value, (len(self.level), -1) if self.is_covariate else ())
        return np.broadcast_to(values, (len(self.level), n_traits))


@dataclass(frozen=True)
class AnimalModel:
    observed: Array  # records x traits; NaN is missing
    weight: Array
    residual: Array
    fixed: list[Effect]  # the first is the class with the most levels, or the mean
    random: list[Effect]
    lineage: Lineage
    nodes: Array  # genetic effects x records; -1 for none
    genetic_covariance: Array
    fixed_groups: bool
    has_j: bool = False  # the last fixed effect is the J of a single-step model

    @property
    def n_traits(self) -> int:
        return len(self.residual)

    @property
    def n_fixed(self) -> int:
        return self.n_traits * sum(effect.n_levels for effect in self.fixed)

    @property
    def first_genetic(self) -> int:
        return self.n_fixed + self.n_traits * sum(effect.n_levels for effect in self.random)

    @property
    def n_equations(self) -> int:
        return self.first_genetic + self.lineage.size * len(self.genetic_covariance)

    @property
    def genetic_precision(self) -> Array:
        """The inverse of G0, with zeros where a variance is zero."""
        width = len(self.genetic_covariance)
        one = np.array([width]), np.arange(width), self.genetic_covariance, np.ones(1)
        return block_precision(*one).toarray()

    def by_node(self, x: Array) -> Array:
        """A view of the genetic unknowns, a row a node. The columns of x, if any, stay last."""
        return x[self.first_genetic :].reshape(self.lineage.size, -1, *x.shape[1:])

    def with_records(self, kept: Array) -> "AnimalModel":
        def some(effect: Effect) -> Effect:
            value = np.asarray(effect.value)[kept] if effect.is_covariate else effect.value
            return replace(effect, level=effect.level[kept], value=value)

        return replace(
            self,
            observed=self.observed[kept],
            weight=self.weight[kept],
            fixed=[some(effect) for effect in self.fixed],
            random=[some(effect) for effect in self.random],
            nodes=self.nodes[:, kept],
        )


def build_equations(model: AnimalModel) -> MixedEquations:
    lineage, t, width = model.lineage, model.n_traits, len(model.genetic_covariance)
    effects = model.fixed + model.random
    first = t * np.cumsum([0] + [effect.n_levels for effect in effects])
    size = model.n_equations

    present = ~np.isnan(model.observed)
    record, trait = np.nonzero(present)
    columns = [start + t * effect.level for start, effect in zip(first, effects, strict=False)]
    columns += [first[-1] + width * node + t * k for k, node in enumerate(model.nodes)]
    values = [effect.by_trait(t)[present] * (effect.level >= 0)[record] for effect in effects]
    values += list((model.nodes >= 0)[:, record])
    # A variance of 0 leaves an effect out of that trait. Its equations are then empty.
    variances = [np.ones(t) if e.covariance is None else np.diag(e.covariance) for e in effects]
    applies = np.vstack([*variances, np.diag(model.genetic_covariance).reshape(-1, t)]).T > 0
    design = _rows(
        np.column_stack(columns)[record] + trait[:, None],
        np.column_stack(values) * applies[trait],
        size,
    )
    precision = block_precision(present.sum(axis=1), trait, model.residual, 1 / model.weight)
    others = [Term(design, precision, model.observed[present])]
    for start, effect in zip(first[len(model.fixed) :], model.random, strict=False):
        assert effect.covariance is not None
        identity = sparse.eye_array(effect.n_levels, format="csr")
        others.append(_prior(identity, np.ones(effect.n_levels), effect.covariance, start, size))

    pedigree = pedigree_term(model)
    return MixedEquations(
        others=tuple(others),
        pedigree=pedigree,
        own=np.arange(size - len(pedigree.observed), size),
        widths=np.repeat([t, width], [first[-1] // t, lineage.size]),
        n_absorbed=int(first[1]),
        level=np.append(np.full(first[-1], -1), np.tile(np.arange(width), lineage.size)),
    )


def pedigree_term(model: AnimalModel) -> Term:
    lineage = model.lineage
    skipped = lineage.n_groups if model.fixed_groups else 0  # they have no prior
    parents = parent_matrix(lineage.sire, lineage.dam)
    deviation = (sparse.eye_array(lineage.size, format="csr") - parents)[skipped:]
    variance = lineage.variance[skipped:]
    return _prior(
        deviation, variance, model.genetic_covariance, model.first_genetic, model.n_equations
    )


def pseudo_records(model: AnimalModel, nodes: Array, variance: Array) -> Term:
    """Records of 0 on the nodes' merits, each with the covariance `variance` x G0."""
    design = selection(nodes, model.lineage.size)
    return _prior(
        design, variance, model.genetic_covariance, model.first_genetic, model.n_equations
    )


def _rows(columns: Array, values: Array, size: int) -> sparse.csr_array:
    """From equally many entries in each row, of which the zeros are dropped."""
    stored = values != 0
    index = index_type(size, stored.size)
    start = np.append(0, np.cumsum(stored.sum(axis=1))).astype(index)
    entries = values[stored].astype(float), columns[stored].astype(index), start
    return sparse.csr_array(entries, shape=(len(values), size))


def _prior(
    design: sparse.csr_array, variance: Array, covariance: Array, first: int, size: int
) -> Term:
    """The design's rows in each trait, each with the covariance `variance` x `covariance`."""
    width = len(covariance)
    rows = design if width == 1 else sparse.kron(design, sparse.eye_array(width), format="csr")
    rows.sort_indices()
    index = index_type(size, rows.nnz)
    entries = rows.data, (rows.indices + first).astype(index), rows.indptr.astype(index)
    traits = np.tile(np.arange(width), len(variance))
    precision = block_precision(np.full(len(variance), width), traits, covariance, variance)
    return Term(
        sparse.csr_array(entries, shape=(len(traits), size)), precision, np.zeros(len(traits))
    )
