"""Colleau's (2002) product Ax = T(D(T'x)): two passes through the pedigree, and no matrix."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from factor.memory import require_memory
from factor.relationship.coefficients import inbreeding, mendelian_variances
from factor.relationship.extraction import extract
from factor.relationship.gene_flow import flow_down, flow_up
from factor.relationship.metafounders import checked_gamma
from factor.relationship.parents import checked_parents, checked_positions
from ordering.kernel import Array
from ordering.threads import in_threads

_COLUMNS_AT_ONCE = 32


class RelationshipBlock(LinearOperator):
    """A[rows][:, columns], on the ancestors of those animals alone.

    `variance` has the animals' Mendelian variances, where they are known already. Any `gamma` is
    then taken as it is, on their scale.
    """

    def __init__(
        self,
        sire: ArrayLike,
        dam: ArrayLike,
        rows: Array,
        columns: Array,
        variance: Array | None = None,
        gamma: ArrayLike | None = None,
    ) -> None:
        super().__init__(np.float64, (len(rows), len(columns)))
        if variance is None or gamma is None:
            self._gamma = checked_gamma(gamma, *checked_parents(sire, dam))
        else:
            self._gamma = np.asarray(gamma)
        wanted = np.union1d(np.append(rows, np.arange(len(self._gamma))), columns)
        self._sire, self._dam, _, kept = extract(sire, dam, wanted)
        self._rows, self._columns = np.searchsorted(kept, rows), np.searchsorted(kept, columns)
        if variance is None:
            coefficient = inbreeding(self._sire, self._dam, self._gamma)
            self._variance = mendelian_variances(self._sire, self._dam, coefficient)
        else:
            self._variance = variance[kept]

    def _matmat(self, x: Array) -> Array:
        return self._product(self._rows, self._columns, x)

    def _rmatmat(self, x: Array) -> Array:
        return self._product(self._columns, self._rows, x)

    def toarray(self) -> Array:
        """By rows, which are the transpose's columns and lie together in memory."""
        dense = np.empty(self.shape)

        def fill(first: int) -> None:
            rows = self._rows[first : first + _COLUMNS_AT_ONCE]
            dense[first : first + len(rows)] = self._product(
                self._columns, rows, np.eye(len(rows))
            ).T

        in_threads(fill, range(0, len(dense), _COLUMNS_AT_ONCE))
        return dense

    def _product(self, rows: Array, columns: Array, x: Array) -> Array:
        product = np.empty((len(rows), x.shape[1]))
        for first in range(0, x.shape[1], _COLUMNS_AT_ONCE):
            some = np.asarray(x[:, first : first + _COLUMNS_AT_ONCE])
            spread = np.zeros((len(self._sire), some.shape[1]))
            spread[columns] = some
            flow_up(self._sire, self._dam, spread)
            of_metafounders = self._gamma @ spread[: len(self._gamma)]
            spread *= self._variance[:, None]
            spread[: len(self._gamma)] = of_metafounders
            flow_down(self._sire, self._dam, spread)
            product[:, first : first + _COLUMNS_AT_ONCE] = spread[rows]
        return product


def a_operator(
    sire: ArrayLike,
    dam: ArrayLike,
    rows: ArrayLike | None = None,
    columns: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
) -> LinearOperator:
    """Make an operator that multiplies by A, or by a block of it, without forming it.

    A product takes two passes through the pedigree, by the method of Colleau (2002).

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    rows, columns : array_like of int, optional
        The positions of the block's animals. The default is all.
    gamma : array_like, optional
        The relationships of the metafounders, as for `inbreeding`.

    Returns
    -------
    LinearOperator
        It multiplies a vector, or the columns of a matrix.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or a position is out of range or repeated.

    Examples
    --------
    >>> (a_operator([-1, -1, 0], [-1, -1, 1], columns=[2]) @ np.ones(1)).tolist()
    [0.5, 0.5, 1.0]
    """
    n = np.size(sire)
    rows = np.arange(n) if rows is None else checked_positions(rows, n, "rows")
    columns = np.arange(n) if columns is None else checked_positions(columns, n, "columns")
    if any(len(np.unique(each)) < len(each) for each in (rows, columns)):
        raise ValueError("an animal is repeated in rows or columns")
    return RelationshipBlock(sire, dam, rows, columns, gamma=gamma)


def a22(
    sire: ArrayLike, dam: ArrayLike, selected: ArrayLike, gamma: ArrayLike | None = None
) -> Array:
    """Compute A22, the dense relationships among the selected animals.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the selected animals, ascending.
    gamma : array_like, optional
        The relationships of the metafounders, as for `inbreeding`.

    Returns
    -------
    numpy.ndarray
        The matrix, with a row and a column for each selected animal.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or a position is out of range or order.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> a22([-1, 0, 0], [-1, -1, -1], [1, 2]).tolist()
    [[1.0, 0.25], [0.25, 1.0]]
    """
    selected = checked_positions(selected, np.size(sire), "selected", ascending=True)
    require_dense(len(selected), "A22", "a_operator multiplies by it without forming it")
    return RelationshipBlock(sire, dam, selected, selected, gamma=gamma).toarray()


def require_dense(n: int, name: str, advice: str, copies: int = 1) -> None:
    require_memory(8 * copies * n**2, f"{name} of {n:,} animals", advice)


def require_dense_inverse(n: int, copies: int = 1) -> None:
    advice = "factor.relationship.a22_inverse_operator multiplies by it without forming it"
    require_dense(n, "the dense inverse of A22", advice, copies)
