"""A term against a matrix that holds its pattern: adding E'WE, and reading the blocks of EZE'.

Both go equation by equation, with that row of the matrix spread out in a dense vector.
"""

import numpy as np
from scipy import sparse

from mace.mixed.equations import Term
from ordering.kernel import Array, bare_kernel

_Rows = tuple[Array, Array, Array]


def _rows(matrix: sparse.csr_array) -> _Rows:
    return matrix.indptr, matrix.indices, matrix.data


def add_term(
    matrix: sparse.csr_array,
    term: Term,
    transpose: sparse.csr_array,
    coupling: sparse.csr_array | None,
) -> None:
    work = np.zeros(matrix.shape[0])
    if coupling is None:
        _add_blocks(
            _rows(matrix), _rows(transpose), _rows(term.design), _rows(term.precision), work
        )
    else:
        _add_coupled(_rows(matrix), term.design.indices, _rows(coupling), term.first_block, work)


def blocks_of_p(
    inverse: sparse.csr_array,
    term: Term,
    transpose: sparse.csr_array,
    coupling: sparse.csr_array | None,
) -> Array:
    """The entries of W - WEZE'W in the term's blocks. With a coupling Q, of -WQEZE'W."""
    precision, work = term.precision, np.zeros(inverse.shape[0])
    blocks = np.zeros(precision.nnz)
    if coupling is None:
        given = _rows(inverse), _rows(transpose), _rows(term.design)
        _read_blocks(*given, (precision.indptr, precision.indices, blocks), work)
    else:
        _read_coupled(_rows(inverse), term.design.indices, _rows(coupling), blocks, work)
    _weigh_blocks(precision.indptr, precision.data, blocks, np.empty(term.widest**2))
    return precision.data * (coupling is None) - blocks


@bare_kernel
def _add_blocks(matrix: _Rows, transpose: _Rows, design: _Rows, blocks: _Rows, work: Array) -> None:
    for i in range(len(work)):
        if transpose[0][i] == transpose[0][i + 1]:
            continue
        for own in range(np.uint64(transpose[0][i]), np.uint64(transpose[0][i + 1])):
            row = np.uint64(transpose[1][own])
            for at in range(np.uint64(blocks[0][row]), np.uint64(blocks[0][row + np.uint64(1)])):
                other, weight = np.uint64(blocks[1][at]), transpose[2][own] * blocks[2][at]
                end = design[0][other + np.uint64(1)]
                for k in range(np.uint64(design[0][other]), np.uint64(end)):
                    work[np.uint64(design[1][k])] += weight * design[2][k]
        for at in range(np.uint64(matrix[0][i]), np.uint64(matrix[0][i + 1])):
            column = np.uint64(matrix[1][at])
            matrix[2][at] += work[column]
            work[column] = 0.0


@bare_kernel
def _read_blocks(z: _Rows, transpose: _Rows, design: _Rows, blocks: _Rows, work: Array) -> None:
    for i in range(len(work)):
        if transpose[0][i] == transpose[0][i + 1]:
            continue
        for at in range(np.uint64(z[0][i]), np.uint64(z[0][i + 1])):
            work[np.uint64(z[1][at])] = z[2][at]
        for own in range(np.uint64(transpose[0][i]), np.uint64(transpose[0][i + 1])):
            row = np.uint64(transpose[1][own])
            for at in range(np.uint64(blocks[0][row]), np.uint64(blocks[0][row + np.uint64(1)])):
                other, total = np.uint64(blocks[1][at]), 0.0
                end = design[0][other + np.uint64(1)]
                for k in range(np.uint64(design[0][other]), np.uint64(end)):
                    total += work[np.uint64(design[1][k])] * design[2][k]
                blocks[2][at] += transpose[2][own] * total


@bare_kernel
def _add_coupled(matrix: _Rows, equations: Array, q: _Rows, block: Array, work: Array) -> None:
    w = len(block)
    for row, i in enumerate(equations):
        for at in range(q[0][row // w], q[0][row // w + 1]):
            for k in range(w):
                work[equations[q[1][at] * w + k]] = q[2][at] * block[row % w, k]
        for at in range(matrix[0][i], matrix[0][i + 1]):
            matrix[2][at] += work[matrix[1][at]]
            work[matrix[1][at]] = 0.0


@bare_kernel
def _read_coupled(z: _Rows, equations: Array, q: _Rows, blocks: Array, work: Array) -> None:
    w = len(equations) // (len(q[0]) - 1)
    for row, i in enumerate(equations):
        for at in range(z[0][i], z[0][i + 1]):
            work[z[1][at]] = z[2][at]
        for k in range(w):
            total = 0.0
            for at in range(q[0][row // w], q[0][row // w + 1]):
                total += q[2][at] * work[equations[q[1][at] * w + k]]
            blocks[row * w + k] = total


@bare_kernel
def _weigh_blocks(start: Array, precision: Array, blocks: Array, work: Array) -> None:
    """Q <- WQW, block by block."""
    top = 0
    while top < len(start) - 1:
        first, w = start[top], start[top + 1] - start[top]
        for i in range(w):
            for j in range(w):
                total = 0.0
                for k in range(w):
                    total += blocks[first + i * w + k] * precision[first + j * w + k]
                work[j * w + i] = total
        for i in range(w):
            for j in range(w):
                total = 0.0
                for k in range(w):
                    total += precision[first + i * w + k] * work[j * w + k]
                blocks[first + i * w + j] = total
        top += w
