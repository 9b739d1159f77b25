"""Prediction error variances (PEV) and reliabilities of an animal model: exact, or sampled."""

import warnings
from collections.abc import Callable

import numpy as np

from factor import Factor, InconsistentWarning
from mace.mixed.reliability import Descent, sample_variances
from mace.mixed.sampling import Sampler
from mace.national.h_inverse import GenomicPrior
from mace.national.model import AnimalModel
from mace.national.relationships import GenomicRelationships
from mace.national.solution import ModelSolution, SingleStep
from mace.pedigrees.products import passed_down
from mace.pedigrees.variances import merit_variance
from ordering.kernel import Array

_GROUPS_AT_ONCE = 16


def prediction_errors(solution: ModelSolution, genomic: SingleStep | None) -> dict[str, Array]:
    """Each is nodes x genetic effects."""
    model, factor, t = solution.form.model, solution.solved.factor, solution.form.model.n_traits
    assert factor is not None
    pev = model.by_node(factor.inverse_diagonal())
    # J and fixed groups have no variance to set their error against, so they are left out here.
    of_merits = pev + _less_groups(model, factor) if model.fixed_groups else pev.copy()
    if solution.j is not None:  # the error of u + Jj
        rows = np.arange(model.n_fixed - t, model.n_fixed)
        columns = factor.solve(np.eye(model.n_equations, t, -rows[0]))
        for k, row in enumerate(rows):
            with_merit = model.by_node(columns[:, k])[:, k]
            pev[:, k] += solution.j * (2 * with_merit + solution.j * columns[row, k])
    return {"pev": pev, "reliability": np.clip(1 - of_merits / _variance(model, genomic), 0, 1)}


def sampled_errors(
    solution: ModelSolution, genomic: SingleStep | None, samples: int, seed: int, max_rounds: int
) -> tuple[dict[str, Array], int]:
    """The same with their standard errors, and the number of samples.

    Every single-step form is the same model, so each is sampled with the inverse of H.
    """
    model, equations, t = solution.form.model, solution.form.equations, solution.form.model.n_traits
    further = None
    if genomic:
        assert isinstance(genomic.relationships, GenomicRelationships)
        further = GenomicPrior(model, genomic.relationships)

    def from_groups_and_j(x: Array) -> Callable[[int], Array]:
        if solution.constraint:
            solution.constraint.apply(x)
        groups = model.by_node(x)[: model.lineage.n_groups] * model.fixed_groups

        def of_trait(k: int) -> Array:
            added = passed_down(model.lineage, groups[:, k])
            if solution.j is not None and k < t:
                added += np.outer(solution.j, x[model.n_fixed - t + k])
            return added

        return of_trait

    fixed = from_groups_and_j if solution.constraint or solution.j is not None else None
    sampler = Sampler(equations, max_rounds, further)
    sampled = sample_variances(sampler, _descent(model), fixed, samples, seed)
    variance = _variance(model, genomic)
    tables = {
        "pev": sampled.with_fixed.pev,
        "pev_se": sampled.with_fixed.standard_error,
        "reliability": np.clip(1 - sampled.merits.pev / variance, 0, 1),
        "reliability_se": sampled.merits.standard_error / variance,
    }
    return tables, sampled.samples


def _descent(model: AnimalModel) -> Descent:
    """Every node but a fixed group has a row for each genetic effect."""
    lineage, width = model.lineage, len(model.genetic_covariance)
    skipped = lineage.n_groups * model.fixed_groups
    rows = width * np.maximum(np.arange(lineage.size + 1) - skipped, 0)
    covariance = np.tile(model.genetic_covariance, (lineage.size - skipped, 1))
    weights = lineage.variance, lineage.variance, np.zeros(lineage.size)
    return Descent(lineage.sire, lineage.dam, rows[:-1], rows[1:], *weights, covariance)


def _variance(model: AnimalModel, genomic: SingleStep | None) -> Array:
    """Of the merits before any record; NaN where there is none."""
    own, nodes = np.diag(model.genetic_covariance), np.arange(model.lineage.size)
    variance = merit_variance(model.lineage, nodes, own, own * (not model.fixed_groups))
    if genomic and isinstance(genomic.relationships, GenomicRelationships):
        variance += np.outer(genomic.relationships.added_variance(), own)
    variance[variance == 0] = np.nan
    return variance


def _less_groups(model: AnimalModel, factor: Factor) -> Array:
    """What the PEV of a merit u gains as it becomes that of u - Qg: diag(Q C_gg Q' - 2 C_ug Q')."""
    lineage, width = model.lineage, len(model.genetic_covariance)
    change = np.zeros((lineage.size, width))
    for first in range(0, lineage.n_groups, _GROUPS_AT_ONCE):
        groups = np.arange(first, min(first + _GROUPS_AT_ONCE, lineage.n_groups))
        shares = passed_down(lineage, np.eye(lineage.n_groups, len(groups), -first))
        for k in range(width):
            units = np.zeros((model.n_equations, len(groups)))
            units[model.first_genetic + width * groups + k, groups - first] = 1
            with warnings.catch_warnings():  # a group that is set to 0 has no equation, nor error
                warnings.simplefilter("ignore", InconsistentWarning)
                columns = factor.solve(units)[model.first_genetic + k :: width]
            among = passed_down(lineage, columns[: lineage.n_groups])
            change[:, k] += np.einsum("ij,ij->i", shares, among - 2 * columns)
    return change
