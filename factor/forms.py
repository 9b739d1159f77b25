"""Quadratic forms in a selected inverse."""

import numpy as np
from scipy import sparse

from ordering.kernel import Array, kernel


def quadratic_forms(rows: sparse.csr_array, symmetric: sparse.csr_array) -> Array:
    """b'Zb for each row b, or NaN where Z stores no entry for two of b's columns.

    Z must store its whole diagonal.
    """
    b, z, forms = rows.sorted_indices(), symmetric.sorted_indices(), np.zeros(rows.shape[0])
    _sum_pairs(b.indptr, b.indices, b.data, z.indptr, z.indices, z.data, forms)
    return forms


@kernel
def _sum_pairs(
    start: Array, index: Array, b: Array, z_start: Array, z_index: Array, z: Array, forms: Array
) -> None:
    for row in range(len(forms)):
        for i in range(start[row], start[row + 1]):
            low = z_start[index[i]]
            for j in range(start[row], i + 1):
                high = z_start[index[i] + 1] - 1
                while low < high:
                    middle = (low + high) // 2
                    if z_index[middle] < index[j]:
                        low = middle + 1
                    else:
                        high = middle
                entry = z[low] if z_index[low] == index[j] else np.nan
                forms[row] += (1 + (j < i)) * b[i] * b[j] * entry
