"""Matrices that are given by their columns: the B of BB', and the C of an update by CC'."""

from typing import Any

import numpy as np
from scipy import sparse

from factor.scaled import is_finite, require_real


def as_columns(given: Any, name: str) -> sparse.csc_array:
    """Checked, in compressed columns that hold each row once. It may be the caller's own matrix."""
    is_ready = isinstance(given, sparse.csc_array | sparse.csc_matrix) and given.data.dtype == float
    if not (is_ready and given.has_canonical_format and len(given.data) == given.indptr[-1]):
        if not sparse.issparse(given):
            given = np.asarray(given)
        if require_real(given).ndim not in (1, 2):
            raise ValueError(f"{name} must be a vector or a matrix, not of shape {given.shape}")
        if given.ndim == 1:
            given = given.reshape((given.shape[0], 1))
        given = sparse.csc_array(given.astype(float), copy=True)
        given.sum_duplicates()
    if not is_finite(given.data):
        raise ValueError(f"{name} must hold finite real numbers")
    return given


def gram(b: sparse.csc_array) -> sparse.coo_array:
    """BB'. It stores an entry wherever two rows of B meet, even if their product is zero."""
    stored = sparse.csc_array((np.ones(b.nnz, dtype=bool), b.indices, b.indptr), b.shape)
    pattern, product = (stored @ stored.T).tocoo(), (b @ b.T).tocoo()
    if product.nnz == pattern.nnz:
        return product
    places = tuple(np.hstack([product.coords, pattern.coords]))
    return sparse.coo_array((np.append(product.data, np.zeros(pattern.nnz)), places), product.shape)
