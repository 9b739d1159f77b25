"""Genotypes at two bits each, and products with their centred matrix Z.

A byte holds four SNPs of one animal, and a *band* is those bytes of all animals. A band's 256
possible contributions are tabulated once, so a product takes one look-up for four SNPs.
"""

from collections.abc import Iterator
from copy import copy

import numpy as np

from factor.dense import add_squares, mirror_lower
from ordering.kernel import Array, kernel
from ordering.threads import in_threads, thread_count

MISSING = 3
_BANDS = 4  # that share a pass over the animals
_CODES = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3  # of each byte's four SNPs
_UNPACKED_BYTES, _LEAST_HEIGHT = 2**26, 256  # of a block of SNPs
_WORTH_BLAS = 16  # columns
_WORTH_THREADS = 2e7  # look-ups


def pack(calls: Array) -> Array:
    """From 0, 1, 2 and `MISSING`, a SNP along the last axis, to bytes along that axis."""
    padded = np.full((*calls.shape[:-1], -(-calls.shape[-1] // 4) * 4), MISSING, dtype=np.uint8)
    padded[..., : calls.shape[-1]] = calls
    return (
        padded[..., ::4] | padded[..., 1::4] << 2 | padded[..., 2::4] << 4 | padded[..., 3::4] << 6
    )


def unpack(packed: Array) -> Array:
    """The reverse of `pack`, with the missing calls that fill the last byte."""
    return _CODES[packed].reshape(*packed.shape[:-1], -1)


def has_calls(packed: Array) -> Array:
    """For each animal. A byte of four missing calls has all its bits set."""
    return packed.min(axis=0) < 255


class Genotypes:
    """Z is animals x SNPs: an allele's count less twice its `frequency`, and 0 for a missing call.

    `packed` is bands x animals. The frequencies are the observed ones, until `centre_on` gives
    others. A SNP that is not `used` has a column of zeros.
    """

    def __init__(self, packed: Array, n_snps: int) -> None:
        self.n_animals, self.n_snps = packed.shape[1], n_snps
        self._packed = np.full((-(-len(packed) // _BANDS) * _BANDS, self.n_animals), 255, np.uint8)
        self._packed[: len(packed)] = packed
        counts = np.zeros((4 * len(self._packed), 4))
        _count(self._packed, counts)
        self._counts = counts[:n_snps, :MISSING]
        self._called = self._counts.sum(axis=1)
        self.without_calls = int((self._called == 0).sum())
        self.missing_calls = int(counts[:n_snps, MISSING].sum())
        mean = self._counts @ np.arange(3) / np.maximum(self._called, 1)
        self._centre(mean / 2, (self._counts > 0).sum(axis=1) > 1)

    def centre_on(self, frequency: Array) -> None:
        """Once, in place of the observed frequencies. A SNP needs calls, and both its alleles."""
        self._centre(frequency, (self._called > 0) & (frequency > 0) & (frequency < 1))

    def _centre(self, frequency: Array, used: Array) -> None:
        self.frequency, self.used = frequency, used
        centred = (np.arange(3) - 2 * frequency[:, None]) * used[:, None]
        # What each code of each SNP stands for in Z.
        self._values = np.zeros((4 * len(self._packed), 4))
        self._values[: self.n_snps, :MISSING] = centred
        self.sum_of_squares = float((self._counts * centred**2).sum())

    @property
    def heterozygosity(self) -> float:
        return float(2 * self.frequency @ ((1 - self.frequency) * self.used))

    def as_dominance(self) -> "Genotypes | None":
        """With -2p^2, 2pq and -2q^2 for 0, 1 and 2 copies. None if no call is heterozygous."""
        if not self._counts[:, 1].any():
            return None
        p, coded = self.frequency[:, None], copy(self)
        values = np.hstack([-2 * p**2, 2 * p * (1 - p), -2 * (1 - p) ** 2]) * self.used[:, None]
        coded._values = np.zeros_like(self._values)
        coded._values[: self.n_snps, :MISSING] = values
        return coded

    def times(self, effects: Array) -> Array:
        """Za, for SNPs x columns."""
        if effects.shape[1] >= _WORTH_BLAS:
            return np.asarray(sum(block.T @ effects[snps] for snps, block in self.blocks()))
        padded = np.zeros((effects.shape[1], len(self._values)))
        padded[:, : self.n_snps] = effects.T

        def part(bands: range) -> Array:
            product = np.zeros((len(padded), self.n_animals))
            _gather(self._packed, self._values, bands.start, bands.stop, padded, product)
            return product

        return np.ascontiguousarray(np.sum(in_threads(part, self._shares(len(padded))), axis=0).T)

    def transposed_times(self, values: Array) -> Array:
        """Z'v, for animals x columns."""
        if values.shape[1] >= _WORTH_BLAS:
            return np.vstack([block @ values for _, block in self.blocks()])
        by_column = np.ascontiguousarray(values.T, dtype=float)
        product = np.zeros((len(by_column), len(self._values)))
        in_threads(
            lambda at: _scatter(self._packed, self._values, at.start, at.stop, by_column, product),
            self._shares(len(by_column)),
        )
        return np.ascontiguousarray(product[:, : self.n_snps].T)

    def add_crossproduct(self, scale: float, symmetric: Array) -> None:
        """symmetric += scale ZZ', in place."""
        for _, block in self.blocks():
            add_squares(symmetric, scale, block)
        mirror_lower(symmetric)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Some SNPs and their rows of Z', in one buffer that the next block overwrites."""
        height = min(max(_LEAST_HEIGHT, _UNPACKED_BYTES // (8 * self.n_animals)), self.n_snps)
        buffer = np.empty((height, self.n_animals))
        for first in range(0, self.n_snps, height):
            block = buffer[: self.n_snps - first]
            self._fill(first, block)
            yield slice(first, first + len(block)), block

    def _fill(self, first: int, block: Array) -> None:
        _unpack(self._packed, self._values, first, block)

    def _shares(self, columns: int) -> list[range]:
        threads = thread_count() if self._packed.size * columns > _WORTH_THREADS else 1
        share = -(-len(self._packed) // (_BANDS * threads)) * _BANDS
        bands = range(len(self._packed))
        return [bands[first : first + share] for first in bands[::share]]


@kernel
def _count(packed: Array, counts: Array) -> None:
    for band in range(len(packed)):
        seen = np.zeros(256)
        for byte in packed[band]:
            seen[byte] += 1
        for byte in range(256):
            for k in range(4):
                counts[4 * band + k, _CODES[byte, k]] += seen[byte]


@kernel
def _unpack(packed: Array, values: Array, first: int, block: Array) -> None:
    for row in range(len(block)):
        snp = first + row
        band, value, shift, into = packed[snp // 4], values[snp], 2 * (snp % 4), block[row]
        for animal in range(len(band)):
            into[animal] = value[np.uint8(band[animal] >> shift) & np.uint8(3)]


@kernel
def _gather(
    packed: Array, values: Array, first: int, end: int, effects: Array, product: Array
) -> None:
    table, pair = np.empty((_BANDS, 256)), np.empty((2, 16))
    for band in range(first, end, _BANDS):
        one, two, three, four = packed[band], packed[band + 1], packed[band + 2], packed[band + 3]
        for column in range(len(effects)):
            effect, into = effects[column], product[column]
            for k in range(_BANDS):
                for half in range(2):
                    snp = 4 * (band + k) + 2 * half
                    for codes in range(16):
                        pair[half, codes] = (
                            values[snp, codes & 3] * effect[snp]
                            + values[snp + 1, codes >> 2] * effect[snp + 1]
                        )
                for high in range(16):
                    for low in range(16):
                        table[k, 16 * high + low] = pair[0, low] + pair[1, high]
            for i in range(len(into)):
                into[i] += (table[0, one[i]] + table[1, two[i]]) + (
                    table[2, three[i]] + table[3, four[i]]
                )


@kernel
def _scatter(
    packed: Array, values: Array, first: int, end: int, by_column: Array, product: Array
) -> None:
    table, pair = np.zeros((_BANDS, 256)), np.zeros((2, 16))
    for band in range(first, end, _BANDS):
        one, two, three, four = packed[band], packed[band + 1], packed[band + 2], packed[band + 3]
        for column in range(len(by_column)):
            given, into = by_column[column], product[column]
            for i in range(len(given)):
                value = given[i]
                table[0, one[i]] += value
                table[1, two[i]] += value
                table[2, three[i]] += value
                table[3, four[i]] += value
            for k in range(_BANDS):
                for high in range(16):
                    total = 0.0
                    for low in range(16):
                        pair[0, low] += table[k, 16 * high + low]
                        total += table[k, 16 * high + low]
                        table[k, 16 * high + low] = 0.0
                    pair[1, high] = total
                for half in range(2):
                    snp = 4 * (band + k) + 2 * half
                    for codes in range(16):
                        into[snp] += values[snp, codes & 3] * pair[half, codes]
                        into[snp + 1] += values[snp + 1, codes >> 2] * pair[half, codes]
                        pair[half, codes] = 0.0
