"""Changing a system by no more than rounding does, to see what that alone does to the rounds."""

import numpy as np

from ordering.kernel import Array

PERTURBATIONS = 6


def perturbed(rhs: Array, number: int) -> Array:
    """Each entry moves by a few units in its last place. Number 0 leaves it as it is."""
    noise = np.random.default_rng(number).uniform(-4, 4, len(rhs)) * np.finfo(float).eps
    return rhs * (1 + noise * bool(number))
