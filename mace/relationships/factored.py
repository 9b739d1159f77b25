"""A well-conditioned K as its Cholesky factor, so that its inverse need not be formed."""

from collections.abc import Iterable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from factor import cholesky
from factor.dense import mirror_lower
from factor.memory import require_memory
from mace.mixed.coupling import Coupling
from mace.mixed.equations import selection
from mace.relationships.base import Deviations, Relationship, Variances, random_signs, unrelated
from ordering.kernel import Array


class Root(Protocol):
    """R of K = RR'. Each product is for columns."""

    diagonal: Array  # of K
    log_determinant: float

    def solve(self, x: Array) -> Array:
        """K^-1 x."""

    def times(self, x: Array) -> Array: ...

    def transposed_times(self, x: Array) -> Array: ...


class Factored(Relationship):
    """The deviations have K's diagonal as their variances, and the coupling is the rest of K^-1."""

    def __init__(self, root: Root) -> None:
        self._root = root
        self.n_levels = len(root.diagonal)

    @cached_property
    def coupling(self) -> Coupling:
        return _InverseLessDiagonal(self._root)

    def deviations(self) -> Deviations:
        return unrelated(self._root.diagonal)

    def variances(self) -> Variances:
        return Variances(self._root.diagonal)

    def times(self, x: Array) -> Array:
        return self._root.times(self._root.transposed_times(x))

    def draw(self, rng: np.random.Generator, columns: int) -> Array:
        return self._root.times(random_signs(rng, self.n_levels, columns))


class _InverseLessDiagonal(Coupling):
    is_cheap_to_multiply = True

    def __init__(self, root: Root) -> None:
        self._root = root
        self.members = np.arange(len(root.diagonal))

    def times(self, x: Array) -> Array:
        return self._root.solve(x) - x / self._root.diagonal[:, None]

    def matrix(self) -> Array:
        n = len(self.members)
        require_memory(32 * n**2, f"the inverse of a matrix of {n:,} levels", "use --solver pcg")
        return mirror_lower(self.times(np.eye(n)))

    def diagonal(self) -> Array:
        """Only an estimate, 0, as the true one would cost more than the factor."""
        return np.zeros(len(self.members))

    def log_determinant(self) -> float:
        return float(self._root.log_determinant - np.log(self._root.diagonal).sum())


class SparseFactor:
    def __init__(self, k: sparse.csr_array) -> None:
        self._factor = cholesky(k, precision="double", definite=True)
        self.diagonal = k.diagonal()
        self.log_determinant = self._factor.logdet()
        self.entries = self._factor.plan.factor_nonzeros

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """R."""
        order = selection(self._factor.permutation, len(self.diagonal))
        return sparse.csr_array(order.T @ self._factor.L())

    def solve(self, x: Array) -> Array:
        return self._factor.solve(x.astype(float, copy=False))

    def times(self, x: Array) -> Array:
        return np.asarray(self.matrix @ x)

    def transposed_times(self, x: Array) -> Array:
        return np.asarray(self.matrix.T @ x)


class StripFactor:
    """Of a dense K, which comes as `strips` of rows that end at its diagonal. They are overwritten.

    Only that triangle is ever held. Each strip keeps the inverse of its own corner of R beside it,
    so that all the work is in products, which release the GIL.
    """

    def __init__(self, strips: Iterable[Array]) -> None:
        self._strips: list[tuple[slice, Array, Array]] = []  # its rows, R's, and that inverse
        diagonals, self.log_determinant = [], 0.0
        for strip in strips:
            own = slice(strip.shape[1] - len(strip), strip.shape[1])
            diagonals.append(strip[:, own].diagonal().copy())
            for rows, earlier, inverse in self._strips:
                before = slice(rows.start)
                left = strip[:, rows] - strip[:, before] @ earlier[:, before].T
                strip[:, rows] = left @ inverse.T
            done = strip[:, : own.start]
            strip[:, own] = corner = np.linalg.cholesky(strip[:, own] - done @ done.T)
            self._strips.append((own, strip, np.linalg.inv(corner)))
            self.log_determinant += 2 * float(np.log(corner.diagonal()).sum())
        self.diagonal = np.concatenate(diagonals)

    def solve(self, x: Array) -> Array:
        """A batch in single precision is solved in that, as its iteration checks the result."""
        strips = self._in_single if x.dtype == np.float32 else self._strips
        x = x.copy()
        for rows, strip, inverse in strips:
            x[rows] = inverse @ (x[rows] - strip[:, : rows.start] @ x[: rows.start])
        for rows, strip, inverse in reversed(strips):
            x[rows] = inverse.T @ x[rows]
            x[: rows.start] -= strip[:, : rows.start].T @ x[rows]
        return x

    def times(self, x: Array) -> Array:
        return np.vstack([strip @ x[: rows.stop] for rows, strip, _ in self._strips])

    def transposed_times(self, x: Array) -> Array:
        product = np.zeros(x.shape)
        for rows, strip, _ in self._strips:
            product[: rows.stop] += strip.T @ x[rows]
        return product

    @cached_property
    def _in_single(self) -> list[tuple[slice, Array, Array]]:
        return [(rows, r.astype(np.float32), i.astype(np.float32)) for rows, r, i in self._strips]
