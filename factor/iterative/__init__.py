"""Solve Ax = b by iteration, which needs far less memory than a factor of A.

A may be a sparse matrix, an array, or an *operator*: a SciPy `LinearOperator`, which gives the
product of A with a vector and need not store A. Start with `pcg` if A is symmetric, as mixed model
equations are, and with `bicgstab` if it is not.

A *preconditioner* cuts the number of iterations. It stands for a matrix M that resembles A and is
easy to solve with. As in SciPy, you pass a matrix or an operator that multiplies by M^-1. The
functions `diagonal`, `block_diagonal` and `incomplete_cholesky` make one.

A solver stops when the measure that its `rule` names falls to the `tolerance`. Most rules measure
the *residual* r = b - Ax, and the default is the *relative residual*, norm(r) / norm(b). Rounding
can make a solver's own record of r drift, so before it claims convergence it computes r afresh, and
goes on if the rule then fails. Under each of the `RULES`, the true relative residual must also be
below the square root of the tolerance. The page docs/library.md explains each rule. An iteration is
also called a *round*.
"""

from factor.iterative.conjugate import largest_eigenvalue, pcg
from factor.iterative.criteria import PCG_RULES
from factor.iterative.monitor import RULES, ConvergenceWarning, Solution
from factor.iterative.preconditioners import block_diagonal, diagonal, incomplete_cholesky
from factor.iterative.stabilised import bicgstab
from factor.iterative.stationary import gauss_seidel, second_order_jacobi, splitting

__all__ = [
    "PCG_RULES",
    "RULES",
    "ConvergenceWarning",
    "Solution",
    "bicgstab",
    "block_diagonal",
    "diagonal",
    "gauss_seidel",
    "incomplete_cholesky",
    "largest_eigenvalue",
    "pcg",
    "second_order_jacobi",
    "splitting",
]
