"""The nearest positive definite correlations, in weighted least squares."""

import numpy as np

from ordering.kernel import Array

FLOOR = 1e-4  # of the eigenvalues
_MOST_ROUNDS, _SETTLED = 20_000, 1e-11


def bend(correlations: Array, weights: Array) -> Array:
    """Minimise the sum of weights x squared changes, by alternating directions.

    One step fits the entries, with ones on the diagonal, and the other lifts the eigenvalues. The
    sum of their past disagreements pulls the two together.
    """
    off_diagonal = ~np.eye(len(correlations), dtype=bool)
    weights = weights / np.exp(np.log(weights[off_diagonal]).mean())
    definite, disagreement = correlations, np.zeros_like(correlations)
    for _ in range(_MOST_ROUNDS):
        fitted = (weights * correlations + definite - disagreement) / (weights + 1)
        np.fill_diagonal(fitted, 1)
        values, vectors = np.linalg.eigh(fitted + disagreement)
        before, definite = definite, (vectors * np.maximum(values, FLOOR)) @ vectors.T
        disagreement += fitted - definite
        if max(abs(fitted - definite).max(), abs(definite - before).max()) < _SETTLED:
            break
    # Scaling keeps the matrix definite, however far the rounds have come.
    sd = np.sqrt(np.diag(definite))
    return np.where(off_diagonal, (definite + definite.T) / 2 / np.outer(sd, sd), 1)
