"""Minimum fill for a few hundred vertices, whose whole graph fits into a table of bits.

The fill is simply written in, a word at a time. That is several times as quick as the lists of
`ordering.quotient`, and gives the tree for nothing, but it takes the cube of the size.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ordering.graph import Graph
from ordering.kernel import Array, Integer, bare_kernel, inlined
from ordering.tree import EliminationTree

_WORDS = 8
MOST_VERTICES = 64 * _WORDS
_GONE = 2**31 - 1


def small_tree(graph: Graph) -> EliminationTree:
    n = graph.size
    permutation, parent, counts = (
        np.empty(n, np.int64),
        np.empty(n, np.int64),
        np.empty(n, np.int64),
    )
    table, keys = np.zeros((n, _WORDS), np.uint64), np.empty((2, n), np.int32)
    _eliminate(*graph, table, keys, permutation, parent, counts)
    return EliminationTree(permutation, parent, counts, np.ones(n, np.int32)).postordered()


@intrinsic
def _count_bits(typing_context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, values: builder.ctpop(values[0])


@bare_kernel
def _eliminate(
    start: Array,
    neighbours: Array,
    table: Array,
    keys: Array,
    permutation: Array,
    parent: Array,
    counts: Array,
) -> None:
    """A vertex's row has itself and its neighbours. Its key is its score, and then its number."""
    n, one, key, members = len(table), np.uint64(1), keys[0], keys[1]
    for v in range(n):
        table[v, v >> 6] = one << np.uint64(v & 63)
        for u in neighbours[start[v] : start[v + 1]]:
            table[v, np.uint32(u) >> 6] |= one << np.uint64(u & 63)
        key[v] = (start[v + 1] - start[v]) ** 2 * MOST_VERTICES + v
    for step in range(n):
        least = np.int32(_GONE)
        for v in range(np.uint64(n)):
            least = min(least, key[v])
        pivot: Integer = np.uint32(least % MOST_VERTICES)
        word, bit = np.uint32(pivot >> 6), one << np.uint64(pivot & 63)
        table[pivot, word] ^= bit
        size = _list_bits(table, pivot, members)
        permutation[step], counts[step], key[pivot] = pivot, size + 1, _GONE
        if size == n - step - 1:  # all that are left are joined, so their order does not matter
            for k in range(size):
                permutation[step + 1 + k], counts[step + 1 + k] = members[k], size - k
            break
        for member in members[:size]:
            row, degree = np.uint32(member), -2
            for w in range(_WORDS):
                table[row, w] |= table[pivot, w]
                degree += _count_bits(table[row, w])
            table[row, word] ^= bit
            key[row] = (degree**2 - (size - 1) ** 2) * MOST_VERTICES + member

    position = key
    for step in range(n):
        position[permutation[step]] = step
    for step in range(n):
        first = step + 1
        if counts[step] < n - step:
            first = n
            for member in members[: _list_bits(table, np.uint32(permutation[step]), members)]:
                first = min(first, position[np.uint32(member)])
        parent[step] = first if first < n else -1


@inlined
def _list_bits(table: Array, v: Integer, members: Array) -> int:
    size, one = 0, np.uint64(1)
    for w in range(_WORDS):
        word = table[v, w]
        while word:
            members[np.uint64(size)] = 64 * w + _count_bits(~word & (word - one))
            word, size = word & (word - one), size + 1
    return size
