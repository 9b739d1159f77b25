"""Dense symmetric matrices, worked on in place."""

import numpy as np
from scipy.linalg import cholesky, lapack

from ordering.kernel import Array

_STRIP = 256


def invert_in_place(definite: Array) -> Array:
    if definite.size:  # LAPACK's lower triangle is our upper one
        root = cholesky(definite.T, lower=True, overwrite_a=True, check_finite=False)
        lapack.dpotri(root, lower=True, overwrite_c=True)
    return mirror_lower(definite.T).T


def mirror_lower(square: Array) -> Array:
    for top in range(0, len(square), _STRIP):
        strip, below = slice(top, top + _STRIP), slice(top + _STRIP, None)
        block = square[strip, strip]
        block[:] = np.tril(block) + np.tril(block, -1).T
        square[strip, below] = square[below, strip].T
    return square
