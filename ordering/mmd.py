"""Liu's multiple minimum degree, from the SuperLU inside SciPy."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from ordering.graph import Graph, inverse_permutation
from ordering.kernel import Array


def mmd(graph: Graph) -> Array:
    """Dense rows come last. Each step beside one would scan it, which takes quadratic time."""
    dense = graph.dense_rows()
    others = np.delete(np.arange(graph.size), dense)
    if len(dense):
        graph = graph.among(others)
    return np.append(others[plain_mmd(graph)] if len(graph.neighbours) else others, dense)


def plain_mmd(graph: Graph) -> Array:
    """SciPy shows the ordering only after a factorisation, so ask for one that drops everything."""
    n = graph.size
    if len(graph.neighbours) + n >= 2**31:
        raise ValueError("SuperLU's MMD takes under 2**31 entries; use 'amd' or 'minfill'")
    negligible = np.full(len(graph.neighbours), 1e-12)
    edges = sparse.csc_array((negligible, graph.neighbours, graph.start.astype(np.int32)), (n, n))
    incomplete = spilu(
        edges + sparse.eye_array(n, format="csc"),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return inverse_permutation(incomplete.perm_c)
