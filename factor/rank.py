"""When a pivot counts as zero.

The pivot of column j is z'Az, for the z with z[j] = 1 that the earlier columns make smallest.
Its rounding error grows with z'z, which is huge where a dependency runs through a whole pedigree,
so no bound on the pivot alone is safe. The test is on the Rayleigh quotient z'Az / z'z instead.
For a random g of unit variance, (L^-1 g)[j]^2 estimates the quotient's inverse, for every j in
one forward solve.
"""

import numpy as np

from ordering.kernel import Array

TOLERANCE = 1e-13  # on the quotient, with the diagonal scaled to about 1
SINGLE_TOLERANCE = 1e-6  # below this, refinement from single precision would crawl


def probes(n: int, count: int = 8) -> Array:
    """Fixed random vectors, scaled so that the squares of a row sum to 1 on average."""
    reach = np.sqrt(3 / count)
    return np.random.default_rng(0).uniform(-reach, reach, (n, count))
