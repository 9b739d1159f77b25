"""N, the animals x SNPs that have 1 for a missing call and 0 for any other.

A few missing calls are listed. Many are packed as the calls are, which is then cheaper.
"""

from functools import reduce

import numpy as np

from mace.genotypes.digits import Digits, as_digits
from mace.genotypes.packing import WORTH_A_THREAD, with_room
from mace.genotypes.products import codes_times, transposed_codes_times
from ordering.kernel import Array, bare_kernel
from ordering.threads import in_parts

_MOST_LISTED = 0.02  # of the calls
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
        """Na, in full whatever the precision."""

        def of_part(snps: slice) -> Array:
            product = np.zeros((self._n_animals, effects.shape[1]))
            _scatter(self._start[snps.start :], self._animals, effects[snps], product)
            return product

        return reduce(np.add, in_parts(of_part, len(effects), self._least(effects)))

    def transposed_times(self, digits: Digits) -> Array:
        values = digits.rounded
        product = np.zeros((len(self._start) - 1, values.shape[1]))
        in_parts(
            lambda snps: _gather(self._start[snps.start :], self._animals, values, product[snps]),
            len(product),
            self._least(values),
        )
        return product

    def _least(self, columns: Array) -> float:
        """The SNPs that are worth a thread."""
        return WORTH_A_THREAD * len(self._start) / (16 * len(self) * columns.shape[1] + 1)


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

    def transposed_times(self, digits: Digits) -> Array:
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
        listed = animals[start[snp] : start[snp + 1]]
        if effects.shape[1] == 1:  # without the loop's overhead
            effect = effects[snp, 0]
            for animal in listed:
                product[animal, 0] += effect
            continue
        for animal in listed:
            for c in range(effects.shape[1]):
                product[animal, c] += effects[snp, c]


@bare_kernel
def _gather(start: Array, animals: Array, values: Array, product: Array) -> None:
    for snp in range(len(product)):
        listed = animals[start[snp] : start[snp + 1]]
        if values.shape[1] == 1:
            total = 0.0
            for animal in listed:
                total += values[animal, 0]
            product[snp, 0] = total
            continue
        for animal in listed:
            for c in range(values.shape[1]):
                product[snp, c] += values[animal, c]
