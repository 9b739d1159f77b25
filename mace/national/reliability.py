"""Prediction error variances (PEV) and reliabilities of an animal model, from its factor."""

import numpy as np

from mace.national.relationships import GenomicRelationships
from mace.national.solution import ModelSolution, SingleStep
from mace.pedigrees.variances import merit_variance
from ordering.kernel import Array


def prediction_errors(solution: ModelSolution, genomic: SingleStep | None) -> dict[str, Array]:
    """Each is nodes x genetic effects."""
    model, factor, t = solution.form.model, solution.solved.factor, solution.form.model.n_traits
    assert factor is not None
    pev = model.by_node(factor.inverse_diagonal())
    of_merits = pev.copy()  # J is fixed, and has no variance to set its error against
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
