"""Variances of merits, by a walk through each animal's ancestors."""

import numpy as np

from factor.relationship.parents import append_ancestors
from mace.pedigrees.lineage import Lineage
from ordering.kernel import Array, kernel

_WALKS_AT_ONCE = 2048  # a return to Python lets Ctrl-C through


def merit_variance(lineage: Lineage, nodes: Array, of_founder: Array, of_group: Array) -> Array:
    """The variance before any record, nodes x traits, from a founder's and a group's by trait."""
    is_group = np.arange(lineage.size) < lineage.n_groups
    own = np.column_stack([~is_group, is_group]) * lineage.variance[:, None]
    return inherited_variance(lineage, nodes, own, np.ones_like(is_group)) @ np.stack(
        [of_founder, of_group]
    )


def inherited_variance(lineage: Lineage, nodes: Array, own: Array, passes_on: Array) -> Array:
    """Each node's `own`, plus that of its ancestors in `passes_on` times their squared shares."""
    total = own[nodes]
    scratch = *np.full((3, lineage.size), -1), np.zeros(lineage.size)
    for first in range(0, len(nodes), _WALKS_AT_ONCE):
        some = slice(first, first + _WALKS_AT_ONCE)
        _add_ancestors(
            lineage.sire, lineage.dam, nodes[some], own, passes_on, total[some], *scratch
        )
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
