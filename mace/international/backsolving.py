"""Every node's merit in every country, from the unknowns of reduced equations.

The unknowns x fix each chain's deviation, Ex + y (see `equations`). Chains are independent, so
the Mendelian sampling m of a node in a chain is its regression on that deviation alone:

    m = share x variance x G0[:, S] l,    l = W(Ex + y) of the chain.

Merits are Tm. Where a merit has an equation, this gives its solution back.
"""

import numpy as np

from factor.relationship.gene_flow import flow_up
from mace.international.equations import Equations
from mace.mixed.equations import selection
from ordering.kernel import Array, kernel


def back_solve(equations: Equations, solution: Array) -> Array:
    """The merits, nodes x countries."""
    deviations = equations.deviations
    return _merits(equations, (deviations.design @ solution + deviations.offset)[:, None])[:, :, 0]


def propagate(equations: Equations, changes: Array) -> Array:
    """How the merits move with each column of changes in x: nodes x countries x columns."""
    return _merits(equations, equations.deviations.design @ changes)


def coefficients(equations: Equations, node: Array, country: Array) -> Array:
    """The transpose of `propagate`: a column for each merit, of its derivatives by x."""
    model, layout, deviations = equations.model, equations.layout, equations.deviations
    lineage = model.lineage
    genes = np.zeros((lineage.size, len(node)))
    genes[node, np.arange(len(node))] = 1
    flow_up(lineage.sire, lineage.dam, genes)
    by_chain = selection(layout.head, lineage.size, layout.share * lineage.variance).T @ genes
    covariance = by_chain[deviations.head] * prior_rows(equations)[:, country]
    return deviations.design.T @ (deviations.precision @ covariance)


def prior_rows(equations: Equations) -> Array:
    """For each deviation, its country's row of G0, or of the groups' prior."""
    model, deviations = equations.model, equations.deviations
    return model.priors[(deviations.head < model.lineage.n_groups).astype(int), deviations.country]


def _merits(equations: Equations, deviation: Array) -> Array:
    model, layout, deviations = equations.model, equations.layout, equations.deviations
    lineage = model.lineage
    first_row = np.searchsorted(deviations.head, np.arange(lineage.size + 1))
    merits = np.empty((lineage.size, model.n_countries, deviation.shape[1]))
    _inherit(
        *(lineage.sire, lineage.dam, lineage.n_groups, model.priors),
        *(first_row[layout.head], first_row[layout.head + 1], layout.share * lineage.variance),
        *(np.ascontiguousarray(deviations.country), deviations.precision @ deviation, merits),
    )
    return merits


@kernel
def _inherit(
    sire: Array,
    dam: Array,
    n_groups: int,
    priors: Array,
    begin: Array,
    end: Array,
    weight: Array,
    country: Array,
    multipliers: Array,
    merits: Array,
) -> None:
    _, countries, columns = merits.shape
    for node in range(len(sire)):
        for k in range(countries):
            own = merits[node, k]
            for c in range(columns):
                own[c] = 0.0
            for parent in (sire[node], dam[node]):
                if parent >= 0:
                    inherited = merits[parent, k]
                    for c in range(columns):
                        own[c] += 0.5 * inherited[c]
            for row in range(begin[node], end[node]):
                covariance = weight[node] * priors[int(node < n_groups), k, country[row]]
                multiplier = multipliers[row]
                for c in range(columns):
                    own[c] += covariance * multiplier[c]
