"""A matrix that joins the blocks of a term, as the inverse of a dense relationship matrix does."""

from abc import ABC, abstractmethod
from typing import NoReturn

import numpy as np
from scipy import sparse

from ordering.kernel import Array
from ordering.threads import in_threads

_STRIP = 2000  # rows of a dense matrix, for a thread


class Coupling(ABC):
    """A symmetric Q over some unknowns of an effect, its `members`.

    It adds Q x G0^-1 to the precision that the effect's independent rows give. It need not be
    definite, as only their sum must be.
    """

    members: Array
    is_cheap_to_multiply = False  # in few rounds of PCG, and far cheaper than to form

    @abstractmethod
    def times(self, x: Array) -> Array:
        """Qx, for columns."""

    @abstractmethod
    def matrix(self) -> Array | sparse.csr_array: ...

    @abstractmethod
    def diagonal(self) -> Array:
        """For preconditioners."""

    @abstractmethod
    def log_determinant(self) -> float:
        """What it adds to that of the unknowns' covariance matrix, for one coefficient."""

    def fingerprint(self) -> Array:
        """Numbers that tell it from another coupling."""
        return self.diagonal()

    @property
    def entries(self) -> int:
        return len(self.members) ** 2


class StoredCoupling(Coupling):
    def __init__(
        self, members: Array, matrix: Array | sparse.csr_array, log_determinant: float
    ) -> None:
        self.members = members
        self._matrix = matrix
        self._log_determinant = log_determinant

    def times(self, x: Array) -> Array:
        if isinstance(self._matrix, np.ndarray):
            return dense_times(self._matrix, x)
        return np.asarray(self._matrix @ x)

    def matrix(self) -> Array | sparse.csr_array:
        return self._matrix

    def diagonal(self) -> Array:
        return self._matrix.diagonal()

    def log_determinant(self) -> float:
        return self._log_determinant

    @property
    def entries(self) -> int:
        return int(self._matrix.size)  # of a sparse matrix, those that it stores


class ImplicitCoupling(Coupling):
    """Q = E'(G^-1 - A^-1)E, where G can be multiplied by, and not inverted.

    So neither Q nor a product with it is at hand, and its equations are solved as `Bordered` ones.
    Each method takes columns.
    """

    size: int  # the order of G
    cost: float  # of a product with G, as so many entries of a sparse matrix

    @abstractmethod
    def select(self, x: Array) -> Array:
        """Ex."""

    @abstractmethod
    def spread(self, values: Array) -> Array:
        """E' times them."""

    @abstractmethod
    def g_times(self, values: Array, precision: float) -> Array:
        """With a relative error of about `precision`, or less."""

    @abstractmethod
    def a_inverse_times(self, values: Array) -> Array: ...

    def times(self, x: Array) -> NoReturn:
        self.matrix()

    def diagonal(self) -> NoReturn:
        self.matrix()

    def log_determinant(self) -> NoReturn:
        self.matrix()

    def matrix(self) -> NoReturn:
        raise TypeError("an implicit coupling serves only bordered equations")


def dense_times(matrix: Array, x: Array) -> Array:
    """On our own threads, as the iterations have taken those of BLAS."""
    strips = np.array_split(matrix, 1 + len(matrix) // _STRIP)
    return np.vstack(in_threads(lambda strip: strip @ x, strips))
