"""A relationship matrix that is given as numbers, or whose inverse is. It may be singular."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from factor import Factor, NotPositiveDefiniteError, cholesky
from factor.dense import bytes_for_eigenpairs, eigenpairs, invert_in_place, lower_root
from factor.memory import has_room, require_memory
from mace.mixed.coupling import Coupling, StoredCoupling, dense_times
from mace.mixed.equations import selection
from mace.relationships.base import (
    Deviations,
    LevelError,
    Relationship,
    Variances,
    random_signs,
    unrelated,
)
from ordering import order
from ordering.kernel import Array
from ordering.threads import threads_for_kernels

# All are on a diagonal of 1. The first two are what other levels leave of a level's variance.
_LITTLE, _NOTHING = 1e-4, 1e-11
_ROUNDING = 1e-4  # a negative eigenvalue that the digits of a file can explain
_NO_PRECISION = 1e-7  # a pivot of a sparse inverse
_LEAST_SPARSE, _MOST_DENSITY = 300, 0.05  # levels; and the share of the entries that are not 0
_DENSE_GAIN = 300  # BLAS does so many flops for one on a sparse matrix, in all the rounds
_MOST_TO_DIAGNOSE = 10_000  # levels of a sparse matrix, which is made dense to find its fault
_ADVICE = "use fewer levels, or give a sparse inverse"


def from_matrix(k: Array | sparse.csr_array) -> Relationship:
    """K is symmetric, and is overwritten. Raises `LevelError` unless it is semidefinite."""
    if not (k.diagonal() > 0).any():
        raise LevelError([0], "has no positive number on its diagonal, as for {}")
    if _is_sparse(k) and (root := _sparse_root(sparse.csr_array(k))) is not None:
        return SparseRoot(root)
    return DenseMatrix(_dense(k))


def from_inverse(q: Array | sparse.csr_array) -> tuple[Relationship, int]:
    """With the rank that it lacks. A singular one is taken for the pseudo-inverse of K."""
    if _is_sparse(q):
        try:
            return SparseInverse(sparse.csr_array(q)), 0
        except NotPositiveDefiniteError as error:
            if q.shape[0] > _MOST_TO_DIAGNOSE:
                raise LevelError([error.equation], "is not positive definite at {}") from None
    q = _dense(q)
    # An eigenvalue of Q below the second bound would give K a mean diagonal of over 100.
    negligible = min(_ROUNDING * np.median(abs(q.diagonal())), 0.01 / len(q))
    with suppress(np.linalg.LinAlgError):
        k = invert_in_place(q.copy())
        if k.trace() * negligible < 1:
            return from_matrix(k), 0
    values, vectors = _eigenpairs(q, negligible)
    vectors = vectors[:, values > negligible] / np.sqrt(values[values > negligible])
    return from_matrix(vectors @ vectors.T), len(q) - vectors.shape[1]


class SparseRoot(Relationship):
    """K = SS' with a sparse S, whose columns are independent unknowns."""

    def __init__(self, root: sparse.csr_array) -> None:
        self._root = root
        self.n_levels = root.shape[0]
        self.scale = float(self.variances().own.mean())

    @property
    def size(self) -> int:
        return int(self._root.shape[1])

    @property
    def loadings(self) -> sparse.csr_array:
        return self._root

    def deviations(self) -> Deviations:
        return unrelated(np.ones(self.size))

    def variances(self) -> Variances:
        return Variances(self._root.power(2).sum(axis=1))

    def times(self, x: Array) -> Array:
        return np.asarray(self._root @ (self._root.T @ x))


class SparseInverse(Relationship):
    """Its diagonal makes the deviations, and the rest is the coupling."""

    def __init__(self, q: sparse.csr_array) -> None:
        self._q = q
        self._factor: Factor = cholesky(q, precision="double", definite=True)
        places = self._factor.permutation
        pivots = self._factor.ldl()[1] / q.diagonal()[places]
        if pivots.min() < _NO_PRECISION:
            raise NotPositiveDefiniteError(places[pivots.argmin()])
        self.n_levels = q.shape[0]
        self.scale = float(np.median(2 / q.diagonal()))

    @property
    def is_ill_conditioned(self) -> bool:
        return True

    @cached_property
    def coupling(self) -> Coupling:
        diagonal = self._q.diagonal()
        rest = sparse.csr_array(self._q - sparse.diags_array(diagonal))
        log_determinant = np.log(diagonal).sum() - self._factor.logdet()
        return StoredCoupling(np.arange(self.n_levels), rest, log_determinant)

    def deviations(self) -> Deviations:
        return unrelated(1 / self._q.diagonal())

    def variances(self) -> Variances:
        return Variances(self._diagonal)

    def times(self, x: Array) -> Array:
        return self._factor.solve(x)

    def draw(self, rng: np.random.Generator, columns: int) -> Array:
        drawn = np.empty((self.n_levels, columns))
        signs = random_signs(rng, self.n_levels, columns)
        drawn[self._factor.permutation] = self._factor.solve_upper(signs)
        return drawn

    @cached_property
    def _diagonal(self) -> Array:
        return np.asarray(self._factor.selected_inverse().diagonal())


class DenseMatrix(Relationship):
    """K = RR'. The first unknowns are the levels of a *basis*, whose part K11 has a safe inverse.

    Mostly those are all the levels. Otherwise the rest are their regressions on the basis, plus
    what little is left of them: R22 times further, independent unknowns. So no precision is huge.
    """

    def __init__(self, k: Array) -> None:
        self.n_levels = n = len(k)
        require_memory(8 * n**2, f"the factor of a matrix of {n:,} levels", _ADVICE)
        self._diagonal = k.diagonal().copy()
        self.scale = float(self._diagonal.mean())
        sd = np.sqrt(np.where(self._diagonal != 0, abs(self._diagonal), self.scale))
        k /= sd
        k /= sd[:, None]
        self._basis, self._root, inverse = _regular(k) or _pivoted(k)
        self._root *= sd[:, None]
        inverse /= sd[self._basis]
        inverse /= sd[self._basis, None]
        members = np.arange(len(inverse))
        self._precision = inverse.diagonal().copy()
        np.fill_diagonal(inverse, 0)
        pivots = self._root[self._basis, members] ** 2
        self._coupling = StoredCoupling(members, inverse, np.log(pivots * self._precision).sum())

    @property
    def size(self) -> int:
        return int(self._root.shape[1])

    @property
    def is_ill_conditioned(self) -> bool:
        return True

    @property
    def coupling(self) -> Coupling:
        return self._coupling

    @cached_property
    def loadings(self) -> sparse.csr_array | None:
        n, basis = self.n_levels, self._basis
        if np.array_equal(basis, np.arange(n)):
            return None
        others, r = np.delete(np.arange(n), basis), len(basis)
        rows = self._root[others]
        rows[:, :r] = linalg.solve_triangular(self._root[basis, :r].T, rows[:, :r].T).T
        of_basis = selection(basis, n).T @ selection(np.arange(r), self.size)
        return sparse.csr_array(of_basis + selection(others, n).T @ sparse.csr_array(rows))

    def deviations(self) -> Deviations:
        return unrelated(np.append(1 / self._precision, np.ones(self.size - len(self._basis))))

    def variances(self) -> Variances:
        return Variances(self._diagonal)

    def times(self, x: Array) -> Array:
        return self._root @ (self._root.T @ x)

    def draw(self, rng: np.random.Generator, columns: int) -> Array:
        drawn = random_signs(rng, self.size, columns)
        drawn[: len(self._basis)] = dense_times(self._root, drawn)[self._basis]
        return drawn


def _regular(k: Array) -> tuple[Array, Array, Array] | None:
    """The basis, R and K11^-1, if all levels will do as the basis. If not, K stays as it was."""
    try:
        root = lower_root(k.copy())
    except np.linalg.LinAlgError:
        return None
    if root.diagonal().min() ** 2 < _LITTLE:
        return None
    if invert_in_place(k).diagonal().max() < 1 / _LITTLE:
        return np.arange(len(k)), root, k
    np.matmul(root, root.T.copy(), out=k)
    return None


def _pivoted(k: Array) -> tuple[Array, Array, Array]:
    """The same for any K. Each pivot is the level of which the earlier ones leave the most."""
    require_memory(32 * len(k) ** 2, f"a singular matrix of {len(k):,} levels", _ADVICE)
    places, root = _pivoted_root(k)
    rest = places[root.shape[1] :]
    if abs(k[np.ix_(rest, rest)] - root[rest] @ root[rest].T).max(initial=0) > 100 * _NOTHING:
        values, vectors = _eigenpairs(k, _ROUNDING)
        kept = values > max(-2 * values[0], _NOTHING)  # as rounding has raised others as far
        vectors = vectors[:, kept]
        places, root = _pivoted_root((vectors * values[kept]) @ vectors.T)
    pivots = root[places[: root.shape[1]], np.arange(root.shape[1])] ** 2
    basis = places[: np.count_nonzero(pivots > _LITTLE)]
    triangle = root[basis, : len(basis)]
    return basis, root, invert_in_place(triangle @ triangle.T.copy())


def _pivoted_root(k: Array) -> tuple[Array, Array]:
    """The levels in the order of their pivots, and R, with its rows in the order of K."""
    with threads_for_kernels():  # see `factor.dense` on the threads of BLAS
        lower, places, rank, _ = linalg.lapack.dpstrf(k, tol=_NOTHING, lower=True)
    root = np.empty((len(k), rank))
    root[places - 1] = np.tril(lower[:, :rank])
    return places - 1, root


def _eigenpairs(matrix: Array, negligible: float) -> tuple[Array, Array]:
    """It names the levels that weigh most in a direction with a negative eigenvalue."""
    n = len(matrix)
    require_memory(bytes_for_eigenpairs(n), f"a singular matrix of {n:,} levels", _ADVICE)
    values, vectors = eigenpairs(matrix)
    if values[0] < -negligible:
        weights = abs(vectors[:, 0])
        levels = np.argsort(-weights)[: min(3, np.count_nonzero(weights > weights.max() / 3))]
        problem = (
            f"is not positive semidefinite, as it has an eigenvalue of about {values[0]:.2g}. "
            "That comes most from the entries of {}"
        )
        raise LevelError(sorted(levels.tolist()), problem)
    return values, vectors


def _is_sparse(matrix: Array | sparse.csr_array) -> bool:
    n = matrix.shape[0]
    stored = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    return n >= _LEAST_SPARSE and bool(stored < _MOST_DENSITY * n**2)


def _dense(matrix: Array | sparse.csr_array) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    n = matrix.shape[0]
    require_memory(16 * n**2, f"the inverse of a matrix of {n:,} levels", _ADVICE)
    return matrix.toarray(order="C")


def _sparse_root(k: sparse.csr_array) -> sparse.csr_array | None:
    """None if a dense inverse would serve better, or if rounding or a fault leaves no root."""
    n, plan = k.shape[0], order(k)
    if _DENSE_GAIN * plan.flops > n**3 and has_room(16 * n**2):
        return None
    try:
        factor = cholesky(k, plan, precision="double")
    except NotPositiveDefiniteError as error:
        if n > _MOST_TO_DIAGNOSE:
            raise LevelError([error.equation], "is not positive semidefinite at {}") from None
        return None
    lower = factor.L()
    root = selection(factor.permutation, n).T @ lower[:, np.diff(lower.indptr) > 0]
    return sparse.csr_array(root)
