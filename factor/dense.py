"""Dense symmetric matrices, worked on in place.

With several threads, OpenBLAS's syrk and Cholesky crash from an order of about 16,000, depending on
the processor. So large matrices go strip by strip through its general product, which is as fast.
"""

import numpy as np
from scipy.linalg import blas, cholesky, eigh, lapack, solve_triangular

from ordering.kernel import Array

_SAFE_ORDER = 12_288
_STRIP, _WIDE_STRIP = 256, 1024
_MOST_WORK = 2**31 - 1  # doubles of work space, which SciPy's LAPACK counts in 32 bits


def invert_in_place(definite: Array) -> Array:
    """Raises `LinAlgError` if the matrix is not positive definite."""
    by_rows = _by_rows(definite)
    if len(definite) > _SAFE_ORDER:
        _sweep(by_rows)
    elif definite.size:  # LAPACK's upper triangle is our lower one
        lapack.dpotri(cholesky(by_rows.T, overwrite_a=True, check_finite=False), overwrite_c=True)
    mirror_lower(by_rows)
    return definite


def lower_root(definite: Array) -> Array:
    """L of LL', in the place of the matrix. Raises `LinAlgError` if there is none."""
    lower = _by_rows(definite)
    step = _WIDE_STRIP if len(lower) > _SAFE_ORDER else max(len(lower), 1)
    for top in range(0, len(lower), step):
        own, below = slice(top, top + step), slice(top + step, None)
        lower[own, own] = cholesky(lower[own, own].T, overwrite_a=True, check_finite=False).T
        if top + step < len(lower):
            rows = solve_triangular(lower[own, own], lower[below, own].T, lower=True)
            add_squares(lower[below, below], -1.0, rows)
            lower[below, own], lower[own, below] = rows.T, 0
    return lower


def eigenpairs(symmetric: Array) -> tuple[Array, Array]:
    """The eigenvalues, ascending, and their vectors as columns. It may overwrite the matrix."""
    if _can_divide(len(symmetric)):
        values, vectors = eigh(symmetric, overwrite_a=True, driver="evd")
    else:  # a matrix that lies by columns is not copied
        values, vectors = eigh(_by_rows(symmetric).T, overwrite_a=True, driver="evr")
    return values, vectors


def bytes_for_eigenpairs(n: int) -> int:
    """With the matrix itself.

    The driver evd adds a copy and two squares of work space. The driver evr adds the vectors, and
    a byte an entry covers its work space.
    """
    return (32 if _can_divide(n) else 17) * n**2


def _can_divide(n: int) -> bool:
    """Whether the work space of divide and conquer, the quicker method, can be counted."""
    return 1 + 6 * n + 2 * n**2 <= _MOST_WORK


def add_squares(symmetric: Array, scale: float, rows: Array) -> None:
    """symmetric += scale rows' rows, in the lower triangle."""
    if len(symmetric) <= _SAFE_ORDER and symmetric.flags.c_contiguous:
        blas.dsyrk(scale, rows.T, beta=1.0, c=symmetric.T, overwrite_c=True)
        return
    for top in range(0, len(symmetric), _WIDE_STRIP):
        end = top + _WIDE_STRIP
        symmetric[top:end, :end] += (scale * rows[:, top:end].T) @ rows[:, :end]


def mirror_lower(square: Array) -> Array:
    for top in range(0, len(square), _STRIP):
        strip, below = slice(top, top + _STRIP), slice(top + _STRIP, None)
        block = square[strip, strip]
        block[:] = np.tril(block) + np.tril(block, -1).T
        square[strip, below] = square[below, strip].T
    return square


def _by_rows(symmetric: Array) -> Array:
    if not (symmetric.flags.forc and symmetric.dtype == np.float64):
        raise ValueError("need a contiguous matrix of doubles")
    return symmetric if symmetric.flags.c_contiguous else symmetric.T


def _sweep(lower: Array) -> None:
    """Gauss-Jordan on the lower triangle, a block at a time. All sweeps leave minus the inverse."""
    for top in range(0, len(lower), _WIDE_STRIP):
        own = slice(top, top + _WIDE_STRIP)
        rows = np.hstack([lower[own, :top], lower[top:, own].T])
        root = cholesky(lower[own, own], lower=True, check_finite=False)
        inverse_root = solve_triangular(root, np.eye(len(root)), lower=True)
        rows = inverse_root @ rows
        add_squares(lower, -1.0, rows)
        rows = inverse_root.T @ rows
        lower[own, :top], lower[top:, own] = rows[:, :top], rows[:, top:].T
        lower[own, own] = -inverse_root.T @ inverse_root
    np.negative(lower, out=lower)
