"""General preconditioners. Each multiplies by M^-1."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from factor.errors import NotPositiveDefiniteError
from factor.iterative.blocks import block_pattern, invert_blocks
from factor.iterative.monitor import Operator
from factor.scaled import scaled_copy
from ordering.graph import Matrix
from ordering.kernel import Array, kernel

_LEAST_PIVOT = 1e-6  # on a diagonal near 1


def stored_rows(matrix: Any) -> sparse.csr_array:
    if isinstance(matrix, LinearOperator):
        raise ValueError("this method needs the matrix's entries, which an operator does not have")
    return sparse.csr_array(matrix, dtype=float)


def diagonal(matrix: Operator | ArrayLike) -> sparse.dia_array:
    """Make Jacobi's preconditioner, for which M is the diagonal of the matrix.

    Parameters
    ----------
    matrix : sparse matrix, array_like or LinearOperator
        A matrix, an operator that has a method "diagonal", or the diagonal itself as a vector.

    Returns
    -------
    scipy.sparse.dia_array
        The matrix M^-1. It holds the reciprocals of the diagonal, and 0 where the diagonal is 0.

    Raises
    ------
    ValueError
        If an operator has no method "diagonal".

    Examples
    --------
    >>> diagonal([[4.0, 2.0], [2.0, 5.0]]).diagonal().tolist()
    [0.25, 0.2]
    """
    given: Any = matrix if hasattr(matrix, "shape") else np.asarray(matrix)
    if len(given.shape) == 2 and not hasattr(given, "diagonal"):
        raise ValueError("this operator has no diagonal(): give the diagonal as a vector")
    entries = np.asarray(given.diagonal() if len(given.shape) == 2 else given, dtype=float)
    inverse = np.divide(1, entries, out=np.zeros(entries.shape), where=entries != 0)
    return sparse.diags_array(inverse.ravel())


def block_diagonal(matrix: Matrix, blocks: int | ArrayLike) -> sparse.csr_array:
    """Make a preconditioner for which M is small blocks on the diagonal of the matrix.

    Parameters
    ----------
    matrix : sparse matrix or array_like
        The symmetric matrix.
    blocks : int or array_like
        The number of consecutive equations in every block, such as the number of traits. Or give a
        label for each equation, and the equations with the same label form a block.

    Returns
    -------
    scipy.sparse.csr_array
        The matrix M^-1, which holds the inverse of each block.

    Raises
    ------
    ValueError
        If the blocks do not fit the matrix, or it is an operator.

    Examples
    --------
    >>> block_diagonal([[4.0, 2.0], [2.0, 3.0]], 2).toarray().tolist()
    [[0.375, -0.25], [-0.25, 0.5]]
    """
    rows = stored_rows(matrix)
    n = rows.shape[0]
    if np.ndim(blocks) == 0 and np.asarray(blocks) >= 1:
        blocks = np.arange(n) // np.asarray(blocks)
    if np.shape(blocks) != (n,):
        raise ValueError(f"need a positive width, or a label for each of the {n} equations")
    order = np.argsort(blocks, kind="stable")
    inverse = block_pattern(np.unique(blocks, return_counts=True)[1])
    row, column = (order[index] for index in inverse.tocoo().coords)
    inverse.data[:] = rows[row, column]
    return sparse.csr_array((invert_blocks(inverse).data, (row, column)), shape=(n, n))


def incomplete_cholesky(matrix: Matrix) -> LinearOperator:
    """Make a preconditioner from an incomplete Cholesky factor of the matrix.

    M is LL', where the triangular L has entries only where the matrix has them. The equations keep
    their order. If there is no such factor, the diagonal is raised until there is one.

    Parameters
    ----------
    matrix : sparse matrix or array_like
        The symmetric matrix. For an animal model, put offspring before their parents.

    Returns
    -------
    LinearOperator
        It multiplies by M^-1.

    Raises
    ------
    NotPositiveDefiniteError
        If no such factor is found.
    ValueError
        If the matrix is not square, symmetric and finite, or is an operator.

    Examples
    --------
    >>> (incomplete_cholesky([[4.0, 2.0], [2.0, 3.0]]) @ np.array([8, 8])).round(9).tolist()
    [1.0, 2.0]
    """
    _, copy = scaled_copy(stored_rows(matrix))
    scaled, scale = copy.matrix, copy.scale
    n, lower = len(scale), sparse.tril(scaled, -1, format="csr")
    lower.sort_indices()
    pivots = scaled.diagonal()
    pivots[pivots == 0] = 1
    for shift in [0, *2.0 ** np.arange(-10, 20)]:
        factor = lower.indptr, lower.indices, lower.data.copy(), (1 + shift) * pivots
        if (failed := _factorise(*factor, np.zeros(n))) < 0:
            break
    else:
        raise NotPositiveDefiniteError(failed)
    return LinearOperator((n, n), lambda r: scale * _solve(*factor, scale * r.ravel()), dtype=float)


@kernel
def _factorise(start: Array, columns: Array, values: Array, pivots: Array, row: Array) -> int:
    """L below its diagonal in `values`, and its diagonal in `pivots`; or the row that fails."""
    for i in range(len(pivots)):
        for at in range(start[i], start[i + 1]):
            j = columns[at]
            for other in range(start[j], start[j + 1]):
                values[at] -= row[columns[other]] * values[other]
            row[j] = values[at] = values[at] / pivots[j]
            pivots[i] -= row[j] ** 2
        if not pivots[i] > _LEAST_PIVOT:
            return i
        pivots[i] = np.sqrt(pivots[i])
        for at in range(start[i], start[i + 1]):
            row[columns[at]] = 0.0
    return -1


@kernel
def _solve(start: Array, columns: Array, values: Array, pivots: Array, x: Array) -> Array:
    for i in range(len(x)):
        for at in range(start[i], start[i + 1]):
            x[i] -= values[at] * x[columns[at]]
        x[i] /= pivots[i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= pivots[i]
        for at in range(start[i], start[i + 1]):
            x[columns[at]] -= values[at] * x[i]
    return x
