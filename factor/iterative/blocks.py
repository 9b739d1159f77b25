"""Block-diagonal matrices of many small blocks, each stored by rows in one flat array."""

from functools import partial

import numpy as np
from scipy import sparse

from factor.iterative.sharing import parts_for, rows_between
from factor.vectors import load, store
from ordering.kernel import Array, Integer, bare_kernel, index_type, inlined, kernel
from ordering.threads import side_by_side

_DEPENDENT = 1e-12  # a pivot, relative to its diagonal entry


def block_pattern(widths: Array) -> sparse.csr_array:
    """A block-diagonal matrix of zeros. Its `data` is the flat array of the blocks."""
    length = np.repeat(widths, widths)
    index = index_type(length.sum())
    start = np.append(0, np.cumsum(length)).astype(index)
    first = np.repeat(np.cumsum(widths) - widths, widths).astype(index)
    columns = np.arange(start[-1], dtype=index) + np.repeat(first - start[:-1], length)
    return sparse.csr_array((np.zeros(start[-1]), columns, start), shape=(len(first), len(first)))


def block_places(matrix: sparse.csr_array, rows: Array, columns: Array) -> Array:
    """Where these entries lie in the data of a `block_pattern`."""
    start = matrix.indptr[rows]
    return np.asarray(start + columns - matrix.indices[start])


def whole_blocks(matrix: sparse.csr_array, rows: list[int]) -> list[int]:
    """The first row of each one's block, on a `block_pattern`. The end stays as it is."""
    return [int(matrix.indices[matrix.indptr[i]]) if i < matrix.shape[0] else i for i in rows]


def invert_blocks(matrix: sparse.csr_array) -> sparse.csr_array:
    """Invert, in place, a semidefinite matrix on a `block_pattern`."""
    start, count = matrix.indptr, matrix.shape[0]
    widest, parts = np.diff(start).max(initial=0), parts_for(matrix.nnz)

    def invert_part(k: int) -> None:
        rows = rows_between(k / parts, (k + 1) / parts, count, lambda i: int(start[i]))
        first, end = whole_blocks(matrix, rows)
        _invert_each(start[first : end + 1], matrix.data, np.empty(widest))

    side_by_side(*(partial(invert_part, k) for k in range(parts)))
    return matrix


def block_roots(matrix: sparse.csr_array) -> Array:
    """For a semidefinite matrix on a `block_pattern`, the blocks of its Cholesky factor."""
    roots = np.zeros(len(matrix.data))
    _root_each(matrix.indptr, matrix.data, roots)
    return roots


@kernel
def _root_each(start: Array, values: Array, roots: Array) -> None:
    """Cholesky's method, row by row. A dependent column stays zero."""
    top = 0
    for row in range(len(start) - 1):
        w = start[row + 1] - start[row]
        for j in range(row - top + 1):
            own, earlier = start[row], start[top + j]
            left = values[own + j]
            for c in range(j):
                left -= roots[own + c] * roots[earlier + c]
            if own == earlier:
                roots[own + j] = np.sqrt(left) if left > _DEPENDENT * values[own + j] else 0.0
            elif roots[earlier + j] > 0:
                roots[own + j] = left / roots[earlier + j]
        top = row + 1 if row + 1 == top + w else top


@bare_kernel
def _invert_each(start: Array, values: Array, work: Array) -> None:
    row = 0
    while row < len(start) - 1:
        width = start[row + 1] - start[row]
        invert(values[start[row] :], np.int64(width), work)
        row += width


@inlined
def _subtract_row(a: Array, into: Integer, times: float, source: Integer, w: Integer) -> None:
    """The rows are too short for the loop that the compiler would make."""
    whole = w & -4
    for j in range(0, whole, 4):
        store(a, into + j, load(a, into + j) - load(a, source + j) * times)
    for j in range(whole, w):
        a[np.uint64(into + j)] -= a[np.uint64(source + j)] * times


@bare_kernel
def invert(a: Array, w: Integer, diagonal: Array) -> None:
    """Gauss-Jordan on a semidefinite block. A dependent row and column become zero."""
    for k in range(w):
        diagonal[k] = a[k * w + k]
    for k in range(w):
        own = np.uint64(k * w)
        pivot = a[own + np.uint64(k)]
        reciprocal = 1 / pivot if pivot > _DEPENDENT * diagonal[k] > 0 else 0.0
        a[own + np.uint64(k)] = 1.0
        for j in range(np.uint64(w)):
            a[own + j] *= reciprocal
        for i in range(w):
            if i != k:
                multiplier, a[np.uint64(i * w + k)] = a[np.uint64(i * w + k)], 0.0
                _subtract_row(a, i * w, multiplier, k * w, w)
    for i in range(w):
        for j in range(i):
            a[i * w + j] = a[j * w + i] = (a[i * w + j] + a[j * w + i]) / 2
