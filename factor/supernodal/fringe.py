"""The fringe, column by column. Each finished column updates all later ones at once.

Its columns are so short that finding where a product goes would cost more than the product. So
those places are stored.
"""

import numpy as np

from factor.supernodal.pivots import Pivots, is_coupled, judge
from factor.supernodal.probes import COUNT
from factor.supernodal.symbolic import Panels
from factor.vectors import load, store
from ordering.kernel import Array, bare_kernel


@bare_kernel
def factor_fringe(panels: Panels, of_product: Array, values: Array, pivots: Pivots) -> int:
    """Return the first column that has no acceptable pivot, or -1."""
    probes, product, one = pivots.probes, np.uint64(0), np.uint64(1)
    for column in range(panels.n_fringe):
        top, end = np.uint64(panels.value_start[column]), np.uint64(panels.value_start[column + 1])
        root = judge(pivots, column, values[top], load(probes, COUNT * column))
        if not root > 0:
            return column
        inverse, reciprocal, probe = 1 / values[top], 1 / root, load(probes, COUNT * column)
        values[top] = root
        if pivots.zero[column] > 0:
            for i in range(top + one, end):
                if is_coupled(pivots, column, values[i]):
                    return column
            inverse = reciprocal = 0.0
        for i in range(top + one, end):
            given, at = np.float64(values[i]), COUNT * panels.rows[i]
            entry: float = given * reciprocal
            values[i] = entry = 0.0 if abs(entry) <= pivots.negligible else entry
            store(probes, at, load(probes, at) - probe * entry)
            for j in range(top + one, i):
                values[of_product[product]] -= entry * values[j]
                product += one
            values[of_product[product]] -= given * given * inverse  # a pivot need not wait for root
            product += one
    return -1
