"""The variance of a merit that would be left if every unknown of the equations were known.

Given its chain's deviation, a node's own Mendelian sampling, with that of the absorbed dams
behind it, keeps the variance

    v = D G0[k, k] - (share x D)^2 G0[k, S] W G0[S, k],    D = variance + D of an absorbed dam / 4.

Chains stay independent, so a merit keeps its own v and, from each ancestor that heads a chain,
v times the squared share of genes. A merit with an equation keeps nothing.
"""

import numpy as np
from scipy import sparse

from mace.international.backsolving import prior_rows
from mace.international.equations import Equations
from mace.mixed.equations import selection
from mace.pedigrees.variances import inherited_variance
from ordering.kernel import Array


def absorbed_dams(equations: Equations) -> sparse.csr_array:
    """The shares of genes that each node has from itself and the absorbed dams of its dam line."""
    lineage, absorbed = equations.model.lineage, equations.layout.absorbed_dam
    half = 0.5 * ((lineage.dam >= 0) & absorbed[lineage.dam])
    step = selection(np.maximum(lineage.dam, 0), lineage.size, half)
    step.eliminate_zeros()
    genes = sparse.eye_array(lineage.size, format="csr")
    while step.nnz:  # (I + P)(I + P^2)(I + P^4)...
        genes, step = genes + genes @ step, step @ step
    return genes


def chain_variance(equations: Equations, genes: sparse.csr_array) -> Array:
    """D of every node, from `absorbed_dams`."""
    return genes.power(2) @ equations.model.lineage.variance


def conditional_variance(equations: Equations, nodes: Array) -> Array:
    """For the given nodes x countries."""
    model, layout, deviations = equations.model, equations.layout, equations.deviations
    lineage, rows = model.lineage, prior_rows(equations)
    by_head = selection(deviations.head, lineage.size).T
    explained = (by_head @ (rows * (deviations.precision @ rows)))[layout.head]
    variance = chain_variance(equations, absorbed_dams(equations))[:, None]
    prior = model.prior_variances
    own = np.maximum(variance * prior - (layout.share[:, None] * variance) ** 2 * explained, 0)
    own[layout.has_equation] = 0

    return inherited_variance(lineage, nodes, own, ~layout.absorbed_dam & own.any(axis=1))
