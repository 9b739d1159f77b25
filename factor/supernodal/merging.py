"""Grouping the columns of L into supernodes, by what a merge costs and saves.

A supernode of w columns with r rows below them takes ((w + r)^3 - r^3) / 3 flops at BLAS speed,
and then scatters r^2 / 2 entries into its ancestors, far more slowly. Merging it into its parent
saves the scatter, and pads its columns with zeros to the parent's length. Orderings for little
fill leave long chains of thin supernodes, which is where merging pays.
"""

from ordering.kernel import Array, bare_kernel, inlined

# Costs in flops of the same duration.
_SCATTERED_ENTRY, _CACHED_ENTRY = 50.0, 20.0
_CACHED_ROWS = 400  # an update of no more rows stays in the cache
_STORED_ZERO = 40.0  # it is cleared once and read in every solve
_SUPERNODE = 1000.0
_SHARES = (0.0, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)


@bare_kernel
def find_tops(parent: Array, counts: Array, by_cost: bool, top: Array, width: Array) -> None:
    """For each column the last of its supernode, and for that one the supernode's width.

    Without `by_cost`, no zero is stored.
    """
    for column in range(len(top)):
        top[column], width[column] = column, 1
    # Cheap merges go first. One greedy sweep would swallow a whole chain, a small step at a time.
    for share in _SHARES:
        if by_cost or share == 0:
            _merge(parent, counts, top, width, share)
    for column in range(len(top) - 1, -1, -1):
        top[column] = top[top[column]]


@inlined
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
        scattering = _SCATTERED_ENTRY if below > _CACHED_ROWS else _CACHED_ENTRY
        if cost <= share * (scattering * below * below / 2 + _SUPERNODE):
            top[child] = into
            width[into] += w
