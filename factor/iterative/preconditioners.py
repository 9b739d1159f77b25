"""General preconditioners. Each multiplies by M^-1."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from factor.errors import NotPositiveDefiniteError
from factor.iterative.blocks import block_pattern, invert_blocks
from factor.scaled import canonical, scale_in_place
from ordering.kernel import Array, kernel

_LEAST_PIVOT = 1e-6  # on a diagonal near 1


def stored_rows(matrix: Any) -> sparse.csr_array:
    if isinstance(matrix, LinearOperator):
        raise ValueError("this method needs the matrix's entries, which an operator does not have")
    return sparse.csr_array(matrix, dtype=float)


def diagonal(matrix: Any) -> sparse.dia_array:
    """Jacobi's, from a matrix, an operator with `diagonal()`, or the diagonal itself."""
    if not hasattr(matrix, "shape"):
        matrix = np.asarray(matrix)
    if len(matrix.shape) == 2 and not hasattr(matrix, "diagonal"):
        raise ValueError("this operator has no diagonal(): give the diagonal as a vector")
    entries = np.asarray(matrix.diagonal() if len(matrix.shape) == 2 else matrix, dtype=float)
    inverse = np.divide(1, entries, out=np.zeros(entries.shape), where=entries != 0)
    return sparse.diags_array(inverse.ravel())


def block_diagonal(matrix: Any, blocks: int | ArrayLike) -> sparse.csr_array:
    """The inverses of small diagonal blocks: of one width, or with a label for each equation."""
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


def incomplete_cholesky(matrix: Any) -> LinearOperator:
    """The Cholesky factor without fill, in the matrix's own order.

    Where it does not exist, the diagonal is raised until it does. For an animal model, put
    offspring before their parents.
    """
    scaled, scale = scale_in_place(canonical(stored_rows(matrix)))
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
