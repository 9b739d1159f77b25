"""The numerator relationship matrix A = TDT', on integer parent arrays.

`sire` and `dam` hold positions: parents come before their offspring, and -1 is unknown.
"""

from factor.relationship.coefficients import a_inverse, inbreeding

__all__ = ["a_inverse", "inbreeding"]
