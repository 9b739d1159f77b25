"""An animal model's equations, as a term for its records and one for each random effect."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from factor.relationship.gene_flow import parent_matrix
from mace.mixed.equations import (
    MixedEquations,
    Term,
    block_precision,
    kronecker_precision,
    selection,
)
from mace.national.model import AnimalModel
from ordering.kernel import Array, bare_kernel, index_type

_ROWS_AT_ONCE = 8192  # of the design, which stay in the cache as each effect is filled in


def build_equations(model: AnimalModel) -> MixedEquations:
    t, starts, size = model.n_traits, model.starts, model.n_equations
    others = [_records(model)]
    for start, effect in zip(starts[len(model.fixed) :], model.random, strict=False):
        assert effect.covariance is not None
        identity = sparse.eye_array(effect.n_levels, format="csr")
        others.append(_prior(identity, np.ones(effect.n_levels), effect.covariance, start, size))

    pedigree, effects = pedigree_term(model), model.effects
    coefficients = np.tile(np.arange(len(model.genetic_covariance)), model.lineage.size)
    # The first classes are absorbed, so long as no trait has two of them.
    shared = np.cumsum([np.broadcast_to(e.traits, t) for e in model.fixed], axis=0).max(axis=1) > 1
    return MixedEquations(
        others=tuple(others),
        pedigree=pedigree,
        own=np.arange(size - len(pedigree.observed), size),
        widths=np.repeat([e.width(t) for e in effects], [e.n_levels for e in effects]),
        n_absorbed=int(starts[np.count_nonzero(~shared)]),
        level=np.append(np.full(model.first_genetic, -1), coefficients),
    )


def _records(model: AnimalModel) -> Term:
    t, present = model.n_traits, ~np.isnan(model.observed)
    record, trait = np.nonzero(present)
    design = _design(model, record, trait)

    covariance, counts = model.residual, present.sum(axis=1)
    if model.residual_class is not None:
        covariance, trait = linalg.block_diag(*covariance), trait + t * model.residual_class[record]
    by_trait = model.weight.ndim > 1
    scale = np.ones(len(counts)) if by_trait else 1 / model.weight
    precision = block_precision(counts, trait, covariance, scale)
    if by_trait:
        root = np.sqrt(model.weight[present])
        precision.data *= np.repeat(root, np.diff(precision.indptr)) * root[precision.indices]
    return Term(design, precision, model.observed[present])


def pedigree_term(model: AnimalModel) -> Term:
    return genetic_prior(model, model.first_genetic, model.n_equations)


def genetic_prior(model: AnimalModel, first: int, size: int) -> Term:
    """Among `size` equations, of which the genetic ones begin at `first`."""
    lineage, skipped = model.lineage, model.n_fixed_groups
    parents = parent_matrix(lineage.sire, lineage.dam)
    deviation = (sparse.eye_array(lineage.size, format="csr") - parents)[skipped:]
    variance = lineage.variance[skipped:]
    return _prior(deviation, variance, model.genetic_covariance, first, size)


def pseudo_records(model: AnimalModel, nodes: Array, variance: Array) -> Term:
    """Records of 0 on the nodes' merits, each with the covariance `variance` x G0."""
    design = selection(nodes, model.lineage.size)
    return _prior(
        design, variance, model.genetic_covariance, model.first_genetic, model.n_equations
    )


def _design(model: AnimalModel, record: Array, trait: Array) -> sparse.csr_array:
    """A row for each record and trait that it has."""
    t, n = model.n_traits, len(model.observed)
    parts: list[Any] = []
    for start, effect in zip(model.starts, model.effects, strict=False):
        # A variance of 0 leaves a coefficient out. Its equations are then empty.
        varies = np.diag(np.eye(t) if effect.covariance is None else effect.covariance) > 0
        regressors = (
            np.broadcast_to(1.0, (n, 1)) if effect.regressors is None else effect.regressors
        )
        given = np.atleast_2d(effect.level).astype(int, copy=False), effect.by_trait(t), regressors
        parts.append((int(start), varies, *(np.broadcast_to(each, each.shape) for each in given)))
    most = len(record) * sum(len(varies) // t for _, varies, *_ in parts)
    index = index_type(model.n_equations, most)
    columns, values = np.empty(most, index), np.empty(most)
    first = np.arange(len(record) + 1, dtype=index) * index(most // max(len(record), 1))
    for top in range(0, len(record), _ROWS_AT_ONCE):
        rows, at = slice(top, top + _ROWS_AT_ONCE), 0
        for part in parts:
            places = first[:-1][rows] + at
            _fill(record[rows], trait[rows], part, places, columns, values)
            at += len(part[1]) // t
    design = sparse.csr_array((values, columns, first), shape=(len(record), model.n_equations))
    design.eliminate_zeros()
    return design


@bare_kernel
def _fill(
    record: Array,
    trait: Array,
    effect: tuple[int, Array, Array, Array, Array],
    first: Array,
    columns: Array,
    values: Array,
) -> None:
    """One effect's entries, which begin at `first` in each row."""
    start, varies, level, value, regressors = effect
    for row in range(len(record)):
        i, k, at = np.uint64(record[row]), trait[row], np.uint64(first[row])
        for column in range(len(level)):
            for regressor in range(regressors.shape[1]):
                columns[at] = start + len(varies) * max(level[column, i], 0) + k
                applies = level[column, i] >= 0 and varies[k]
                values[at] = value[i, trait[row]] * regressors[i, regressor] if applies else 0.0
                k, at = k + value.shape[1], at + np.uint64(1)


def _prior(
    design: sparse.csr_array, variance: Array, covariance: Array, first: int, size: int
) -> Term:
    """The design's rows in each trait, each with the covariance `variance` x `covariance`."""
    width = len(covariance)
    rows = design if width == 1 else sparse.kron(design, sparse.eye_array(width), format="csr")
    rows.sort_indices()
    index = index_type(size, rows.nnz)
    entries = rows.data, (rows.indices + first).astype(index), rows.indptr.astype(index)
    precision = kronecker_precision(variance, covariance)
    return Term(
        sparse.csr_array(entries, shape=(rows.shape[0], size)), precision, np.zeros(rows.shape[0])
    )
