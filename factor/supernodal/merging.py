"""Grouping the columns of L into supernodes, by what a merge costs and saves.

A supernode of w columns with r rows below them takes ((w + r)^3 - r^3) / 3 flops at BLAS speed,
and then scatters r^2 / 2 entries into its ancestors, far more slowly. Merging it into its parent
saves the scatter, and pads its columns with zeros to the parent's length. Orderings for little
fill leave long chains of thin supernodes, which is where merging pays.
"""

import numpy as np

from ordering.forests import roots
from ordering.kernel import Array, bare_kernel

# Costs in flops of the same duration.
_SCATTERED_ENTRY = 50.0
_STORED_ZERO = 40.0  # it is cleared once and read in every solve
_SUPERNODE = 1000.0
_SHARES = (0.0, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)


def supernode_tops(parent: Array, counts: Array, *, by_cost: bool = True) -> Array:
    """For each column, the last column of its supernode. Without `by_cost`, no zero is stored."""
    top, width = np.arange(len(parent)), np.ones(len(parent))
    # Cheap merges go first. One greedy sweep would swallow a whole chain, a small step at a time.
    for share in _SHARES if by_cost else _SHARES[:1]:
        _merge(parent, counts, top, width, share)
    return roots(top)


@bare_kernel
def _merge(parent: Array, counts: Array, top: Array, width: Array, share: float) -> None:
    """Make each merge that costs at most this share of what it saves."""
    for child in range(len(parent)):
        if top[child] != child or parent[child] < 0:
            continue
        into = parent[child]
        while top[into] != into:
            top[into] = top[top[into]]
            into = top[into]
        w, below = width[child], counts[child] - 1.0
        padded = width[into] + counts[into] - 1.0
        zeros = w * (padded - below)
        cost = zeros * (padded + below + w + _STORED_ZERO)
        if cost <= share * (_SCATTERED_ENTRY * below * below / 2 + _SUPERNODE):
            top[child] = into
            width[into] += w
