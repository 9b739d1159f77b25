"""Operators that multiply a whole batch of columns in one pass over their data.

A batch (see `factor.vectors`) may be in single or in double precision. The indices and coefficients
are read once for all its columns, and the arithmetic fills the vector registers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from factor.vectors import LANES, row, set_row, zero_row
from ordering.kernel import Array, Integer, bare_kernel, inlined

Apply = Callable[[Array, Array], object]  # writes the product of its first array into its second
WORTH_A_BATCH = 4  # columns
_ALIGNMENT = 128  # bytes


class BatchOperator(LinearOperator):
    """A symmetric operator, whose `apply` takes a vector or a batch, and may run in any thread."""

    def __init__(self, size: int, apply: Apply) -> None:
        super().__init__(np.float64, (size, size))
        self.apply = apply

    def _matvec(self, x: Array) -> Array:
        self.apply(np.ascontiguousarray(x.ravel(), dtype=float), product := np.empty(len(x)))
        return product

    def _matmat(self, x: Array) -> Array:
        if x.shape[1] < WORTH_A_BATCH:
            return np.asarray(super()._matmat(x))
        product, result = np.empty(x.shape), new_batch(len(x))
        for columns in batch_columns(x.shape[1]):
            self.apply(as_batch(x[:, columns]), result)
            product[:, columns] = result[:, : columns.stop - columns.start]
        return product

    def _adjoint(self) -> "BatchOperator":
        return self


def batch_columns(count: int) -> list[slice]:
    return [slice(first, min(first + LANES, count)) for first in range(0, count, LANES)]


def new_batch(rows: int, dtype: DTypeLike = float) -> Array:
    """Zeros, aligned so that a row takes the fewest lines of the cache."""
    size = rows * LANES * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, dtype=np.uint8)
    skipped = -memory.ctypes.data % _ALIGNMENT
    return memory[skipped : skipped + size].view(dtype).reshape(rows, LANES)


def as_batch(columns: Array, dtype: DTypeLike = float) -> Array:
    """A copy, filled up with zeros."""
    batch = new_batch(len(columns), dtype)
    batch[:, : columns.shape[1]] = columns
    return batch


def rows_like(x: Array, count: int | None = None) -> Array:
    """Zeros for a vector or a batch like x, with as many rows unless a count is given."""
    count = len(x) if count is None else count
    return np.zeros(count, x.dtype) if x.ndim == 1 else new_batch(count, x.dtype)


def for_batches(matrix: Any) -> Apply | None:
    """None for an operator that takes only vectors. No matrix at all is the identity."""
    if matrix is None:
        return lambda x, out: np.copyto(out, x)
    if isinstance(matrix, BatchOperator):
        return matrix.apply
    if sparse.issparse(matrix):
        return partial(product, sparse.csr_array(matrix, dtype=float))
    if isinstance(matrix, np.ndarray | list | tuple):
        dense = np.asarray(matrix, dtype=float)
        return lambda x, out: np.matmul(dense, x, out=out)
    return None


def product(matrix: sparse.csr_array, x: Array, out: Array | None = None) -> Array:
    """In the precision of `out`, which is that of x by default."""
    out = rows_like(x, matrix.shape[0]) if out is None else out
    _multiply(matrix.indptr, matrix.indices, matrix.data, x, out)
    return out


@inlined
def gather(columns: Array, values: Array, first: Integer, end: Integer, x: Array) -> Any:
    """A stretch of a sparse matrix's entries, times x."""
    total = zero_row(x)
    for at in range(np.uint64(first), np.uint64(end)):
        total += row(x, columns[at]) * values[at]
    return total


@inlined
def scatter(
    columns: Array, values: Array, first: Integer, end: Integer, amount: Any, x: Array
) -> None:
    """The transpose of `gather`, added to x."""
    for at in range(np.uint64(first), np.uint64(end)):
        set_row(x, columns[at], row(x, columns[at]) + amount * values[at])


@inlined
def combine(values: Array, first: Integer, step: Integer, count: Integer, x: Array) -> Any:
    """A row of a dense block (step 1) or a column of it (step `count`), times the top of x."""
    total = zero_row(x)
    for j in range(count):
        total += row(x, j) * values[np.uint64(first + j * step)]
    return total


@bare_kernel
def _multiply(start: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    for i in range(len(out)):
        set_row(out, i, gather(columns, values, start[i], start[i + 1], x))
