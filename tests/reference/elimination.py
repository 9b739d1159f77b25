import numpy as np


def column_counts(matrix, permutation):
    """Eliminate on a dense pattern, and count each column of L."""
    pattern = matrix.toarray() != 0
    pattern = (pattern | pattern.T)[np.ix_(permutation, permutation)]
    counts = []
    for j in range(len(pattern)):
        below = j + 1 + np.flatnonzero(pattern[j + 1 :, j])
        pattern[np.ix_(below, below)] = True
        counts.append(1 + len(below))
    return np.array(counts)
