"""Sampled prediction error variances of the MACE merits, without a factor.

Only the part of a merit that the unknowns determine is sampled. The rest is exact, from
`conditional`.
"""

from collections.abc import Callable

import numpy as np

from mace.international.backsolving import prior_rows
from mace.international.conditional import absorbed_dams, chain_variance, conditional_variance
from mace.international.equations import Equations
from mace.international.estimability import Estimable
from mace.international.reliability import Errors, passing_on_no_groups
from mace.mixed.block_factor import BlockFactor
from mace.mixed.reliability import Descent, DescentTally, Estimate, sample_variances
from mace.mixed.sampling import Sampler
from mace.pedigrees.products import passed_down
from ordering.kernel import Array


def sampled_errors(
    equations: Equations,
    estimable: Estimable,
    nodes: Array,
    *,
    samples: int,
    seed: int,
    max_rounds: int,
) -> tuple[Errors, Errors]:
    """Of the whole merits, and of the merits less the share that they have from the groups."""
    model, fixed = equations.model, equations.model.fixed_groups

    def from_groups(x: Array) -> Callable[[int], Array]:
        """A mean that cannot be told from the fixed groups is part of what is predicted."""
        number = equations.number[: model.lineage.n_groups]
        groups = x[number] * (number >= 0)[:, :, None]
        return lambda k: passed_down(model.lineage, groups[:, k]) + x[k] * ~estimable.means[k]

    mixed = equations.mixed
    tally = DescentTally(
        mixed.pedigree, _descent(equations), BlockFactor(mixed), from_groups if fixed else None
    )
    (sampled,) = sample_variances(Sampler(mixed, max_rounds), [tally], samples, seed)
    wanted = estimable.proofs[nodes] | (not fixed)

    def errors(estimate: Estimate, of: Equations) -> Errors:
        exact = np.where(wanted, conditional_variance(of, nodes), np.nan)
        spread = estimate.standard_error[nodes] + 0 * exact
        return Errors(estimate.pev[nodes] + exact, spread, sampled.samples)

    whole = errors(sampled.with_fixed, equations)
    if not (fixed or model.lineage.n_groups):
        return whole, whole
    return whole, errors(sampled.without_groups, passing_on_no_groups(equations))


def _descent(equations: Equations) -> Descent:
    """All nodes of a chain share its rows."""
    lineage, layout, deviations = equations.model.lineage, equations.layout, equations.deviations
    skipped = len(deviations.head) - len(
        equations.mixed.pedigree.observed
    )  # the rows of fixed groups
    first_row = np.searchsorted(deviations.head[skipped:], np.arange(lineage.size + 1))
    weight = layout.share * lineage.variance
    reach = layout.share * chain_variance(equations, absorbed_dams(equations))
    rows = first_row[layout.head], first_row[layout.head + 1]
    overlap = 1 - np.divide(weight, reach, out=np.ones(len(reach)), where=reach > 0)
    covariance = prior_rows(equations)[skipped:]
    groups = 0 if equations.model.fixed_groups else lineage.n_groups
    return Descent(lineage.sire, lineage.dam, *rows, weight, reach, overlap, covariance, groups)
