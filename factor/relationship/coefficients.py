"""Inbreeding, Mendelian sampling variances, and the inverse of A that they give."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from factor.relationship.carrying import cheaper_table, count_visits
from factor.relationship.gene_flow import parent_matrix
from factor.relationship.metafounders import checked_gamma, root_of, through_metafounders
from factor.relationship.parents import append_ancestors, checked_parents, generations
from factor.vectors import REGISTER_BYTES, load, store, zero_register
from ordering.kernel import Array, bare_kernel
from ordering.progress import advance
from ordering.threads import in_threads, thread_count

_LANES = 16  # sires that share one walk through the ancestors
_AT_ONCE = REGISTER_BYTES // 8  # lanes
_WORTH_THREADS = 2000  # offspring of a generation of sires, on average
_VISITS_AT_ONCE = 2**22  # to ancestors, before a return to Python
_COST_OF_A_VISIT = 35  # in entries of a `ParentTable`
_LEAST_VARIANCE = 1e-12


def inbreeding(sire: ArrayLike, dam: ArrayLike, gamma: ArrayLike | None = None) -> Array:
    """Compute every animal's inbreeding coefficient, F.

    F is half the relationship of the parents. One product with A, on the ancestors of a sire and of
    his mates alone, gives it for all his offspring (Colleau 2002). Sires of one generation do not
    depend on one another, so they go through the product together. Where the pedigree is so deep
    that it costs less, the relationships among the parents that are still in use are instead
    carried from each generation to the next, in a table of at most 4.3 GB. Both ways are exact.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    gamma : array_like, optional
        The relationships of the *metafounders*, which are then the first animals, one for each of
        its rows. They have no parents, and each may be both a sire and a dam.

    Returns
    -------
    numpy.ndarray
        Each animal's F, in the order of the pedigree. That of a metafounder is its gamma less 1.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or `gamma` holds no relationships.

    Examples
    --------
    >>> inbreeding([-1, -1, 0, 0], [-1, -1, 1, 2]).tolist()
    [0.0, 0.0, 0.0, 0.25]
    >>> inbreeding([-1, 0, 0, 1], [-1, 0, 0, 2], gamma=[[0.5]]).round(9).tolist()
    [-0.5, 0.25, 0.25, 0.25]
    """
    sire, dam = checked_parents(sire, dam)
    gamma = checked_gamma(gamma, sire, dam)
    if not (n := len(gamma)):
        return _within_pedigree(sire, dam, None)
    own, between = through_metafounders(sire, dam, root_of(gamma))
    own = np.append(own, 0.0)  # the last entry serves the unknown parent
    of_metafounder = np.where(np.arange(len(own)) < n, own, 0)
    base = _Base(
        between[n:] / 2,
        (of_metafounder[sire[n:]] + of_metafounder[dam[n:]]) / 4,
        (own[sire[n:]] + own[dam[n:]]) / 4,
    )
    of_animals = _within_pedigree(np.maximum(sire[n:] - n, -1), np.maximum(dam[n:] - n, -1), base)
    return np.append(gamma.diagonal() - 1, of_animals)


class _Base(NamedTuple):
    """What metafounders do to each animal, in a pedigree that has them as unknown parents."""

    inbreeding: Array  # F, if its parents had no other ancestors in common
    lost: Array  # of its Mendelian variance, as its parents are inbred metafounders
    of_parents: Array  # a quarter of the sum of their own entries in Q gamma Q'


def _within_pedigree(sire: Array, dam: Array, base: _Base | None) -> Array:
    generation = generations(sire, dam)
    offspring = np.flatnonzero(may_be_inbred(sire, dam))
    fathers = sire[offspring]
    offspring = offspring[np.argsort(generation[fathers] * len(sire) + fathers)]
    starts = np.empty(len(offspring) + 1, dtype=np.int64)
    starts = starts[: _find_batches(sire, generation, offspring, starts) + 1]
    cost = _COST_OF_A_VISIT * count_visits(sire, dam, offspring, starts)
    if table := cheaper_table(sire, dam, offspring, cost):
        if base is None:
            return table.between_parents(lambda _, between: 1 + between / 2) / 2
        between = table.between_parents(lambda own, each: 1 + each / 2 - base.of_parents[own])
        return between / 2 + base.inbreeding
    return _by_walks(sire, dam, generation, offspring, starts[:-1], base)


def _by_walks(
    sire: Array, dam: Array, generation: Array, offspring: Array, starts: Array, base: _Base | None
) -> Array:
    """F, where only the `offspring` may have related parents. Their batches begin at `starts`."""
    n = len(sire)
    coefficient = np.zeros(n + 1)
    coefficient[n] = -1.0  # serves the unknown parent
    lost = np.empty(0)
    if base is not None:
        coefficient[:n], lost = base.inbreeding, base.lost
    parents = sire.astype(np.int32), dam.astype(np.int32)  # half the memory to wander through
    cohort_of_batch = generation[sire[offspring[starts]]]
    cohorts = starts[1:][cohort_of_batch[1:] != cohort_of_batch[:-1]]
    threads = thread_count() if len(offspring) > _WORTH_THREADS * (len(cohorts) + 1) else 1
    # Only as many rows of the columns are touched as a batch has ancestors.
    scratch = [(np.full((3, n), -1, np.int32), np.empty((n + 1) * _LANES)) for _ in range(threads)]

    def run(task: tuple[Array, tuple[Array, Array]]) -> Array:
        """Return the offspring that are left."""
        some, ((place, found, path), columns) = task
        walk = coefficient, lost, place, found, path, columns
        return some[_by_sires(*parents, generation, some, *walk, _VISITS_AT_ONCE) :]

    done = 0
    for cohort in np.split(offspring, cohorts) if threads > 1 else [offspring]:
        shares, done = np.array_split(cohort, threads), done + len(cohort)
        while any(map(len, shares)):
            shares = in_threads(run, zip(shares, scratch, strict=True))
            advance((done - sum(map(len, shares))) / len(offspring))
    return coefficient[:n]


def may_be_inbred(sire: Array, dam: Array) -> Array:
    """Not so if a parent is unknown, or is a founder without other offspring."""
    links, result = np.zeros(len(sire) + 1, dtype=np.int32), np.empty(len(sire), dtype=bool)
    _mark_related(sire, dam, links, result)
    return result


@bare_kernel
def _mark_related(sire: Array, dam: Array, links: Array, result: Array) -> None:
    """`links` counts an animal's offspring and known parents. Its last entry serves the unknown."""
    for animal in range(len(sire)):
        links[animal] += (sire[animal] >= 0) + (dam[animal] >= 0)
        links[sire[animal]] += 1
        links[dam[animal]] += 1
    links[-1] = 0
    for animal in range(len(sire)):
        result[animal] = min(links[sire[animal]], links[dam[animal]]) > 1


def mendelian_variances(sire: Array, dam: Array, coefficient: Array) -> Array:
    """D of A = TDT', from the inbreeding coefficients."""
    with_unknown = np.append(coefficient, -1.0)  # F = -1 makes one formula serve unknown parents
    return 0.5 - 0.25 * (with_unknown[sire] + with_unknown[dam])


def without_variance(variance: Array) -> Array:
    """The animals whose parents are so inbred that they pass on no Mendelian sampling."""
    return np.flatnonzero(~(variance >= _LEAST_VARIANCE))


def a_inverse(sire: ArrayLike, dam: ArrayLike, gamma: ArrayLike | None = None) -> sparse.csr_array:
    """Build the inverse of the numerator relationship matrix A, with inbreeding.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    gamma : array_like, optional
        The relationships of the *metafounders*, which are then the first animals, one for each of
        its rows. They have no parents, and each may be both a sire and a dam.

    Returns
    -------
    scipy.sparse.csr_array
        The sparse inverse, (I - P)' D^-1 (I - P). An animal's row of P has 1/2 for each known
        parent, and the diagonal D holds the variances of Mendelian sampling.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or `gamma` holds no relationships.
    numpy.linalg.LinAlgError
        If some parents are completely inbred or `gamma` is singular, so that there is no inverse.

    Examples
    --------
    >>> a_inverse([-1, -1, 0], [-1, -1, 1]).toarray().tolist()
    [[1.5, 0.5, -1.0], [0.5, 1.5, -1.0], [-1.0, -1.0, 2.0]]
    """
    sire, dam = checked_parents(sire, dam)
    gamma = checked_gamma(gamma, sire, dam)
    variance = mendelian_variances(sire, dam, inbreeding(sire, dam, gamma))
    if not (n := len(gamma)):
        return henderson_inverse(sire, dam, variance)
    if np.linalg.eigvalsh(gamma)[0] < _LEAST_VARIANCE:
        raise np.linalg.LinAlgError("A has no inverse, as gamma is singular: merge metafounders")
    variance[:n] = np.inf  # their own precision is the inverse of gamma
    inverse = np.linalg.inv(gamma)
    among = sparse.csr_array((inverse + inverse.T) / 2)
    among.resize(len(sire), len(sire))
    return sparse.csr_array(henderson_inverse(sire, dam, variance) + among)


def henderson_inverse(sire: Array, dam: Array, variance: Array) -> sparse.csr_array:
    if without_variance(variance).size:
        raise np.linalg.LinAlgError(
            "A has no inverse, as some parents are completely inbred: trace fewer generations"
        )
    deviation = sparse.eye_array(len(sire), format="csr") - parent_matrix(sire, dam)
    return sparse.csr_array(deviation.T @ (sparse.diags_array(1 / variance) @ deviation))


@bare_kernel
def _find_batches(sire: Array, generation: Array, offspring: Array, starts: Array) -> int:
    """Count the walks of `_by_sires`, and note where each begins and where the last one ends."""
    count, lanes, current = 0, _LANES, -1
    for at in range(len(offspring)):
        father = sire[offspring[at]]
        if father != current:
            if lanes == _LANES or generation[father] != generation[current]:
                starts[count] = at
                count, lanes = count + 1, 0
            lanes, current = lanes + 1, father
    starts[count] = len(offspring)
    return count


@bare_kernel
def _by_sires(
    sire: Array,
    dam: Array,
    generation: Array,
    offspring: Array,
    coefficient: Array,
    lost: Array,
    place: Array,
    found: Array,
    path: Array,
    columns: Array,
    budget: int,
) -> int:
    """Visit about `budget` ancestors, and return how many of the `offspring` are done.

    They are sorted by sire. `columns` holds rows of `_LANES` numbers, one after another. Row
    `place[a] + 1` is animal a's, and row 0 is 0.
    """
    end = 0
    while end < len(offspring) and budget > 0:
        begin, lanes, current, count = end, 0, -1, np.int64(0)
        while end < len(offspring):
            father = sire[offspring[end]]
            if father != current:
                if lanes == _LANES or (lanes and generation[father] != generation[current]):
                    break
                lanes, current = lanes + 1, father
                count = append_ancestors(sire, dam, father, place, found, count, path)
            end += 1
        paternal = count
        for at in range(begin, end):
            count = append_ancestors(sire, dam, dam[offspring[at]], place, found, count, path)

        for at in range(0, (count + 1) * _LANES, _AT_ONCE):
            store(columns, at, zero_register(columns))
        lane, current = -1, -1
        for at in range(begin, end):
            if sire[offspring[at]] != current:
                lane, current = lane + 1, sire[offspring[at]]
                columns[(place[current] + 1) * _LANES + lane] = 1.0

        for row in range(paternal, 0, -1):  # D T' e
            father, mother = sire[found[row - 1]], dam[found[row - 1]]
            variance = 0.5 - 0.25 * (coefficient[father] + coefficient[mother])
            if len(lost):
                variance -= lost[found[row - 1]]
            for k in range(0, _LANES, _AT_ONCE):
                genes = load(columns, row * _LANES + k)
                for parent in (father, mother):
                    if parent >= 0:
                        above = (place[parent] + 1) * _LANES + k
                        store(columns, above, load(columns, above) + 0.5 * genes)
                store(columns, row * _LANES + k, variance * genes)
        for row in range(1, count + 1):  # T D T' e
            father, mother = sire[found[row - 1]], dam[found[row - 1]]
            left = (place[father] + 1) * _LANES if father >= 0 else 0
            right = (place[mother] + 1) * _LANES if mother >= 0 else 0
            for k in range(0, _LANES, _AT_ONCE):
                inherited = 0.5 * (load(columns, left + k) + load(columns, right + k))
                store(columns, row * _LANES + k, load(columns, row * _LANES + k) + inherited)

        lane, current = -1, -1
        for at in range(begin, end):
            animal = offspring[at]
            if sire[animal] != current:
                lane, current = lane + 1, sire[animal]
            coefficient[animal] += 0.5 * columns[(place[dam[animal]] + 1) * _LANES + lane]
        for at in range(count):
            place[found[at]] = -1
        budget -= int(count)
    return end
