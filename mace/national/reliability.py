"""Prediction error variances (PEV) and reliabilities of an animal model, from its factor."""

import warnings

import numpy as np

from factor import Factor, InconsistentWarning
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
    own, nodes = np.diag(model.genetic_covariance), np.arange(model.lineage.size)
    variance = merit_variance(model.lineage, nodes, own, own * (not model.fixed_groups))
    if genomic and isinstance(genomic.relationships, GenomicRelationships):
        variance += np.outer(genomic.relationships.added_variance(), own)
    variance[variance == 0] = np.nan
    return {"pev": pev, "reliability": np.clip(1 - of_merits / variance, 0, 1)}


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
