"""The inverse of A22 as an operator: A^22 x - A^21 (A^11)^-1 A^12 x, with a sparse factor."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from factor.direct import cholesky
from factor.forms import quadratic_forms
from factor.relationship.extraction import extract
from factor.relationship.schur import Blocks, inverse_blocks
from ordering.kernel import Array

_COLUMNS_AT_ONCE = 64
_LARGEST_CLIQUE = 24


class A22Inverse(LinearOperator):
    """The inverse of A22 as a SciPy `LinearOperator`, which `a22_inverse_operator` returns."""

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(np.float64, blocks.own.shape)
        self._blocks = blocks
        self._factor = cholesky(blocks.core, precision="double")

    def _matmat(self, x: Array) -> Array:
        _, coupling, own = self._blocks
        product = np.empty(x.shape)
        for first in range(0, x.shape[1], _COLUMNS_AT_ONCE):
            some = x[:, first : first + _COLUMNS_AT_ONCE]
            absorbed = coupling @ self._factor.solve(coupling.T @ some)
            product[:, first : first + _COLUMNS_AT_ONCE] = own @ some - absorbed
        return product

    def _adjoint(self) -> "A22Inverse":
        return self

    def diagonal(self) -> Array:
        """Compute the exact diagonal of the inverse, with an entry for each selected animal.

        Most entries come from a selected inverse. An animal that has many unselected parents,
        mates and offspring takes a solution of its own.
        """
        core, coupling, own = self._blocks
        few = np.diff(coupling.indptr) <= _LARGEST_CLIQUE
        # Stored zeros put every pair of an animal's excluded neighbours on the pattern.
        near, entries = abs(coupling[few]), core.tocoo()
        pairs = (near.T @ near).tocoo()
        coordinates = tuple(np.hstack([entries.coords, pairs.coords]))
        padded = sparse.coo_array(
            (np.append(entries.data, 0 * pairs.data), coordinates), core.shape
        )
        absorbed = np.empty(len(few))
        inverse = cholesky(padded, precision="double").selected_inverse()
        absorbed[few] = quadratic_forms(coupling[few], inverse)
        many = np.flatnonzero(~few)
        for first in range(0, len(many), _COLUMNS_AT_ONCE):
            some = many[first : first + _COLUMNS_AT_ONCE]
            columns = coupling[some].T.toarray()
            absorbed[some] = np.einsum("ij,ij->j", columns, self._factor.solve(columns))
        return own.diagonal() - absorbed


def a22_inverse_operator(sire: ArrayLike, dam: ArrayLike, selected: ArrayLike) -> A22Inverse:
    """Make an operator that multiplies by the inverse of A22 without forming it.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the selected animals, ascending.

    Returns
    -------
    A22Inverse
        A `LinearOperator` that can also give its diagonal.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or a position is out of range or order.
    numpy.linalg.LinAlgError
        If some parents are completely inbred, so that there is no inverse.

    Examples
    --------
    >>> a22_inverse_operator([-1, 0, 0], [-1, -1, -1], [1, 2]).diagonal().round(4).tolist()
    [1.0667, 1.0667]
    """
    return A22Inverse(inverse_blocks(sire, dam, selected))


def a22_preconditioner(sire: ArrayLike, dam: ArrayLike, selected: ArrayLike) -> A22Inverse:
    """Make an operator that is a cheap approximation to the inverse of A22.

    Use it as the preconditioner when you solve equations in A22 by conjugate gradients.

    Parameters
    ----------
    sire, dam : array_like of int
        Each animal's parents, as positions. Parents come first, and -1 is unknown.
    selected : array_like of int
        The positions of the selected animals, ascending.

    Returns
    -------
    A22Inverse
        The result of `a22_inverse_operator` for a pedigree cut to one generation of ancestors.

    Raises
    ------
    ValueError
        If a parent does not come before its offspring, or a position is out of range or order.
    numpy.linalg.LinAlgError
        If some parents are completely inbred, so that there is no inverse.

    Examples
    --------
    >>> (a22_preconditioner([-1, 0, 0], [-1, -1, -1], [1, 2]) @ np.ones(2)).round(9).tolist()
    [0.8, 0.8]
    """
    return a22_inverse_operator(*extract(sire, dam, selected, generations=1)[:3])
