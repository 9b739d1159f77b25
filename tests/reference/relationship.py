import numpy as np


def tabular(sire, dam):
    """A, by the tabular method."""
    n = len(sire)
    a = np.zeros((n + 1, n + 1))  # the last row and column serve the unknown parent
    for i in range(n):
        a[i, :i] = a[:i, i] = (a[sire[i], :i] + a[dam[i], :i]) / 2
        a[i, i] = 1 + a[sire[i], dam[i]] / 2
    return a[:n, :n]


def random_parents(rng, n, unknown=0.25, reach=12, sexes=True):
    """Parents drawn from the last few animals, which makes for heavy inbreeding."""
    male = rng.random(n) < 0.6
    parents = np.full((2, n), -1)
    for i in range(n):
        near = np.arange(max(0, i - reach), i)
        for side, among in enumerate(
            (near[male[near]], near[~male[near]]) if sexes else (near, near)
        ):
            if among.size and rng.random() > unknown:
                parents[side, i] = rng.choice(among)
    return parents[0], parents[1]
