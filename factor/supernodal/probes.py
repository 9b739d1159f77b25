"""The random vectors g of `factor.rank`, which turn into L^-1 g as the factorisation goes.

Only their size matters, so a column's eight values share one register of single precision.
"""

import numpy as np

from factor.vectors import load, signed_bytes, store, zero_register
from ordering.kernel import Array, Integer, bare_kernel, inlined

COUNT = 8
_UNIT = np.sqrt(3 / COUNT) / 128  # so that the squares of a column's values sum to 1 on average


def new_probes(n: int) -> Array:
    probes = np.empty(COUNT * n, dtype=np.float32)
    _draw(probes)
    return probes


@bare_kernel
def _draw(probes: Array) -> None:
    """From a hash of the column's number, which is many times as quick as NumPy's generators."""
    for column in range(len(probes) // COUNT):
        word = np.uint64(column + 1) * np.uint64(0x9E3779B97F4A7C15)
        for _ in range(2):
            word = (word ^ (word >> np.uint64(31))) * np.uint64(0xD6E8FEB86659FD93)
        store(probes, COUNT * column, (signed_bytes(word ^ (word >> np.uint64(32))) + 0.5) * _UNIT)


@inlined
def combined(probes: Array, first: Integer, k: Integer, values: Array, at: Integer) -> Array:
    """The sum of k columns' probes, from `first` on, times the k entries of L from `at` on."""
    even = odd = zero_register(probes)  # two sums, as each addition waits for the one before
    for c in range(0, k - 1, 2):
        even += load(probes, COUNT * (first + c)) * values[np.uint64(at + c)]
        odd += load(probes, COUNT * (first + c + 1)) * values[np.uint64(at + c + 1)]
    if k & 1:
        even += load(probes, COUNT * (first + k - 1)) * values[np.uint64(at + k - 1)]
    return even + odd


@inlined
def subtract_probes(
    probes: Array,
    rows: Array,
    top: int,
    span: int,
    values: Array,
    source: int,
    first: Integer,
    k: int,
) -> None:
    """The step of the forward solve that goes with an update."""
    for i in range(span):
        at = COUNT * rows[np.uint64(top + i)]
        store(probes, at, load(probes, at) - combined(probes, first, k, values, source + i * k))
