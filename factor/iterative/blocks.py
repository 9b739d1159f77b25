"""Block-diagonal matrices of many small blocks, each stored by rows in one flat array."""

import numpy as np
from scipy import sparse

from ordering.kernel import Array, Integer, index_type, kernel

_DEPENDENT = 1e-12  # a pivot, relative to its diagonal entry


def block_pattern(widths: Array) -> sparse.csr_array:
    """A block-diagonal matrix of zeros. Its `data` is the flat array of the blocks."""
    length = np.repeat(widths, widths)
    index = index_type(length.sum())
    start = np.append(0, np.cumsum(length)).astype(index)
    first = np.repeat(np.cumsum(widths) - widths, widths).astype(index)
    columns = np.arange(start[-1], dtype=index) + np.repeat(first - start[:-1], length)
    return sparse.csr_array((np.zeros(start[-1]), columns, start), shape=(len(first), len(first)))


def invert_blocks(matrix: sparse.csr_array) -> sparse.csr_array:
    """Invert, in place, a semidefinite matrix on a `block_pattern`."""
    _invert_each(matrix.indptr, matrix.data, np.empty(np.diff(matrix.indptr).max(initial=0)))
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


@kernel
def _invert_each(start: Array, values: Array, work: Array) -> None:
    row = 0
    while row < len(start) - 1:
        width = start[row + 1] - start[row]
        invert(values[start[row] :], np.int64(width), work)
        row += width


@kernel
def invert(a: Array, w: Integer, diagonal: Array) -> None:
    """Gauss-Jordan on a semidefinite block. A dependent row and column become zero."""
    for k in range(w):
        diagonal[k] = a[k * w + k]
    for k in range(w):
        pivot_row = a[k * w : (k + 1) * w]
        independent = pivot_row[k] > _DEPENDENT * diagonal[k] > 0
        reciprocal = 1 / pivot_row[k] if independent else 0.0
        pivot_row[k] = 1.0
        for j in range(w):
            pivot_row[j] *= reciprocal
        for i in range(w):
            if i != k:
                row = a[i * w : (i + 1) * w]
                multiplier, row[k] = row[k], 0.0
                for j in range(w):
                    row[j] -= multiplier * pivot_row[j]
    for i in range(w):
        for j in range(i):
            a[i * w + j] = a[j * w + i] = (a[i * w + j] + a[j * w + i]) / 2
