"""Grouping vertices by their leaders, in linear time."""

import numpy as np

from ordering.kernel import Array, bare_kernel


def sorted_by(key: Array, bound: int = 0) -> Array:
    """The stable `argsort` of keys from 0 that lie under a bound, by default their number."""
    order, free = np.empty(len(key), dtype=np.int64), np.zeros((bound or len(key)) + 1, np.int64)
    count_and_place(key.astype(np.int64, copy=False), free, order)
    return order


@bare_kernel
def follow(root: Array) -> None:
    """Turn each vertex's leader into the end of its chain of leaders, which leads itself."""
    for v in range(len(root)):
        top = root[v]
        while root[top] != top:
            top = root[top]
        on_path = v
        while root[on_path] != top:
            above, root[on_path] = root[on_path], top
            on_path = above


@bare_kernel
def count_and_place(key: Array, free: Array, order: Array) -> None:
    for k in key:
        free[k + 1] += 1
    for k in range(len(free) - 1):
        free[k + 1] += free[k]
    for v, k in enumerate(key):
        order[free[k]] = v
        free[k] += 1
