"""A sparse symmetric system -> its factor, its solution, and parts of its inverse."""

from factor.direct import Factor, cholesky
from factor.errors import InconsistentWarning, NotPositiveDefiniteError, TooLargeError

__all__ = ["Factor", "InconsistentWarning", "NotPositiveDefiniteError", "TooLargeError", "cholesky"]
