"""One `Factor` over both engines: scaling, precision, and what users ask of a factorisation."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from factor.cholmod import Cholmod, require_cholmod
from factor.errors import InconsistentWarning, NotPositiveDefiniteError
from factor.memory import available_memory
from factor.refinement import refine
from factor.scaled import Pattern, canonical, scale_in_place
from factor.supernodal.engine import Supernodal
from ordering import Plan
from ordering.kernel import Array
from ordering.plan import plan_and_tree

ENGINES = ("auto", "builtin", "cholmod")
PRECISIONS = ("auto", "double", "mixed")

# Refinement costs some five solves, each bound by memory. Single precision pays for them when
# the factorisation does this many flops for each entry of the factor, and takes a while at all.
_FLOPS_PER_ENTRY = 3000
_LEAST_FLOPS = 2e10


def cholesky(
    matrix: Any,
    ordering: str | Plan | ArrayLike = "auto",
    engine: str = "auto",
    precision: str = "auto",
) -> "Factor":
    """Factor a symmetric positive semidefinite matrix, given with both its triangles.

    `ordering` is a name of `ordering.METHODS`, a plan or a permutation. `engine` is "builtin",
    which "auto" takes, or "cholmod". `precision` is "double", or "mixed" to factor in single and
    refine each solution to double; "auto" takes mixed where it is faster.

    Raises `NotPositiveDefiniteError` for an indefinite matrix, and `TooLargeError` before it
    allocates a factor that would not fit.

    >>> f = cholesky([[4.0, 2.0], [2.0, 3.0]])
    >>> f.solve([8.0, 8.0]).round(12).tolist(), f.rank
    ([1.0, 2.0], 2)
    """
    return Factor(matrix, ordering, engine, precision)


class Factor:
    """A factored matrix A; see `cholesky`.

    Where A is singular, A^-1 means the generalised inverse that is zero in the `dependent`
    equations, and inverts the rest. A factor in single precision turns into one in double by
    itself when refinement stalls, and when anything but a solution is asked of it.
    """

    def __init__(
        self,
        matrix: Any,
        ordering: str | Plan | ArrayLike = "auto",
        engine: str = "auto",
        precision: str = "auto",
    ) -> None:
        for name, value, known in (
            ("engine", engine, ENGINES),
            ("precision", precision, PRECISIONS),
        ):
            if value not in known:
                raise ValueError(f"unknown {name} '{value}': choose from {', '.join(known)}")
        if engine == "cholmod":
            require_cholmod()
            if precision == "mixed":
                raise ValueError("mixed precision needs the engine 'builtin'")
        rows = canonical(matrix)
        self._pattern = Pattern(matrix, rows)
        self._matrix, self._scale = scale_in_place(rows)

        method = ordering.permutation if isinstance(ordering, Plan) else ordering
        plan, self._tree = plan_and_tree(self._pattern.graph, method, seed=0)
        self.plan: Plan = ordering if isinstance(ordering, Plan) else plan
        self.engine = "cholmod" if engine == "cholmod" else "builtin"
        pays = plan.flops > max(_LEAST_FLOPS, _FLOPS_PER_ENTRY * plan.factor_nonzeros)
        self._single = precision == "mixed" or (
            precision == "auto" and pays and engine != "cholmod"
        )
        self._numeric: Supernodal | Cholmod | None = None
        self._current = False  # whether `_numeric` holds the factor of `_matrix`
        self._factored()

    @property
    def precision(self) -> str:
        """Either "mixed" or "double", as the factor stands now."""
        return "mixed" if self._single else "double"

    @property
    def nbytes(self) -> int:
        """The memory that the factor itself takes."""
        return self._factored().nbytes

    @property
    def dependent(self) -> Array:
        """The equations that are combinations of those eliminated before them, ascending."""
        numeric = self._factored(double=True)
        return np.sort(numeric.permutation[numeric.dependent])

    @property
    def rank(self) -> int:
        return len(self._scale) - len(self.dependent)

    def logdet(self) -> float:
        """The log-determinant of A, without its dependent equations."""
        scaled = self._factored(double=True).logdet()
        return scaled - 2 * float(np.log(np.delete(self._scale, self.dependent)).sum())

    def solve(self, b: Any) -> Array:
        """A^-1 b, for a vector or the columns of a matrix. Warns if no solution exists."""
        columns = self._columns(b) * self._scale[:, None]
        if columns.size == 0:
            return np.zeros(np.shape(b))
        # Past this many columns, refining them costs more than factoring again.
        self._factored(
            double=columns.shape[1] > 8 + self.plan.flops / self.plan.factor_nonzeros / 20
        )
        x = refine(self._matrix, columns, self._substitute) if self._single else None
        if x is None:
            self._factored(double=True)
            x = self._substitute(columns)
            self._check_consistency(x, columns)
        return (x * self._scale[:, None]).reshape(np.shape(b))

    def solve_root(self, z: Any) -> Array:
        """Sz, where SS' = A^-1: standard normal columns become draws with covariance A^-1."""
        numeric, columns = self._factored(double=True), self._columns(z)
        x = np.empty_like(columns)
        if x.size:
            x[numeric.permutation] = numeric.backward(columns * ~numeric.dependent[:, None])
        return (x * self._scale[:, None]).reshape(np.shape(z))

    def refactor(self, new_values: Any) -> "Factor":
        """Factor new values on the same pattern, in place, without ordering again.

        Give a matrix, or a vector in the order of the first matrix's `.data`.
        """
        self._matrix, self._scale = scale_in_place(self._pattern.with_values(new_values))
        self._current = False
        self._factored()
        return self

    def inverse_diagonal(self) -> Array:
        """The diagonal of A^-1."""
        equations = np.arange(len(self._scale))
        return self._inverse_entries(equations, equations)

    def selected_inverse(self) -> sparse.csr_array:
        """A^-1 on the diagonal and wherever A stores an entry, a stored zero included."""
        pattern = self._pattern.both_triangles()
        entries = self._inverse_entries(*pattern.tocoo().coords)
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)

    def _factored(self, *, double: bool = False) -> Supernodal | Cholmod:
        if double and self._single:
            self._single, self._numeric, self._current = False, None, False
        if self._numeric is None:
            graph, dtype = self._pattern.graph, np.float32 if self._single else np.float64
            builtin = self.engine == "builtin" or graph.size == 0
            self._numeric = Supernodal(graph, self._tree, dtype) if builtin else Cholmod(self._tree)
        if not self._current:
            try:
                self._numeric.factorise(self._matrix)
                self._current = True
            except NotPositiveDefiniteError:
                if not self._single:
                    raise
        # Outside the handler, whose traceback would keep the single factor alive.
        return self._numeric if self._current else self._factored(double=True)

    def _columns(self, b: Any) -> Array:
        b = b.toarray() if sparse.issparse(b) else np.asarray(b)
        if b.ndim not in (1, 2) or len(b) != len(self._scale):
            raise ValueError(f"need a right-hand side of {len(self._scale)} rows, not {b.shape}")
        if b.dtype.kind not in "fiub" or not np.isfinite(b).all():
            raise ValueError("the right-hand side must hold finite real numbers")
        return np.ascontiguousarray(b[:, None] if b.ndim == 1 else b, dtype=float)

    def _substitute(self, columns: Array) -> Array:
        numeric = self._factored()
        dtype = np.float32 if self._single else np.float64
        y = numeric.forward(np.ascontiguousarray(columns[numeric.permutation], dtype=dtype))
        y[numeric.dependent] = 0
        x = np.empty(columns.shape)
        x[numeric.permutation] = numeric.backward(y)
        return x

    def _check_consistency(self, x: Array, b: Array) -> None:
        dependent = self.dependent
        if dependent.size == 0:
            return
        residual = abs(b[dependent] - self._matrix[dependent] @ x)
        unmet = (residual > 1e-6 * (abs(x).max(axis=0) + abs(b).max(axis=0))).any(axis=1)
        if unmet.any():
            warnings.warn(
                f"the matrix is singular and equation {dependent[np.argmax(unmet)]} contradicts "
                "the others: the result is the generalised inverse times b, and no solution",
                InconsistentWarning,
                stacklevel=3,
            )

    def _inverse_entries(self, rows: Array, columns: Array) -> Array:
        numeric = self._factored(double=True)
        if isinstance(numeric, Supernodal):
            # Without room for both, the inverse takes the factor's place until that is next used.
            overwrite = 1.5 * numeric.nbytes > available_memory()
            self._current = not overwrite
        else:  # CHOLMOD has no selected inverse
            numeric, overwrite = Supernodal(self._pattern.graph, self._tree, np.float64), True
            numeric.factorise(self._matrix)
        entries = numeric.inverse_entries(rows, columns, overwrite=overwrite)
        return entries * self._scale[rows] * self._scale[columns]
