import numpy as np


def tabular(sire, dam, gamma=()):
    """A, by the tabular method. The first animals are metafounders, if there is a `gamma`."""
    n = len(sire)
    a = np.zeros((n + 1, n + 1))  # the last row and column serve the unknown parent
    a[: len(gamma), : len(gamma)] = gamma
    for i in range(len(gamma), n):
        a[i, :i] = a[:i, i] = (a[sire[i], :i] + a[dam[i], :i]) / 2
        a[i, i] = 1 + a[sire[i], dam[i]] / 2
    return a[:n, :n]


def dominance(sire, dam):
    """D, animal by animal, from the relationships of their parents."""
    a = np.pad(tabular(sire, dam), (0, 1))
    d = (a[sire][:, sire] * a[dam][:, dam] + a[sire][:, dam] * a[dam][:, sire]) / 4
    np.fill_diagonal(d, 1)
    return d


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


def gene_flow(sire, dam):
    """T: the share of each animal's genes, by row, that comes from each ancestor."""
    n = len(sire)
    parents = np.zeros((n, n + 1))  # the last column serves the unknown parent
    for each in (sire, dam):
        parents[np.arange(n), each] += 0.5
    return np.linalg.inv(np.eye(n) - parents[:, :n])


def closed_population(rng, generations, size, overlap=1, sire_life=1, mgs=False):
    """Parents come from the last few generations. With `mgs`, each bull has a dam of his own."""
    generation = np.arange(generations * size) // size

    def draw(sex, back):
        source = generation - rng.integers(1, back + 1, len(generation))
        drawn = source * size + 2 * rng.integers(0, size // 2, len(generation)) + sex
        return np.where(source >= 0, drawn, -1)

    if not mgs:
        return draw(0, sire_life), draw(1, overlap)
    bulls = np.column_stack([draw(0, sire_life + overlap), draw(0, sire_life)]).ravel()
    nodes = np.arange(len(bulls))
    return np.where(bulls < 0, -1, 2 * bulls + 1), np.where(nodes % 2, nodes - 1, -1)
