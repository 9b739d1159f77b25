"""Products with a lineage's A, its inverse and Q, the shares of genes from the groups.

Every array has a row a node, and a column a trait.
"""

import numpy as np
from scipy import sparse

from factor.iterative.sharing import Spares, parts_for
from factor.relationship.gene_flow import flow_down, flow_up
from mace.pedigrees.lineage import Lineage
from ordering.kernel import Array, kernel

_GROUPS_AT_ONCE = 32


def passed_down(lineage: Lineage, groups: Array) -> Array:
    """Qg."""
    merits = np.zeros((lineage.size, groups.shape[1]))
    merits[: lineage.n_groups] = groups
    flow_down(lineage.sire, lineage.dam, merits)
    return merits


def passed_up(lineage: Lineage, x: Array) -> Array:
    """Q'x."""
    credited = x.copy()
    flow_up(lineage.sire, lineage.dam, credited)
    return credited[: lineage.n_groups]


def gene_shares(lineage: Lineage, nodes: Array) -> sparse.csr_array:
    """The nodes' rows of Q."""
    n = lineage.n_groups
    blocks = [sparse.csr_array((len(nodes), 0))]
    for first in range(0, n, _GROUPS_AT_ONCE):
        units = np.eye(n, min(_GROUPS_AT_ONCE, n - first), -first)
        blocks.append(sparse.csr_array(passed_down(lineage, units)[nodes]))
    return sparse.hstack(blocks, format="csr")


def relate(lineage: Lineage, x: Array) -> Array:
    """x <- Ax among the animals, by Colleau's two passes. The groups get zeros."""
    flow_up(lineage.sire, lineage.dam, x)
    x *= lineage.variance[:, None]
    x[: lineage.n_groups] = 0
    flow_down(lineage.sire, lineage.dam, x)
    return x


def add_prior(
    lineage: Lineage,
    weight: Array,
    precision: Array,
    x: Array,
    into: Array,
    spares: Spares | None = None,
) -> None:
    """into += (I - P)' diag(weight) (I - P) x precision. With 1 / variance, that is A^-1.

    With `spares`, threads share the work.
    """

    def add(low: float, high: float, own: Array) -> None:
        nodes, work = (int(low * len(x)), int(high * len(x))), np.empty(len(precision))
        _add_prior(lineage.sire, lineage.dam, weight, precision, nodes, x, own, work)

    parts = parts_for(x.size * (len(precision) + 3)) if spares and into.flags.c_contiguous else 1
    (spares or Spares()).add_in_parts(add, parts, into)


@kernel
def _add_prior(
    sire: Array,
    dam: Array,
    weight: Array,
    precision: Array,
    nodes: tuple[int, int],
    x: Array,
    into: Array,
    own: Array,
) -> None:
    width = len(own)
    for node in range(np.uint64(nodes[0]), np.uint64(nodes[1])):
        # An unknown parent has a share of 0 in the node's own row, which saves the branches.
        paternal, maternal = 0.5 * (sire[node] >= 0), 0.5 * (dam[node] >= 0)
        father = np.uint64(sire[node]) if paternal else node
        mother = np.uint64(dam[node]) if maternal else node
        if width == 1:  # the usual case, without the loops' overhead
            total = x[node, 0] - paternal * x[father, 0] - maternal * x[mother, 0]
            total *= weight[node] * precision[0, 0]
            into[node, 0] += total
            into[father, 0] -= paternal * total
            into[mother, 0] -= maternal * total
            continue
        for j in range(width):
            own[j] = x[node, j] - paternal * x[father, j] - maternal * x[mother, j]
        for i in range(width):
            total = 0.0
            for j in range(width):
                total += precision[i, j] * own[j]
            total *= weight[node]
            into[node, i] += total
            into[father, i] -= paternal * total
            into[mother, i] -= maternal * total
