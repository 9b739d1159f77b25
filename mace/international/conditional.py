"""The variance of a merit that would be left if every unknown of the equations were known.

Given its chain's deviation, a node's own Mendelian sampling, with that of the absorbed dams
behind it, keeps the variance

    v = D G0[k, k] - (share x D)^2 G0[k, S] W G0[S, k],    D = variance + D of an absorbed dam / 4.

Chains stay independent, so a merit keeps its own v and, from each ancestor that heads a chain,
v times the squared share of genes. A merit with an equation keeps nothing.
"""

import numpy as np
from scipy import sparse

from factor.relationship.parents import append_ancestors
from mace.international.backsolving import prior_rows
from mace.international.equations import Equations, selection
from mace.international.model import Model
from mace.pedigrees.lineage import Lineage
from ordering.kernel import Array, kernel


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

    return _with_ancestors(lineage, nodes, own, ~layout.absorbed_dam & own.any(axis=1))


def merit_variance(model: Model, nodes: Array) -> Array:
    """The variance before any record, for the given nodes x countries. Fixed groups add none."""
    lineage = model.lineage
    is_group = np.arange(lineage.size) < lineage.n_groups
    own = (
        np.column_stack([~is_group, is_group & (not model.fixed_groups)])
        * lineage.variance[:, None]
    )
    shares = _with_ancestors(lineage, nodes, own, np.ones_like(is_group))
    return shares @ np.diagonal(model.priors, axis1=1, axis2=2)


def _with_ancestors(lineage: Lineage, nodes: Array, own: Array, passes_on: Array) -> Array:
    total = own[nodes]
    scratch = *np.full((3, lineage.size), -1), np.zeros(lineage.size)
    _add_ancestors(lineage.sire, lineage.dam, nodes, own, passes_on, total, *scratch)
    return total


@kernel
def _add_ancestors(
    sire: Array,
    dam: Array,
    nodes: Array,
    own: Array,
    passes_on: Array,
    total: Array,
    place: Array,
    found: Array,
    path: Array,
    genes: Array,
) -> None:
    for i in range(len(nodes)):
        count = append_ancestors(sire, dam, nodes[i], place, found, np.int64(0), path)
        genes[nodes[i]] = 1.0
        for at in range(count - 1, -1, -1):
            node = found[at]
            share, genes[node], place[node] = genes[node], 0.0, -1
            for parent in (sire[node], dam[node]):
                if parent >= 0:
                    genes[parent] += 0.5 * share
            if passes_on[node] and node != nodes[i]:
                for k in range(own.shape[1]):
                    total[i, k] += share * share * own[node, k]
