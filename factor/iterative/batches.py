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

from factor.iterative.sharing import parts_for, rows_between
from factor.vectors import (
    LANES,
    LINE_BYTES,
    REGISTER_BYTES,
    last_lanes,
    load,
    row,
    set_row,
    store,
    total,
    zero_register,
    zero_row,
)
from ordering.kernel import Array, Integer, bare_kernel, inlined, prefetch
from ordering.threads import side_by_side

Apply = Callable[[Array, Array], object]  # writes the product of its first array into its second
WORTH_A_BATCH = 4  # columns
SOON = 90  # entries
AHEAD = 1024  # values of dense blocks
_ALIGNMENT = 128  # bytes


class KernelOperator(LinearOperator):
    """A symmetric operator, whose `apply` may run in any thread, and has no use for BLAS's."""

    def __init__(self, size: int, apply: Apply) -> None:
        super().__init__(np.float64, (size, size))
        self.apply = apply

    def _matvec(self, x: Array) -> Array:
        self.apply(np.ascontiguousarray(x.ravel(), dtype=float), product := np.empty(len(x)))
        return product

    def _adjoint(self) -> "KernelOperator":
        return self


class BatchOperator(KernelOperator):
    """Its `apply` takes a batch as well as a vector."""

    def _matmat(self, x: Array) -> Array:
        if x.shape[1] < WORTH_A_BATCH:
            return np.asarray(super()._matmat(x))
        product, result = np.empty(x.shape), new_batch(len(x))
        for columns in batch_columns(x.shape[1]):
            self.apply(as_batch(x[:, columns]), result)
            product[:, columns] = result[:, : columns.stop - columns.start]
        return product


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
    start = matrix.indptr

    def multiply(low: float, high: float) -> None:
        first, end = rows_between(low, high, len(out), lambda i: int(start[i]) + i)
        _multiply(start[first:], matrix.indices, matrix.data, x, out[first:end])

    parts = parts_for(matrix.nnz) if x.ndim == 1 else 1
    side_by_side(*(partial(multiply, k / parts, (k + 1) / parts) for k in range(parts)))
    return out


@inlined
def _is_a_family(first: Integer, end: Integer, x: Array) -> bool:
    """Most rows hold two parents, and perhaps their offspring: too few entries to start a loop.

    They get a loop of a fixed length, which the compiler writes out.
    """
    return bool(x.ndim == 1 and 2 <= end - first <= 3)


@inlined
def gather(columns: Array, values: Array, first: Integer, end: Integer, x: Array) -> Any:
    """A stretch of a sparse matrix's entries, times x."""
    sums = zero_row(x)
    if _is_a_family(first, end, x):
        for k in range(3):
            if k < 2 or end - first == 3:
                sums += row(x, columns[np.uint64(first + k)]) * values[np.uint64(first + k)]
        return sums
    for at in range(np.uint64(first), np.uint64(end)):
        sums += row(x, columns[at]) * values[at]
    return sums


@inlined
def scatter(
    columns: Array, values: Array, first: Integer, end: Integer, amount: Any, x: Array
) -> None:
    """The transpose of `gather`, added to x."""
    if _is_a_family(first, end, x):
        for k in range(3):
            if k < 2 or end - first == 3:
                own = np.uint64(first + k)
                set_row(x, columns[own], row(x, columns[own]) + amount * values[own])
        return
    for at in range(np.uint64(first), np.uint64(end)):
        set_row(x, columns[at], row(x, columns[at]) + amount * values[at])


@inlined
def foresee(columns: Array, at: Integer, x: Array) -> None:
    """Fetch a vector's elements for three entries that will come soon, as parents lie far apart."""
    if x.ndim == 1 and 0 <= at < len(columns) - 2:
        for k in range(3):
            prefetch(x, columns[np.uint64(at + k)])


@inlined
def foresee_row(values: Array, at: Integer) -> None:
    """Fetch a row of a later block. Blocks are read by columns, which hides that they follow on."""
    for line in range(3):
        prefetch(values, at + line * (LINE_BYTES // values.itemsize))


@inlined
def combine(values: Array, first: Integer, step: Integer, count: Integer, x: Array) -> Any:
    """A row of a dense block (step 1) or a column of it (step `count`), times the top of x."""
    sums = zero_row(x)
    for j in range(count):
        sums += row(x, j) * values[np.uint64(first + j * step)]
    return sums


@inlined
def dot(values: Array, first: Integer, w: Integer, x: Array) -> Any:
    """A row of a dense block, times the top of x."""
    if x.ndim == 1:
        lanes = REGISTER_BYTES // x.itemsize
        if w >= lanes:
            whole = (w - 1) & -lanes
            sums = last_lanes(load(x, w - lanes), w - whole) * load(values, first + w - lanes)
            for j in range(0, whole, lanes):
                sums += load(x, j) * load(values, first + j)
            return total(sums)
    return combine(values, first, 1, w, x)


@inlined
def transposed_times(values: Array, first: Integer, w: Integer, x: Array, out: Array) -> None:
    """The top of `out` becomes a square block's transpose times the top of x."""
    if x.ndim == 1:
        lanes = REGISTER_BYTES // x.itemsize
        if w >= lanes:
            for left in range(0, w, 2 * lanes):  # the last registers overlap those before them
                one, other = min(left, w - lanes), min(left + lanes, w - lanes)
                of_one = of_other = zero_register(x)
                for i in range(w):
                    of_one += load(values, first + i * w + one) * x[np.uint64(i)]
                    of_other += load(values, first + i * w + other) * x[np.uint64(i)]
                store(out, one, of_one)
                store(out, other, of_other)
            return
    for j in range(w):
        set_row(out, j, combine(values, first + j, w, w, x))


@bare_kernel
def _multiply(start: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    for i in range(len(out)):
        set_row(out, i, gather(columns, values, start[i], start[i + 1], x))
