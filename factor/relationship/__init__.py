"""Compute inbreeding, the relationship matrix A and its inverses from a pedigree held in arrays.

The animals are numbered from 0, with parents before their offspring, and an animal's number is its
*position*. The arrays `sire` and `dam` hold the positions of each animal's parents, and -1 for an
unknown parent. For a pedigree with ids, use `mace.pedigree` and `mace.a22`.

A is the numerator relationship matrix. It can be written as TDT', where the lower triangular T
traces the flow of genes from ancestors to descendants, and the diagonal D holds the variances of
Mendelian sampling.

A22 is the block of A among the *selected* animals, which in single-step evaluation are the
genotyped ones. The array `selected` holds their positions in ascending order. A22 and its inverse
are dense, so for n animals each takes 8 n^2 bytes, which is 20 GB for 50,000. An *operator*, which
is a SciPy `LinearOperator`, multiplies by such a matrix without forming it: write `operator @ x`.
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
