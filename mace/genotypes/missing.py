"""N, the animals x SNPs that have 1 for a missing call and 0 for any other.

A few missing calls are listed. Many are packed as the calls are, which is then cheaper.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from factor.iterative.batches import WORTH_A_BATCH, as_batch, batch_columns, rows_like
from factor.vectors import row, set_row, zero_row
from mace.genotypes.digits import Digits, as_digits
from mace.genotypes.packing import WORTH_A_THREAD, with_room
from mace.genotypes.products import codes_times, transposed_codes_times
from ordering.kernel import Array, bare_kernel
from ordering.threads import in_parts

_MOST_LISTED = 0.02  # of the calls
_SINGLE = 1e-5  # a precision that their sums can meet in single precision
_LOW_BITS = np.uint64(0x5555_5555_5555_5555)


class ListedMissing:
    """`counts` has those of each SNP."""

    def __init__(self, packed: Array, n_animals: int, counts: Array) -> None:
        self._n_animals = n_animals
        self._start = np.append(0, np.cumsum(counts))
        self._animals = np.empty(self._start[-1], dtype=np.uint32)
        if len(self._animals):
            ends = self._start[:-1].copy()

            def find(bands: slice) -> None:
                own = packed[bands]
                _list(own, own.view(np.uint64), ends[4 * bands.start :], self._animals)

            in_parts(find, -(-len(counts) // 4), WORTH_A_THREAD / packed.shape[1])

    def __len__(self) -> int:
        return len(self._animals)

    def times(self, effects: Array, precision: float) -> Array:
        """Na."""

        def of(given: Array) -> Array:
            def of_part(snps: slice) -> Array:
                product = rows_like(given, self._n_animals)
                _scatter(self._start[snps.start :], self._animals, given[snps], product)
                return product

            return reduce(np.add, in_parts(of_part, len(given), self._least(given)))

        return _by_vectors_or_batches(of, effects, precision)

    def transposed_times(self, digits: Digits, precision: float) -> Array:
        def of(given: Array) -> Array:
            product = rows_like(given, len(self._start) - 1)

            def fill(snps: slice) -> None:
                _gather(self._start[snps.start :], self._animals, given, product[snps])

            in_parts(fill, len(product), self._least(given))
            return product

        return _by_vectors_or_batches(of, digits.rounded, precision)

    def _least(self, given: Array) -> float:
        """The SNPs that are worth a thread."""
        return WORTH_A_THREAD * len(self._start) / (16 * len(self) * given[0].size + 1)


def _by_vectors_or_batches(
    multiply: Callable[[Array], Array], columns: Array, precision: float
) -> Array:
    if columns.shape[1] < WORTH_A_BATCH:
        return np.column_stack([multiply(np.ascontiguousarray(each)) for each in columns.T])
    unit = abs(columns).max(axis=0).clip(np.finfo(float).tiny)  # so that singles can hold them
    kind = np.float32 if precision >= _SINGLE else np.float64
    batches = (as_batch(columns[:, s] / unit[s], kind) for s in batch_columns(columns.shape[1]))
    return np.asarray(np.hstack([multiply(each) for each in batches])[:, : len(unit)] * unit)


class PackedMissing:
    def __init__(self, packed: Array, n_animals: int, counts: Array) -> None:
        self._n_animals, self._n_snps = n_animals, len(counts)
        self._packed = with_room(n_animals, len(counts))
        np.right_shift(packed, 1, out=self._packed)
        self._packed &= packed
        self._packed &= 0x55

    def times(self, effects: Array, precision: float) -> Array:
        digits = as_digits(effects, 4 * len(self._packed), precision)
        return codes_times(self._packed, digits, range(self._n_animals))

    def transposed_times(self, digits: Digits, precision: float) -> Array:
        return transposed_codes_times(self._packed, digits, self._n_snps)


def missing_calls(packed: Array, n_animals: int, counts: Array) -> ListedMissing | PackedMissing:
    are_few = counts.sum() <= _MOST_LISTED * n_animals * len(counts)
    return (ListedMissing if are_few else PackedMissing)(packed, n_animals, counts)


@bare_kernel
def _list(packed: Array, words: Array, ends: Array, animals: Array) -> None:
    """Eight animals at a time are passed over. The SNPs that fill the last band have no list."""
    for band in range(len(packed)):
        places = min(4, len(ends) - 4 * band)
        for k in range(words.shape[1]):
            if words[band, k] & (words[band, k] >> np.uint64(1)) & _LOW_BITS:
                for animal in range(8 * k, 8 * k + 8):
                    byte = packed[band, animal]
                    if byte & (byte >> 1) & 0x55:
                        for place in range(places):
                            if (byte >> 2 * place) & 3 == 3:
                                animals[ends[4 * band + place]] = animal
                                ends[4 * band + place] += 1


@bare_kernel
def _scatter(start: Array, animals: Array, effects: Array, product: Array) -> None:
    for snp in range(len(effects)):
        listed = range(np.uint64(start[snp]), np.uint64(start[snp + 1]))
        effect = row(effects, snp)
        for at in listed:
            set_row(product, animals[at], row(product, animals[at]) + effect)


@bare_kernel
def _gather(start: Array, animals: Array, values: Array, product: Array) -> None:
    """In two sums, so that an addition need not wait for the last."""
    for snp in range(len(product)):
        first, end = start[snp], start[snp + 1]
        one = other = zero_row(values)
        for at in range(np.uint64(first), np.uint64(end - (end - first) % 2), np.uint64(2)):
            one += row(values, animals[at])
            other += row(values, animals[at + np.uint64(1)])
        if (end - first) % 2:
            one += row(values, animals[end - 1])
        set_row(product, snp, one + other)
