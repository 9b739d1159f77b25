"""Large panels whose rows are rounded to 16 bits, so that their products can be taken in integers.

Each row has a *unit* of its own, in which its length is at most the root of 2^31. So by the
Cauchy-Schwarz inequality no inner product overflows. The rounded rows are kept as the factor, and
their products are exact. So L is the factor of a nearby matrix, which is all that refinement needs.
"""

from typing import Any, NamedTuple

import numpy as np

from factor.integers import add_products, as_floats, as_words, lanes, load_wide, no_sums, store_any
from factor.supernodal.symbolic import Panels
from factor.vectors import LINE_BYTES, last_lanes, load_line
from ordering.kernel import Array, Integer, bare_kernel, inlined, prefetch

_NARROWEST = 96  # columns in the first panel of a rounded supernode
_LOWEST = 1000  # and its rows
_TILE_ROWS = 6  # by two registers, which leaves just enough of them for the factors
BLOCK_ROWS = 16 * _TILE_ROWS  # that stay in the second cache while all strips pass by
PANELS_AT_ONCE = 4  # whose products are summed before they are scattered
_LINE = 16  # floats that are rounded at once
_LONGEST, _LARGEST = 46_300.0, 32_767.0  # in units: a row, with room for its rounding, and an entry
_LEAST_UNIT = 1e-18  # so that no product of two is denormal


class Rounding(NamedTuple):
    """Row i of panel p has the unit `units[start[p] + i]`. Without rounding its start is -1."""

    start: Array
    units: Array
    packed: Array = np.empty(0, np.int32)  # room for the integers


def plan_rounding(panels: Panels, *, wanted: bool) -> Rounding:
    height = panels.row_end - panels.row_start
    is_large = (np.diff(panels.first) > max(_NARROWEST, _LINE)) & (height >= _LOWEST)
    rows = height * (is_large[panels.leading] & wanted)
    return Rounding(
        np.where(rows > 0, rows.cumsum() - rows, -1), np.zeros(rows.sum() + 2 * _LINE, np.float32)
    )


def with_room(rounding: Rounding, widest: int) -> Rounding:
    """For one thread: a block of rows, and the strips of some panels. It begins on a line."""
    rows = BLOCK_ROWS + PANELS_AT_ONCE * (widest + 2 * _LINE)
    room = np.empty(rows * (widest + _LINE) // 2 + _LINE, np.int32)
    return rounding._replace(packed=room[-room.ctypes.data % LINE_BYTES // room.itemsize :])


@inlined
def words_for(k: Integer) -> Integer:
    """For a packed row of k columns."""
    return -(-k // _LINE) * _LINE // 2


@bare_kernel
def round_panel(panel: Array, w: int, units: Array) -> None:
    """The rows under the diagonal block."""
    for i in range(w, len(panel) // w):
        row = panel[i * w : (i + 1) * w]
        squares, largest = _sizes(row)
        unit = units[i] = np.float32(
            max(np.sqrt(squares) / _LONGEST, largest / _LARGEST, _LEAST_UNIT)
        )
        reciprocal = np.float32(1) / unit
        for j in range(w):
            row[j] = np.rint(row[j] * reciprocal) * unit


@inlined
def _sizes(row: Array) -> tuple[float, float]:
    squares = largest = 0.0
    for entry in row:
        squares, largest = squares + entry * entry, max(largest, abs(entry))
    return squares, largest


@bare_kernel
def pack_strips(panel: Array, k: int, units: Array, span: int, row: Array, strips: Array) -> None:
    """The first `span` rows, in strips of two registers. A strip holds word after word of them."""
    words, strip = words_for(k), 2 * lanes()
    for j in range(span):
        _pack_row(panel, j * k, k, units[j], row, 0)
        into = j // strip * strip * words + j % strip
        for c in range(words):
            strips[np.uint64(into + c * strip)] = row[c]


@bare_kernel
def multiply(
    panel: Array,
    k: int,
    units: Array,
    span: int,
    begin: int,
    height: Integer,
    add: bool,
    product: Array,
    stride: int,
    block: Array,
    strips: Array,
) -> None:
    """A block of rows from `begin` on, times the packed strips, on and under the diagonal.

    The product's rows are `stride` apart, which must be a multiple of two registers.
    """
    words, strip = words_for(k), 2 * lanes()
    for i in range(height):
        _pack_row(panel, (begin + i) * k, k, units[begin + i], block, i * words)
    # The next block's rows come from memory meanwhile, a few lines with each tile.
    ahead, with_a_tile = (begin + height) * k, _TILE_ROWS * k * strip // stride
    for j in range(0, span, strip):
        of_columns = load_wide(units, j), load_wide(units, j + lanes())
        for i in range(0, height, _TILE_ROWS):
            if j >= begin + i + _TILE_ROWS:
                continue
            for at in range(ahead, ahead + with_a_tile, _LINE):
                prefetch(panel, at)
            ahead += with_a_tile
            sums = _tile(block, i * words, strips, j * words, words)
            for r in range(_TILE_ROWS):
                if i + r < height:
                    at, unit = (i + r) * stride + j, units[np.uint64(begin + i + r)]
                    _put(product, at, as_floats(sums[r][0]) * of_columns[0] * unit, add)
                    _put(product, at + lanes(), as_floats(sums[r][1]) * of_columns[1] * unit, add)


@inlined
def _put(product: Array, at: int, part: Array, add: bool) -> None:
    store_any(product, at, part + load_wide(product, at) if add else part)


@inlined
def _pack_row(panel: Array, at: Integer, k: int, unit: float, packed: Array, into: Integer) -> None:
    """The last line overlaps the one before it, and has zeros there."""
    reciprocal, whole = np.float32(1) / unit, (k - 1) & -_LINE
    for c in range(0, whole, _LINE):
        store_any(packed, into + c // 2, as_words(load_line(panel, at + c) * reciprocal))
    rest = last_lanes(load_line(panel, at + k - _LINE), k - whole)
    store_any(packed, into + whole // 2, as_words(rest * reciprocal))


@inlined
def _tile(block: Array, at: int, strips: Array, strip: int, words: int) -> tuple[Any, ...]:
    a = b = c = d = e = f = g = h = i = j = k = m = no_sums()
    for word in range(words):
        left = load_wide(strips, strip + 2 * word * lanes())
        right = load_wide(strips, strip + (2 * word + 1) * lanes())
        own = block[np.uint64(at + word)]
        a, b = add_products(a, left, own), add_products(b, right, own)
        own = block[np.uint64(at + words + word)]
        c, d = add_products(c, left, own), add_products(d, right, own)
        own = block[np.uint64(at + 2 * words + word)]
        e, f = add_products(e, left, own), add_products(f, right, own)
        own = block[np.uint64(at + 3 * words + word)]
        g, h = add_products(g, left, own), add_products(h, right, own)
        own = block[np.uint64(at + 4 * words + word)]
        i, j = add_products(i, left, own), add_products(j, right, own)
        own = block[np.uint64(at + 5 * words + word)]
        k, m = add_products(k, left, own), add_products(m, right, own)
    return (a, b), (c, d), (e, f), (g, h), (i, j), (k, m)
