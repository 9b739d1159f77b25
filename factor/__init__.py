"""Solve sparse symmetric equations Ax = b directly, by Cholesky's factorisation A = LL'.

`cholesky` orders the equations so that the triangular *factor* L stays sparse, and computes it. The
`Factor` that it returns gives solutions, the log-determinant and parts of the inverse of A, as
BLUP, the likelihood and prediction error variances need them. It also gives L itself, and can be
updated when records come or go. Here A is any symmetric positive semidefinite matrix, such as that
of the mixed model equations. It may be singular.
"""

from factor.direct import cholesky, cholesky_gram
from factor.errors import InconsistentWarning, NotPositiveDefiniteError, TooLargeError
from factor.operations import Factor

__all__ = [
    "Factor",
    "InconsistentWarning",
    "NotPositiveDefiniteError",
    "TooLargeError",
    "cholesky",
    "cholesky_gram",
]
