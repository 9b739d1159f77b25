"""Columns of real numbers as signed digits of base 256, for exact products in integers.

A *plane* is one digit of every number in a column. The only error of a product is then the rounding
of the columns, which the caller chooses.
"""

import math
from typing import NamedTuple

import numpy as np

from mace.genotypes.registers import PLANES
from ordering.kernel import Array, bare_kernel

FULL = 0.0  # the precision of a double
_MOST_DIGITS = 7
_HEADROOM = 2  # bits, as a column's largest number sets its unit, and a typical one its size


class Digits(NamedTuple):
    """Column c's digit d is the plane c x `length` + d. The planes lie in groups of `PLANES`."""

    planes: Array  # groups x rows x PLANES, with any further rows 0
    length: int  # the digits of a number
    unit: Array  # what a column's lowest digit stands for
    rounded: Array  # the columns that the digits give


def digits_for(precision: float, columns: int) -> int:
    """With any further digits that a group has room for, as they cost nothing."""
    bits = _HEADROOM - math.log2(max(precision, 2.0**-64))
    planes = PLANES * math.ceil(max(math.ceil(bits / 8), 1) * columns / PLANES)
    return min(planes // columns, _MOST_DIGITS)


def as_digits(columns: Array, rows: int, precision: float) -> Digits:
    """A column that is not finite has NaN for its unit."""
    columns = np.ascontiguousarray(columns, dtype=float)
    count = digits_for(precision, columns.shape[1])
    _find_largest(columns, largest := np.zeros(columns.shape[1]))
    unit = np.where(np.isfinite(largest), largest, np.nan) / (127 * 256.0 ** (count - 1))
    unit = np.maximum(unit, np.finfo(float).tiny)
    planes = np.zeros((-(-count * len(unit) // PLANES), rows, PLANES), dtype=np.int8)
    _split(columns, unit, count, planes, rounded := np.empty_like(columns))
    return Digits(planes, count, unit, rounded)


def one_digit(whole: Array, rows: int) -> Digits:
    """For whole numbers from -128 to 127."""
    n, width = whole.shape
    padded = np.zeros((rows, -(-width // PLANES), PLANES), dtype=np.int8)
    padded.reshape(rows, -1)[:n, :width] = whole
    return Digits(np.ascontiguousarray(padded.transpose(1, 0, 2)), 1, np.ones(width), whole)


@bare_kernel
def _find_largest(columns: Array, largest: Array) -> None:
    for i in range(len(columns)):
        for c in range(len(largest)):
            size = abs(columns[i, c])
            if not size <= largest[c]:
                largest[c] = size if size == size else np.inf


@bare_kernel
def _split(columns: Array, unit: Array, count: int, planes: Array, rounded: Array) -> None:
    for i in range(len(columns)):
        for c in range(len(unit)):
            whole = np.rint(columns[i, c] / unit[c])
            rounded[i, c] = whole * unit[c]
            left = np.int64(whole) if whole == whole else np.int64(0)
            for plane in range(np.uint64(c * count), np.uint64((c + 1) * count)):
                digit = np.int8(left)
                planes[plane // np.uint64(PLANES), i, plane % np.uint64(PLANES)] = digit
                left = (left - digit) >> 8
