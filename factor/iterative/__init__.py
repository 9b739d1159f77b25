"""Iterative solvers, on any matrix or `LinearOperator`.

A preconditioner is a matrix or an operator that multiplies by M^-1, as in SciPy.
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
