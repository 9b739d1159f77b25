"""Exact products of digits with M, the animals x SNPs of a packed matrix's codes from 0 to 3.

One copy of the calls serves both ways. For M'v a register holds one SNP of 32 animals. For Ma two
bands are interleaved, so that the neighbours that get added are two SNPs of one animal.
"""

import numpy as np

from mace.genotypes import registers
from mace.genotypes.digits import Digits
from mace.genotypes.packing import BANDS_A_BLOCK, WORTH_A_THREAD
from mace.genotypes.registers import (
    PLANES,
    WIDTH,
    Path,
    add_by_animal,
    add_by_snp,
    add_products,
    calls_at,
    interleaved,
    load_bytes,
    no_sums,
    planes_at,
    repeated_at,
)
from ordering.kernel import Array, Integer, bare_kernel, inlined, prefetch
from ordering.threads import in_parts

_PAIRS = BANDS_A_BLOCK // 2  # with four SNPs each, they take 32 of a sum's 42 steps
_STEPS = 40  # of those, along a band
_TOTALS_IN_CACHE = 2**15
_MOST_BANDS = 2**20  # whose total fits into 32 bits
_AHEAD = 256  # bytes


def codes_times(packed: Array, digits: Digits, animals: range) -> Array:
    """Those rows of Ma. The first of the `animals` must be a multiple of 32."""
    groups, width = len(digits.planes), packed.shape[1]
    by_band = digits.planes.reshape(groups, -1, 2, 4 * PLANES).view(np.uint8)
    pairs = by_band[:, :, 0] | by_band[:, :, 1].astype(np.uint32) << 8
    words = (pairs | pairs << 16).reshape(-1)
    steps = -(-len(animals) // WIDTH)
    product = np.zeros((steps * WIDTH, len(digits.unit)))
    at_once, path = max(_TOTALS_IN_CACHE // (WIDTH * PLANES * groups), 1), registers.quickest_path()

    def fill(part: slice) -> None:
        totals = np.empty((min(at_once, steps), groups * PLANES, WIDTH), dtype=np.int32)
        for first in range(part.start, part.stop, at_once):
            some, column = totals[: part.stop - first], animals.start + WIDTH * first
            for band in range(0, len(packed), _MOST_BANDS):
                some.fill(0)
                bands = band, min(band + _MOST_BANDS, len(packed))
                _add_over_snps(path, packed.reshape(-1), width, column, bands, words, some)
                _add_planes(some, digits.length, digits.unit, product[WIDTH * first :])

    in_parts(fill, steps, WORTH_A_THREAD / (WIDTH * len(packed) * groups))
    return product[: len(animals)]


def transposed_codes_times(packed: Array, digits: Digits, n_snps: int) -> Array:
    """M'v."""
    groups, width = len(digits.planes), packed.shape[1]
    by_step = digits.planes.reshape(groups, -1, WIDTH, PLANES)
    planes = np.ascontiguousarray(by_step.swapaxes(2, 3)).reshape(-1)
    product, path = np.zeros((4 * len(packed), len(digits.unit))), registers.quickest_path()

    def fill(blocks: slice) -> None:
        bands = BANDS_A_BLOCK * blocks.start, BANDS_A_BLOCK * blocks.stop
        totals = np.empty((groups, 4 * BANDS_A_BLOCK, PLANES))
        places = digits.length, digits.unit
        _add_over_animals(path, packed.reshape(-1), width, bands, planes, totals, places, product)

    least = WORTH_A_THREAD / (BANDS_A_BLOCK * width * groups)
    in_parts(fill, len(packed) // BANDS_A_BLOCK, least)
    return product[:n_snps]


@bare_kernel
def _add_over_snps(
    path: Path,
    packed: Array,
    width: int,
    column: int,
    bands: tuple[int, int],
    words: Array,
    totals: Array,
) -> None:
    """`totals` is steps x planes x 32 animals, from the animal `column` on."""
    steps, groups = len(totals), totals.shape[1] // PLANES
    for top in range(bands[0], bands[1], BANDS_A_BLOCK):
        for step in range(steps):
            corner = top * width + column + WIDTH * step
            ahead = _AHEAD
            if WIDTH * step + _AHEAD >= WIDTH * steps:  # then it lies in the next block
                ahead += BANDS_A_BLOCK * width - WIDTH * steps
            for band in range(step % 2, BANDS_A_BLOCK, 2):
                prefetch(packed, corner + band * width + ahead)
            for group in range(groups):
                sums = no_sums()
                word = group * (len(words) // groups) + 2 * PLANES * top
                for pair in range(_PAIRS):
                    at = corner + 2 * pair * width
                    low, high = interleaved(load_bytes(packed, at), load_bytes(packed, at + width))
                    for place in range(4):
                        planes = repeated_at(words, word + PLANES * (4 * pair + place))
                        calls = calls_at(low, place), calls_at(high, place)
                        sums = add_products(path, sums, calls, planes)
                add_by_animal(totals, WIDTH * PLANES * (step * groups + group), sums[0], sums[1])


@bare_kernel
def _add_planes(totals: Array, count: int, unit: Array, product: Array) -> None:
    for step in range(len(totals)):
        for c in range(len(unit)):
            for lane in range(WIDTH):
                number = 0.0
                for digit in range(count - 1, -1, -1):
                    number = 256 * number + totals[step, c * count + digit, lane]
                product[WIDTH * step + lane, c] += number * unit[c]


@bare_kernel
def _add_over_animals(
    path: Path,
    packed: Array,
    width: int,
    bands: tuple[int, int],
    planes: Array,
    totals: Array,
    places: tuple[int, Array],
    product: Array,
) -> None:
    """`totals` is work space for one block: groups x SNPs x planes."""
    (count, unit), groups = places, len(totals)
    for top in range(bands[0], bands[1], BANDS_A_BLOCK):
        totals[:] = 0
        for first in range(0, width, _STEPS * WIDTH):
            end = min(first + _STEPS * WIDTH, width)
            for group in range(groups):
                own = PLANES * (width * group + first)
                for band in range(BANDS_A_BLOCK):
                    start = (top + band) * width
                    calls, at = (start + first, start + end), 4 * (BANDS_A_BLOCK * group + band)
                    _add_two_snps(path, packed, calls, np.int64(0), planes, own, totals, at)
                    _add_two_snps(path, packed, calls, np.int64(2), planes, own, totals, at)
        for snp in range(4 * BANDS_A_BLOCK):
            for c in range(len(unit)):
                number = 0.0
                for plane in range((c + 1) * count - 1, c * count - 1, -1):
                    number = 256 * number + totals[plane // PLANES, snp, plane % PLANES]
                product[4 * top + snp, c] = number * unit[c]


@inlined
def _add_two_snps(
    path: Path,
    packed: Array,
    stretch: tuple[int, int],
    place: Integer,
    planes: Array,
    digit: Integer,
    totals: Array,
    snp: Integer,
) -> None:
    """Those in a `place` and the next, over a `stretch` of a band whose first is that `snp`."""
    sums = no_sums()
    for at in range(stretch[0], stretch[1], WIDTH):
        if place == 0:
            prefetch(packed, at + _STEPS * WIDTH)
        both = load_bytes(packed, at)
        calls = calls_at(both, place), calls_at(both, place + 1)
        sums = add_products(path, sums, calls, planes_at(planes, digit))
        digit += PLANES * WIDTH
    add_by_snp(totals, PLANES * (snp + place), sums[0])
    add_by_snp(totals, PLANES * (snp + place + 1), sums[1])
