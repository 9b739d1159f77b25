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


def animal_model(seed, n, traits, sires, herds, shuffled):
    """Herds, and animals of a few sires. A parent may be unknown, or be sire and dam at once."""
    rng = np.random.default_rng(seed)
    deviations, records = np.eye(n, n + herds), np.eye(n, n + herds)
    for i in range(1, n):
        for parent in rng.integers(0, [min(i, sires), min(i, 1 + n // 3)]):
            deviations[i, parent] -= 0.5 * (rng.random() < 0.9)
    records[np.arange(n), n + rng.integers(0, herds, n)] = rng.random(n) < 0.8
    single = 2 * deviations.T @ deviations + records.T @ records + 0.1 * np.eye(n + herds)
    matrix = np.kron(single, np.eye(traits) + 0.3)
    order = rng.permutation(len(matrix)) if shuffled else np.arange(len(matrix))
    return sparse.csr_array(matrix[np.ix_(order, order)])


def animal_models():
    sizes = st.integers(1, 120), st.integers(1, 3), st.integers(1, 30), st.integers(1, 9)
    return st.builds(animal_model, st.integers(0, 999), *sizes, st.booleans())
