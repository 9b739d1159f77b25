"""Where T^-1 of A22 = TDT' can be non-zero, from the pedigree alone (Faux and Gengler 2013).

Row i is the regression of selected animal i on those before it. Its *contributors* are those
that i can reach through excluded ancestors of the animals so far, stepping to a parent, an
offspring or a mate.

Call an excluded ancestor part of the *family* of the first selected animal that descends from it
through excluded animals only. Families join as rows go by, just as the columns of a Cholesky
factor do, so their elimination tree holds the whole history: an animal that touches a family
contributes to that family's row and to all rows above it in the tree.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from factor.memory import require_memory
from factor.relationship.extraction import extract
from factor.relationship.published import list_contributors
from ordering.graph import as_graph
from ordering.kernel import Array, index_type, kernel
from ordering.tree import elimination_tree


def a22_pattern_counts(sire: ArrayLike, dam: ArrayLike, selected: ArrayLike) -> Array:
    """Count the entries in each row of `a22_pattern`, without storing that pattern.

    The time is nearly proportional to the size of the pedigree.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the selected animals, ascending.

    Returns
    -------
    numpy.ndarray
        A count for each selected animal.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or a position is out of range or order.

    Examples
    --------
    >>> a22_pattern_counts([-1, 0, 0, -1], [-1, -1, -1, -1], [1, 2, 3]).tolist()
    [1, 2, 1]
    """
    return _Families(sire, dam, selected).counts


def a22_pattern(
    sire: ArrayLike, dam: ArrayLike, selected: ArrayLike, method: Literal["tree", "faux"] = "tree"
) -> sparse.csr_array:
    """Find, from the pedigree alone, where the triangular factor of A22's inverse can be non-zero.

    Like A itself, A22 can be written as TDT', with T lower triangular and D diagonal. A row of T^-1
    holds the regression of a selected animal on those before it, with the signs reversed, and many
    of its entries are zero. The *pattern* is the set of positions that can be non-zero. It
    never misses a non-zero, and may hold a position whose value cancels.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the selected animals, ascending.
    method : {"tree", "faux"}, default "tree"
        Both give the same pattern. "faux" is Faux and Gengler's algorithm as published, which
        passes lists of ancestors down the pedigree. "tree" is faster, and needs less memory.

    Returns
    -------
    scipy.sparse.csr_array
        A lower triangular matrix that is True on the pattern, its diagonal included.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or a position is out of range or order.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> a22_pattern([-1, 0, 0, -1], [-1, -1, -1, -1], [1, 2, 3]).toarray().astype(int).tolist()
    [[1, 0, 0], [1, 1, 0], [0, 0, 1]]
    """
    if method not in ("tree", "faux"):
        raise ValueError(f"unknown method '{method}': choose tree or faux")
    families = _Families(sire, dam, selected)
    n, entries = len(families.counts), int(families.counts.sum())
    index = index_type(entries)
    advice = "a22_pattern_counts gives the rows' lengths without it"
    copies = 4 if method == "faux" else 1  # its lists, and the sorting of them
    require_memory(copies * entries * (1 + np.dtype(index).itemsize), "the pattern of T^-1", advice)
    if method == "faux":
        return list_contributors(*extract(sire, dam, selected)[:3])
    start, columns = np.append(0, np.cumsum(families.counts)), np.empty(entries, dtype=index)
    touched = families.touched.indptr.astype(np.int64), families.touched.indices.astype(np.int64)
    _list_columns(*touched, families.parent, np.full(n, -1), start.copy(), columns)
    return sparse.csr_array((np.ones(entries, dtype=bool), columns, start.astype(index)), (n, n))


class _Families:
    def __init__(self, sire: ArrayLike, dam: ArrayLike, selected: ArrayLike) -> None:
        sire, dam, selected, _ = extract(sire, dam, selected)
        n, excluded = len(selected), np.ones(len(sire), dtype=bool)
        family = np.full(len(sire), n)
        excluded[selected], family[selected] = False, np.arange(n)
        _assign(sire, dam, excluded, family)

        parent, own = np.concatenate([sire, dam]), np.tile(family, 2)
        parent, own = parent[parent >= 0], own[parent >= 0]

        def links(among: Array) -> sparse.csr_array:
            ends = family[parent[among]], own[among]
            return sparse.csr_array((np.ones(among.sum(), dtype=bool), ends), (n, n))

        joined = links(excluded[parent])
        self.touched = links(~excluded[parent]) + sparse.eye_array(n, dtype=bool, format="csr")
        # With the selected animals as further rows of the factor, a family's column gains one
        # entry for each contributor.
        self.parent, alone = _tree(joined)
        nothing = sparse.csr_array((n, n), dtype=bool)
        _, with_animals = _tree(sparse.block_array([[joined, None], [self.touched, nothing]]))
        self.counts = with_animals[:n] - alone


def _tree(pattern: sparse.csr_array) -> tuple[Array, Array]:
    """Each column's parent and count, in the pattern's own order."""
    tree = elimination_tree(as_graph(pattern), np.arange(pattern.shape[0]))
    parent, counts = np.empty((2, len(tree.parent)), dtype=np.int64)
    parent[tree.permutation] = np.where(tree.parent < 0, -1, tree.permutation[tree.parent])
    counts[tree.permutation] = tree.counts
    return parent, counts


@kernel
def _assign(sire: Array, dam: Array, excluded: Array, family: Array) -> None:
    for animal in range(len(sire) - 1, -1, -1):
        for parent in (sire[animal], dam[animal]):
            if parent >= 0 and excluded[parent]:
                family[parent] = min(family[parent], family[animal])


@kernel
def _list_columns(
    start: Array, touched: Array, parent: Array, latest: Array, end: Array, columns: Array
) -> None:
    for animal in range(len(parent)):
        for at in range(start[animal], start[animal + 1]):
            row = touched[at]
            while row >= 0 and latest[row] != animal:
                latest[row], columns[end[row]] = animal, animal
                end[row] += 1
                row = parent[row]
