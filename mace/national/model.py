"""An animal model as checked arrays, and its equations.

The unknowns are the fixed effects, the other random effects and the nodes, in that order. Each
level or node has its traits side by side.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from factor.relationship.gene_flow import parent_matrix
from mace.mixed.equations import MixedEquations, Term, block_precision
from mace.pedigrees.lineage import Lineage
from ordering.kernel import Array


@dataclass(frozen=True)
class Effect:
    """A class, a covariate (one level, with values), or an independent random effect."""

    level: Array  # of each record; -1 for none
    n_levels: int
    value: Array | float = 1.0
    covariance: Array | None = None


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

    @property
    def n_traits(self) -> int:
        return len(self.residual)

    @property
    def n_fixed(self) -> int:
        return self.n_traits * sum(effect.n_levels for effect in self.fixed)

    @property
    def first_genetic(self) -> int:
        return self.n_fixed + self.n_traits * sum(effect.n_levels for effect in self.random)


def build_equations(model: AnimalModel) -> MixedEquations:
    lineage, t, width = model.lineage, model.n_traits, len(model.genetic_covariance)
    effects = model.fixed + model.random
    first = t * np.cumsum([0] + [effect.n_levels for effect in effects])
    size = int(first[-1]) + lineage.size * width

    present = ~np.isnan(model.observed)
    record, trait = np.nonzero(present)
    columns = [start + t * effect.level for start, effect in zip(first, effects, strict=False)]
    columns += [first[-1] + width * node + t * k for k, node in enumerate(model.nodes)]
    values = [effect.value * (effect.level >= 0) for effect in effects] + list(model.nodes >= 0)
    design = _rows(
        np.column_stack(columns)[record] + trait[:, None], np.column_stack(values)[record], size
    )
    precision = block_precision(present.sum(axis=1), trait, model.residual, 1 / model.weight)
    others = [Term(design, precision, model.observed[present])]
    for start, effect in zip(first[len(model.fixed) :], model.random, strict=False):
        assert effect.covariance is not None
        identity = sparse.eye_array(effect.n_levels, format="csr")
        others.append(_prior(identity, np.ones(effect.n_levels), effect.covariance, start, size))

    skipped = lineage.n_groups if model.fixed_groups else 0  # they have no prior
    deviation = sparse.eye_array(lineage.size, format="csr") - parent_matrix(
        lineage.sire, lineage.dam
    )
    return MixedEquations(
        others=tuple(others),
        pedigree=_prior(
            deviation[skipped:],
            lineage.variance[skipped:],
            model.genetic_covariance,
            first[-1],
            size,
        ),
        own=np.arange(first[-1] + skipped * width, size),
        widths=np.repeat([t, width], [first[-1] // t, lineage.size]),
        n_absorbed=int(first[1]),
        level=np.append(np.full(first[-1], -1), np.tile(np.arange(width), lineage.size)),
    )


def _rows(columns: Array, values: Array, size: int) -> sparse.csr_array:
    """From equally many entries in each row, of which the zeros are dropped."""
    stored = values != 0
    index = np.int32 if max(size, stored.size) < 2**31 else np.int64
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
    index = np.int32 if max(size, rows.nnz) < 2**31 else np.int64
    entries = rows.data, (rows.indices + first).astype(index), rows.indptr.astype(index)
    traits = np.tile(np.arange(width), len(variance))
    precision = block_precision(np.full(len(variance), width), traits, covariance, variance)
    return Term(
        sparse.csr_array(entries, shape=(len(traits), size)), precision, np.zeros(len(traits))
    )
