"""The `Factor` as users see it: what they can ask, and the checks of what they give."""

import copy
import math
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, csr_array, issparse, sparray

from factor import integers
from factor.changes import Change
from factor.cholmod import require_cholmod
from factor.factored import Arithmetic
from factor.gram import as_columns, gram
from factor.scaled import Triangle, is_finite, scaled_copy
from factor.state import State, from_release
from factor.supernodal.triangular import BACKWARD, FORWARD
from ordering import Plan
from ordering.graph import Matrix
from ordering.kernel import Array
from ordering.plan import Method, Permutation, plan_and_tree

Engine = Literal["auto", "builtin", "cholmod"]
Precision = Literal["auto", "double", "mixed"]
ENGINES, PRECISIONS = get_args(Engine), get_args(Precision)
_TRIANGLES = get_args(Triangle)
Solutions: TypeAlias = Array | sparray

# Refinement costs some five solves, each bound by memory. Single precision pays for them when
# the factorisation does this many flops for each entry of the factor, and takes a while at all.
_FLOPS_PER_ENTRY = 3000
_ROUNDING_PAYS = 3000  # likewise for 16 bits, whose refinement takes twice as many solves
_LEAST_FLOPS = 2e10
_PICKLE_VERSION = 2


class Factor:
    """A factored matrix A, as `cholesky` returns it.

    If A is singular, some equations are linear combinations of those eliminated before them. They
    are listed in `dependent`, and their unknowns are set to 0. A^-1 then means the generalised
    inverse that is zero in their rows and columns, and is the inverse of the rest.

    Threads may share a factor: each call sees it wholly before or wholly after a `refactor`, an
    `update` or a `downdate`. A copy, shallow or deep, has its own values, and takes as much memory
    again.
    """

    def __init__(
        self,
        matrix: Matrix,
        ordering: Method | Plan | Permutation = "auto",
        engine: Engine = "auto",
        precision: Precision = "auto",
        *,
        definite: bool = False,
        shift: float = 0.0,
        triangle: Triangle | None = None,
    ) -> None:
        for name, value, known in (
            ("engine", engine, ENGINES),
            ("precision", precision, PRECISIONS),
            ("triangle", "lower" if triangle is None else triangle, _TRIANGLES),
        ):
            if value not in known:
                raise ValueError(f"unknown {name} '{value}': choose from {', '.join(known)}")
        if engine == "cholmod":
            require_cholmod()
            if precision == "mixed":
                raise ValueError("mixed precision needs the engine 'builtin'")
            precision = "double"
        self._shift = _checked_shift(shift)
        pattern, scaled = scaled_copy(matrix, triangle, self._shift)

        method = ordering.permutation if isinstance(ordering, Plan) else ordering
        plan, tree = plan_and_tree(pattern.graph(), method, seed=0)
        arithmetic = _arithmetic(precision, plan)
        plan = ordering if isinstance(ordering, Plan) else plan
        chosen = "builtin" if engine == "auto" else engine
        self._state = State(pattern, scaled, plan, tree, chosen, arithmetic, bool(definite))
        self._state.factored()

    def __repr__(self) -> str:
        return (
            f"<Factor of {self._state.size:,} equations by {self.plan.method}: "
            f"{self.plan.factor_nonzeros:,} non-zeros, {self.engine}, {self.precision}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        with self._state.lock:
            return {
                "version": _PICKLE_VERSION,
                "state": copy.copy(self._state),
                "shift": self._shift,
            }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._state = stored["state"] if "version" in stored else from_release(stored)
        self._shift = stored.get("shift", 0.0)

    @property
    def plan(self) -> Plan:
        """The ordering that was used, with the factor's non-zeros and flops."""
        return self._state.plan

    @property
    def permutation(self) -> Array:
        """The order p of the equations in which A[p][:, p] = LL'.

        It is that of the `plan`, and stays the same through `refactor`, `update` and `downdate`.
        """
        return self._state.permutation.copy()

    @property
    def engine(self) -> str:
        """The engine that was chosen, "builtin" or "cholmod"."""
        return self._state.engine

    @property
    def precision(self) -> str:
        """The present precision, "mixed" or "double". The first can turn into the second."""
        return "double" if self._state.arithmetic == "double" else "mixed"

    @property
    def nbytes(self) -> int:
        """The memory that the factor itself takes, in bytes."""
        with self._state.reading("solutions") as factored:
            return factored.numeric.nbytes

    @property
    def dependent(self) -> Array:
        """The equations that are combinations of those eliminated before them.

        They are counted from 0 in the order of A, and ascend. Which they are depends on the
        ordering. There are none if A has full rank.
        """
        with self._state.reading() as factored:
            return factored.dependent

    @property
    def rank(self) -> int:
        """The rank of A, which is the number of equations that are not `dependent`."""
        return self._state.size - len(self.dependent)

    def logdet(self) -> float:
        """Compute the log-determinant of A, without its dependent equations.

        Returns
        -------
        float
            The natural logarithm of the determinant.

        Warns
        -----
        InconsistentWarning
            If an equation was dropped that is only nearly dependent. The message names it.

        Examples
        --------
        >>> from factor import cholesky
        >>> round(cholesky([[4.0, 2.0], [2.0, 3.0]]).logdet(), 4)
        2.0794
        """
        with self._state.reading() as factored:
            self._state.verdict(factored).warn(factored, stacklevel=3)
            scales = np.delete(factored.scale, factored.dependent)
            return factored.numeric.logdet() - 2 * float(np.log(scales).sum())

    def solve(self, b: ArrayLike | Matrix, *, sparse: bool = False) -> Solutions:
        """Solve Ax = b.

        Parameters
        ----------
        b : array_like or sparse matrix
            A vector, or a matrix with a column for each right-hand side.
        sparse : bool, default False
            True gives a sparse result, and works only on those columns of the factor that b
            reaches. A solution is non-zero wherever a chain of entries of A leads from an entry of
            b, so this pays if A falls into blocks that are not linked.

        Returns
        -------
        numpy.ndarray or scipy.sparse array
            The solution x = A^-1 b, in the shape of b.

        Raises
        ------
        ValueError
            If b has the wrong shape, or is not finite.

        Warns
        -----
        InconsistentWarning
            If A is singular, or nearly so, and the result does not solve all the equations. The
            message names the equation.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[4.0, 2.0], [2.0, 3.0]]).solve([8.0, 8.0]).round(12).tolist()
        [1.0, 2.0]
        """
        if sparse:
            columns = self._sparse_columns(b, "b")
            with self._state.reading("panels") as factored:
                return factored.solve_sparse(columns).reshape(np.shape(b))
        columns = self._columns(b)
        if columns.size == 0:
            return np.zeros(np.shape(b))
        while True:
            with self._state.reading(self._state.need_for(columns.shape[1])) as factored:
                x, arithmetic = factored.solve(columns), factored.arithmetic
            if x is not None:
                return x if np.ndim(b) == 2 else x[:, 0]
            del factored  # frees the stalled factor before the next is made
            self._state.fall_back(arithmetic)

    def solve_lower(self, b: ArrayLike | Matrix, *, sparse: bool = False) -> Solutions:
        """Solve Lx = b, with the triangle that `L` gives. Nothing is permuted.

        Parameters
        ----------
        b : array_like or sparse matrix
            A vector, or a matrix with a column for each right-hand side.
        sparse : bool, default False
            True gives a sparse result, as in `solve`.

        Returns
        -------
        numpy.ndarray or scipy.sparse array
            The solution x, in the shape of b. It is zero where L's column is.

        Raises
        ------
        ValueError
            If b has the wrong shape, or is not finite.

        Warns
        -----
        InconsistentWarning
            If A is singular, and the result does not solve all the equations.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[4.0, 2.0], [2.0, 10.0]], "natural").solve_lower([4.0, 6.0]).round(9).tolist()
        [2.0, 1.333333333]
        """
        return self._solve_triangular(b, FORWARD, sparse)

    def solve_upper(self, b: ArrayLike | Matrix, *, sparse: bool = False) -> Solutions:
        """Solve L'x = b, with the triangle that `L` gives. Nothing is permuted.

        Parameters
        ----------
        b : array_like or sparse matrix
            A vector, or a matrix with a column for each right-hand side.
        sparse : bool, default False
            True gives a sparse result, as in `solve`.

        Returns
        -------
        numpy.ndarray or scipy.sparse array
            The solution x, in the shape of b. It is zero where L's column is.

        Raises
        ------
        ValueError
            If b has the wrong shape, or is not finite.

        Warns
        -----
        InconsistentWarning
            If A is singular, and the result does not solve all the equations.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[4.0, 2.0], [2.0, 10.0]], "natural").solve_upper([4.0, 6.0]).round(9).tolist()
        [1.0, 2.0]
        """
        return self._solve_triangular(b, BACKWARD, sparse)

    def solve_root(self, z: ArrayLike | Matrix) -> Array:
        """Multiply by a square root S of the inverse, for which SS' = A^-1.

        This turns independent standard normal numbers into random draws with the covariance A^-1.

        Parameters
        ----------
        z : array_like or sparse matrix
            A vector, or a matrix with a column for each vector.

        Returns
        -------
        numpy.ndarray
            The product Sz, in the shape of z.

        Raises
        ------
        ValueError
            If z has the wrong shape, or is not finite.

        Warns
        -----
        InconsistentWarning
            If an equation was dropped that is only nearly dependent. The message names it.

        Examples
        --------
        >>> from factor import cholesky
        >>> root = cholesky([[4.0, 2.0], [2.0, 3.0]]).solve_root(np.eye(2))
        >>> (root @ root.T).round(12).tolist()
        [[0.375, -0.25], [-0.25, 0.5]]
        """
        columns = self._columns(z)
        with self._state.reading() as factored:
            self._state.verdict(factored).warn(factored, stacklevel=3)
            numeric, scale = factored.numeric, factored.scale
            x = np.empty_like(columns)
            if x.size:
                x[numeric.permutation] = numeric.backward(columns * ~numeric.dependent[:, None])
        return (x * scale[:, None]).reshape(np.shape(z))

    def L(self) -> csc_array:
        """Give the lower triangle L, for which A[p][:, p] = LL' with the `permutation` p.

        Returns
        -------
        scipy.sparse.csc_array
            A copy of L. The column of a dependent equation is zero.

        Warns
        -----
        InconsistentWarning
            If an equation was dropped that is only nearly dependent. The message names it.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[4.0, 2.0], [2.0, 10.0]], "natural").L().toarray().tolist()
        [[2.0, 0.0], [1.0, 3.0]]
        """
        lower, is_dependent = self._state.triangle()
        lower.data[lower.indptr[:-1][is_dependent]] = 0
        lower.eliminate_zeros()
        return lower

    def ldl(self) -> tuple[csc_array, Array]:
        """Give the factor without square roots: A[p][:, p] = L diag(d) L' with the `permutation` p.

        Returns
        -------
        L : scipy.sparse.csc_array
            The lower triangle, with ones on its diagonal.
        d : numpy.ndarray
            The pivots. That of a dependent equation is zero.

        Warns
        -----
        InconsistentWarning
            If an equation was dropped that is only nearly dependent. The message names it.

        Examples
        --------
        >>> from factor import cholesky
        >>> lower, d = cholesky([[4.0, 2.0], [2.0, 10.0]], "natural").ldl()
        >>> lower.toarray().tolist(), d.tolist()
        ([[1.0, 0.0], [0.5, 1.0]], [4.0, 9.0])
        """
        lower, is_dependent = self._state.triangle()
        roots = lower.diagonal()
        lower.data /= np.repeat(roots, np.diff(lower.indptr))
        return lower, np.where(is_dependent, 0.0, roots**2)

    def refactor(self, new_values: ArrayLike | Matrix, *, shift: float | None = None) -> "Factor":
        """Replace A by a matrix with new values in the same positions, and factor that.

        The ordering is kept, which saves its time when only the variances of a model change.

        Parameters
        ----------
        new_values : sparse matrix or array_like
            The new matrix, or a vector of its entries in the order of the attribute `data` of the
            sparse matrix that was first factored.
        shift : float, optional
            The number to add to the diagonal. The default is the one that was last given.

        Returns
        -------
        Factor
            This same factor, which has been changed in place.

        Raises
        ------
        NotPositiveDefiniteError
            If the new matrix is indefinite, or singular under `definite=True`.
        ValueError
            If the new matrix has an entry where the first one stored none, and no update has added
            one.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[2.0]]).refactor([[4.0]]).solve([8.0]).tolist()
        [2.0]
        """
        with self._state.lock:
            shift = self._shift if shift is None else _checked_shift(shift)
            self._state.replace_matrix(new_values, shift)
            self._shift = shift
            self._state.factored()
        return self

    def refactor_gram(self, b: Matrix, *, shift: float | None = None) -> "Factor":
        """Replace A by BB' + shift I, and factor that. The ordering is kept, as in `refactor`.

        Parameters
        ----------
        b : sparse matrix or array_like
            The new B. Its product may have entries only where A has them.
        shift : float, optional
            The number to add to the diagonal. The default is the one that was last given.

        Returns
        -------
        Factor
            This same factor, which has been changed in place.

        Raises
        ------
        NotPositiveDefiniteError, ValueError
            As in `refactor`.

        Examples
        --------
        >>> from factor import cholesky_gram
        >>> cholesky_gram([[1.0, 2.0]]).refactor_gram([[0.0, 2.0]]).solve([8.0]).tolist()
        [2.0]
        """
        return self.refactor(gram(self._sparse_columns(b, "B")), shift=shift)

    def update(self, c: ArrayLike | Matrix) -> "Factor":
        """Replace A by A + CC', as when records are added.

        If CC' lies within the pattern of L, each column of C changes only one path of columns of
        the factor, which is far quicker than `refactor`. If it adds entries, or raises the rank,
        the new matrix is factored in the same order.

        Parameters
        ----------
        c : sparse matrix or array_like
            The matrix C, or a vector for one column. Its rows go by the order of A.

        Returns
        -------
        Factor
            This same factor, which has been changed in place.

        Raises
        ------
        ValueError
            If C has the wrong shape, or is not finite.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[7.0]]).update([3.0]).solve([8.0]).round(12).tolist()
        [0.5]
        """
        self._state.change(Change.of(self._sparse_columns(c, "C"), 1))
        return self

    def downdate(self, c: ArrayLike | Matrix) -> "Factor":
        """Replace A by A - CC', as when records are left out.

        It is about as quick as `update`. If the result is singular, or nearly so, it is factored
        anew. It keeps the rounding errors of the larger matrix from which CC' was taken.

        Parameters
        ----------
        c : sparse matrix or array_like
            The matrix C, or a vector for one column. Its rows go by the order of A.

        Returns
        -------
        Factor
            This same factor, which has been changed in place.

        Raises
        ------
        NotPositiveDefiniteError
            If the result would be indefinite, or singular under `definite=True`. The factor then
            stays as it was.
        ValueError
            If C has the wrong shape, or is not finite.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[13.0]]).downdate([3.0]).solve([8.0]).round(12).tolist()
        [2.0]
        """
        self._state.change(Change.of(self._sparse_columns(c, "C"), -1))
        return self

    def inverse_diagonal(self) -> Array:
        """Compute the diagonal of A^-1, without forming the whole inverse.

        For mixed model equations, it gives the prediction error variances.

        Returns
        -------
        numpy.ndarray
            An entry for each equation.

        Warns
        -----
        InconsistentWarning
            If an equation was dropped that is only nearly dependent. The message names it.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[4.0, 2.0], [2.0, 3.0]]).inverse_diagonal().round(12).tolist()
        [0.375, 0.5]
        """
        return self._state.selected_inverse().diagonal()

    def selected_inverse(self) -> csr_array:
        """Compute the entries of A^-1 on the diagonal and wherever A stores an entry.

        Returns
        -------
        scipy.sparse.csr_array
            Those entries, in both triangles.

        Warns
        -----
        InconsistentWarning
            If an equation was dropped that is only nearly dependent. The message names it.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[4.0, 2.0], [2.0, 3.0]]).selected_inverse().toarray().round(12).tolist()
        [[0.375, -0.25], [-0.25, 0.5]]
        """
        inverse = self._state.selected_inverse()
        inverse.indices, inverse.indptr = inverse.indices.copy(), inverse.indptr.copy()
        return inverse

    def inverse_entries(self, rows: ArrayLike, columns: ArrayLike) -> Array:
        """Compute any entries of A^-1, without forming the whole inverse.

        Each distinct column takes a part of one solve. Many entries within the pattern of L come
        from one pass over the factor instead, like that of `selected_inverse`.

        Parameters
        ----------
        rows, columns : array_like
            The position of each entry, counted from 0. They pair up as in NumPy's
            `inverse[rows, columns]`, so `numpy.ix_` gives those of a block.

        Returns
        -------
        numpy.ndarray
            The entries, in the shape of the positions.

        Raises
        ------
        ValueError
            If the positions do not pair up, or one is not that of an equation.

        Warns
        -----
        InconsistentWarning
            If an equation was dropped that is only nearly dependent. The message names it.

        Examples
        --------
        >>> from factor import cholesky
        >>> cholesky([[4.0, 2.0], [2.0, 3.0]]).inverse_entries([0, 1], [1, 1]).round(12).tolist()
        [-0.25, 0.5]
        """
        given = self._equations(rows, "rows"), self._equations(columns, "columns")
        try:
            paired = np.broadcast_arrays(*given)
        except ValueError:
            shapes = " and ".join(str(each.shape) for each in given)
            raise ValueError(f"rows and columns of the shapes {shapes} do not pair up") from None
        entries = self._state.inverse_entries(paired[0].ravel(), paired[1].ravel())
        return entries.reshape(paired[0].shape)

    def _solve_triangular(self, b: Any, way: int, sparse: bool) -> Solutions:
        columns = self._sparse_columns(b, "b") if sparse else self._columns(b)
        if 0 in columns.shape:
            return columns.copy().reshape(np.shape(b))
        with self._state.reading("panels" if sparse else "double") as factored:
            x = factored.solve_triangular(columns, self._state.permutation, way)
        return x.reshape(np.shape(b))

    def _columns(self, b: Any) -> Array:
        if type(b) is not np.ndarray:
            b = b.toarray() if issparse(b) else np.asarray(b)
        if b.ndim not in (1, 2) or len(b) != self._state.size:
            raise ValueError(f"need a right-hand side of {self._state.size} rows, not {b.shape}")
        if b.dtype.kind in "fiub":
            columns = np.ascontiguousarray(b[:, None] if b.ndim == 1 else b, dtype=float)
            if is_finite(columns.ravel()):
                return columns
        raise ValueError("the right-hand side must hold finite real numbers")

    def _sparse_columns(self, given: Any, name: str) -> csc_array:
        columns = as_columns(given, name)
        if columns.shape[0] != self._state.size:
            raise ValueError(f"{name} needs {self._state.size} rows, and has {columns.shape[0]}")
        return columns

    def _equations(self, given: ArrayLike, name: str) -> Array:
        numbers, size = np.asarray(given), self._state.size
        if numbers.size and numbers.dtype.kind not in "iu":
            raise ValueError(f"{name} must hold whole numbers, not {numbers.dtype}")
        for wrong in numbers[(numbers < 0) | (numbers >= size)][:1]:
            raise ValueError(f"{name} holds {wrong}, and the equations go from 0 to {size - 1}")
        return numbers.astype(np.int64)


def _checked_shift(shift: Any) -> float:
    if not (isinstance(shift, float | Real) and math.isfinite(shift)):
        raise ValueError(f"the shift must be one finite number, not {shift!r}")
    return float(shift)


def _arithmetic(precision: Precision, plan: Plan) -> Arithmetic:
    pays = plan.flops > max(_LEAST_FLOPS, _FLOPS_PER_ENTRY * plan.factor_nonzeros)
    if precision == "double" or (precision == "auto" and not pays):
        return "double"
    rounds = plan.flops > max(_LEAST_FLOPS, _ROUNDING_PAYS * plan.factor_nonzeros)
    return "rounded" if rounds and integers.are_quick() else "single"
