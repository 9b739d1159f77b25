"""One cycle of GMRES (Saad and Schultz 1986), for a vector or for each column of a batch.

The basis is made orthogonal in two passes over it. The first takes all inner products at once, and
those among the basis itself correct them to what modified Gram-Schmidt would give.
"""

from functools import reduce

import numpy as np
from numpy.typing import DTypeLike

from factor.iterative.batches import Apply, new_batch
from factor.vectors import LANES, row, set_row, zero_row
from ordering.kernel import Array, bare_kernel
from ordering.threads import in_parts

_ROWS_AT_ONCE = 64  # they stay in the cache, and are summed in the basis's own precision
_WORTH_A_THREAD = 20_000  # rows


class Arnoldi:
    """Small arrays have an entry for each column first. A vector is stored like a batch."""

    def __init__(self, shape: tuple[int, ...], length: int, dtype: DTypeLike) -> None:
        self.length, self.dtype, self._shape = length, np.dtype(dtype), shape
        self._columns = 1 if len(shape) == 1 else LANES
        self._rows = -(-int(np.prod(shape)) // LANES)
        self._basis = new_batch((length + 1) * self._rows, dtype)

    def vector(self, k: int) -> Array:
        """Of the basis. The first takes the residual, before `begin`."""
        own = self._basis[k * self._rows : (k + 1) * self._rows]
        return own if len(self._shape) > 1 else own.reshape(-1)[: self._shape[0]]

    def begin(self) -> Array:
        """The residual's norms."""
        n = self.length + 1
        self.steps, self._gram = 0, np.zeros((self._columns, n, n))
        self._triangle = np.zeros((self._columns, n, n))  # the Hessenberg matrix, rotated
        self._rotations = np.tile(np.eye(n), (self._columns, 1, 1))
        self._first = self._normalise(0, np.empty((self._columns, 0)))
        return self._first

    def step(self, multiply: Apply) -> Array:
        """The norms of the least residuals so far."""
        j = self.steps
        multiply(self.vector(j), self.vector(j + 1))
        self._gram[:, j, : j + 1], products = self._products(j)
        for i in range(1, j + 1):
            products[:, i] -= (self._gram[:, i, :i] * products[:, :i]).sum(axis=1)
        column = np.column_stack([products, self._normalise(j + 1, products)])

        turns = self._rotations[:, : j + 2, : j + 2]
        column = np.einsum("cik,ck->ci", turns, column)
        diagonal = np.hypot(column[:, j], column[:, j + 1])
        is_spent = diagonal == 0  # such a step must leave the residual as it is
        diagonal[is_spent] = 1
        cosine, sine = column[:, j] / diagonal, column[:, j + 1] / diagonal + is_spent
        turn = np.array([[cosine, sine], [-sine, cosine]]).transpose(2, 0, 1)
        turns[:, j:] = turn @ turns[:, j:]
        self._triangle[:, :j, j] = column[:, :j]
        self._triangle[:, j, j] = np.where(is_spent, np.inf, diagonal)
        self.steps += 1
        return abs(self._first * turns[:, -1, 0])

    def correction(self) -> Array:
        """That which leaves the least residual."""
        n = self.steps
        y = self._first[:, None] * self._rotations[:, :n, 0]
        for i in reversed(range(n)):
            y[:, i] /= self._triangle[:, i, i]
            y[:, :i] -= self._triangle[:, :i, i] * y[:, i, None]
        self._add(y, correction := new_batch(self._rows, self.dtype))
        return correction if len(self._shape) > 1 else correction.reshape(-1)[: self._shape[0]]

    def keep_residual(self) -> None:
        """Make the least residual the first vector, as a further cycle needs it."""
        last = self._rotations[:, self.steps, : self.steps + 1]
        self._add(
            self._first[:, None] * last[:, :1] * last, residual := new_batch(self._rows, self.dtype)
        )
        self._basis[: self._rows] = residual

    def _products(self, j: int) -> Array:
        """Of the basis up to j, with its vector j and with the next."""

        def of_part(part: slice) -> Array:
            sums = np.zeros((2 * (j + 1), LANES))
            _inner_products(self._basis, self._rows, part.start, part.stop, sums)
            return sums

        sums = reduce(np.add, in_parts(of_part, self._rows, _WORTH_A_THREAD))
        return self._by_column(sums).reshape(self._columns, 2, -1).swapaxes(0, 1)

    def _normalise(self, k: int, products: Array) -> Array:
        """Take these multiples of the earlier vectors from vector k, and return its norms."""
        own = self._basis[k * self._rows : (k + 1) * self._rows]
        norms = np.sqrt(self._add(-products, own))
        own *= np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0).astype(self.dtype)
        return norms

    def _add(self, multiples: Array, into: Array) -> Array:
        """Of the first vectors. It returns the sums of squares."""
        factors = np.empty((multiples.shape[1], LANES), self.dtype)
        factors[:] = multiples.T

        def of_part(part: slice) -> Array:
            _add_multiples(
                self._basis, factors, part.start, part.stop, into, sums := np.zeros((1, LANES))
            )
            return sums

        return self._by_column(reduce(np.add, in_parts(of_part, self._rows, _WORTH_A_THREAD)))[:, 0]

    def _by_column(self, sums: Array) -> Array:
        return sums.T if self._columns > 1 else sums.sum(axis=1)[None]


@bare_kernel
def _inner_products(basis: Array, rows: int, first: int, end: int, sums: Array) -> None:
    count = len(sums) // 2
    for top in range(first, end, _ROWS_AT_ONCE):
        for k in range(count):
            for side in range(2):
                total = zero_row(basis)
                for i in range(top, min(top + _ROWS_AT_ONCE, end)):
                    total += row(basis, k * rows + i) * row(basis, (count - 1 + side) * rows + i)
                set_row(sums, side * count + k, row(sums, side * count + k) + total)


@bare_kernel
def _add_multiples(
    basis: Array, factors: Array, first: int, end: int, into: Array, sums: Array
) -> None:
    for top in range(first, end, _ROWS_AT_ONCE):
        last = min(top + _ROWS_AT_ONCE, end)
        for k in range(len(factors)):
            for i in range(top, last):
                set_row(into, i, row(into, i) + row(factors, k) * row(basis, k * len(into) + i))
        squares = zero_row(into)
        for i in range(top, last):
            squares += row(into, i) * row(into, i)
        set_row(sums, 0, row(sums, 0) + squares)
