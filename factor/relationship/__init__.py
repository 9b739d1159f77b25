"""The numerator relationship matrix A = TDT', on integer parent arrays.

`sire` and `dam` hold positions: parents come before their offspring, and -1 is unknown.
`selected` holds ascending positions, and A22 is the block of A among them.
"""

from factor.relationship.coefficients import a_inverse, inbreeding
from factor.relationship.extraction import Extracted, extract
from factor.relationship.implicit import A22Inverse, a22_inverse_operator, a22_preconditioner
from factor.relationship.inverses import a22_inverse, extend_a22_inverse
from factor.relationship.pattern import a22_pattern, a22_pattern_counts
from factor.relationship.products import a22, a_operator
from factor.relationship.recursion import Recursion, a22_recursion

__all__ = [
    "A22Inverse",
    "Extracted",
    "Recursion",
    "a22",
    "a22_inverse",
    "a22_inverse_operator",
    "a22_pattern",
    "a22_pattern_counts",
    "a22_preconditioner",
    "a22_recursion",
    "a_inverse",
    "a_operator",
    "extend_a22_inverse",
    "extract",
    "inbreeding",
]
