"""Subsets of countries that cover every pair, and the matrix that their estimates give."""

import numpy as np

from experiments.reml.fits import pairs
from ordering.kernel import Array

_POINTS, _FIRST_LINE = 13, (0, 1, 3, 9)  # each difference modulo 13 occurs once


def covering(countries: int) -> list[list[int]]:
    """The lines of the projective plane of order 3, with the countries dealt onto its points.

    Any two points share a line. For 25 countries that gives 13 subsets of 7 or 8, and no fewer
    would do: each country needs 4 subsets to meet the other 24, and 100 places need 13 subsets.
    """
    lines = (
        [each for each in range(countries) if (each - shift) % _POINTS in _FIRST_LINE]
        for shift in range(_POINTS)
    )
    return [line for line in lines if len(line) > 1]


def as_matrix(above: Array, countries: int) -> Array:
    """The correlations whose `pairs` these are."""
    matrix = np.zeros((countries, countries))
    matrix[np.triu_indices(countries, 1)] = above
    return matrix + matrix.T + np.eye(countries)


def averaged(countries: int, estimates: list[list[float]]) -> Array:
    """Each pair's mean correlation, from the pairs of each subset of `covering`."""
    sums, counts = np.zeros((2, countries, countries))
    for subset, own in zip(covering(countries), estimates, strict=True):
        sums[np.ix_(subset, subset)] += as_matrix(np.array(own), len(subset))
        counts[np.ix_(subset, subset)] += 1
    return as_matrix(pairs(sums) / pairs(counts), countries)
