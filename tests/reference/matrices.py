"""Awkward symmetric matrices."""

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

SHAPES = ("random", "hubs", "blocks", "chain", "diagonal", "dense")


def incidence(seed, n, shape):
    """A sparse B, whose B'B has the given shape."""
    rng = np.random.default_rng(seed)
    b = rng.normal(size=(2 * n, n))
    rows, columns = np.indices(b.shape)
    sprinkled = rng.random(b.shape) < 2 / n
    return (
        b
        * {
            "random": sprinkled,
            "hubs": sprinkled | (columns % 37 == 3),
            "blocks": (rng.random(b.shape) < 0.4) & (rows // 14 == columns // 7),
            "chain": abs(rows // 2 - columns + 0.5) < 1,
            "diagonal": rows == columns,
            "dense": True,
        }[shape]
    )


def definite(seed, n, shape):
    """Well conditioned once scaled, with diagonals twelve decades apart."""
    b = incidence(seed, n, shape)
    scale = 10 ** np.random.default_rng(seed).uniform(-3, 3, n)
    return sparse.csr_array((b.T @ b + np.eye(n)) * np.outer(scale, scale))


def singular(seed, n, shape):
    """Some columns of B are sums of two others, or zero."""
    rng = np.random.default_rng(seed)
    b = np.vstack([incidence(seed, n, shape), np.eye(n)])
    extra = (b[:, rng.integers(0, n, 4)] + b[:, rng.integers(0, n, 4)]) * [1, 2, -1, 0]
    b = np.hstack([b, extra])[:, rng.permutation(n + 4)]
    return sparse.csr_array(b.T @ b)


def of(kind):
    return st.builds(kind, st.integers(0, 10**6), st.integers(1, 160), st.sampled_from(SHAPES))
