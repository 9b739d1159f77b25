"""Order the equations of a sparse symmetric matrix, so that it is cheap to factor.

Cholesky's method writes a matrix as LL', where the *factor* L is lower triangular. L has non-zeros
wherever the matrix has them, and further ones that are called *fill*. How much fill there is
depends on the order of the equations, and on the matrix's *pattern*, which is the set of positions
where it stores an entry. The values play no part, so `order` can choose an order, and count what
the factor will cost, before any arithmetic is done. The page docs/library.md explains each of the
`METHODS`.
"""

from ordering.plan import METHODS, Plan, order

__all__ = ["METHODS", "Plan", "order"]
