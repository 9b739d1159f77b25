"""The functions that make a `Factor`."""

from factor.gram import as_columns, gram
from factor.operations import Engine, Factor, Precision
from factor.scaled import Triangle
from ordering import Plan
from ordering.graph import Matrix
from ordering.plan import Method, Permutation


def cholesky(
    matrix: Matrix,
    ordering: Method | Plan | Permutation = "auto",
    engine: Engine = "auto",
    precision: Precision = "auto",
    *,
    definite: bool = False,
    shift: float = 0.0,
    triangle: Triangle | None = None,
) -> Factor:
    """Factor a symmetric positive semidefinite matrix.

    Parameters
    ----------
    matrix : sparse matrix or array_like
        The matrix A, with both its triangles unless you name one. It may be singular.
    ordering : str, Plan or array_like, default "auto"
        The order in which the equations are eliminated, which decides the time and the memory.
        Give a name from `ordering.METHODS`, a plan from `ordering.order`, or a permutation.
    engine : {"auto", "builtin", "cholmod"}, default "auto"
        The code that computes the factor. "auto" takes the built-in one. "cholmod" is SuiteSparse's
        CHOLMOD, and needs the package scikit-sparse. It works in double precision only, and gives
        dense solutions and the determinant. If you ask for anything else, the built-in engine
        factors the matrix in its place, and serves until the next `refactor`.
    precision : {"auto", "double", "mixed"}, default "auto"
        "mixed" factors in single precision, and then refines each solution until every equation
        holds to the rounding of double precision. The matrix is factored again in double precision
        if the refinement stalls, or when you ask for anything but a solution. "auto" takes "mixed"
        for large factors, so give "double" if you will want the determinant or the inverse.
    definite : bool, default False
        True declares that the matrix is positive definite, and so has full rank. No equation is
        then dropped as dependent, however near to singular the matrix is. It holds for `refactor`
        too.
    shift : float, default 0.0
        A number to add to the diagonal. The factor is then that of `matrix` + shift I, and A means
        that sum in all its methods.
    triangle : {"lower", "upper"}, optional
        The triangle that stands for the whole matrix. The entries of the other are ignored, here
        and in `refactor`.

    Returns
    -------
    Factor
        The factored matrix, which gives solutions, the determinant and parts of the inverse.

    Raises
    ------
    NotPositiveDefiniteError
        If the matrix is indefinite, which means that it has a negative eigenvalue. Under
        `definite=True`, also if it is singular, or so nearly that rounding swamps an equation.
    TooLargeError
        If the factor would not fit in memory. This is found before the factor is allocated.
    ValueError
        If the matrix is not square, symmetric and finite. The message names the entry at fault.

    Notes
    -----
    The work runs on as many threads as SciPy's BLAS, the library for dense matrices, has. To choose
    their number, set the environment variable `OPENBLAS_NUM_THREADS` or use the package
    threadpoolctl. Give each process its own cores, because threads that share a core slow down many
    times over. The built-in engine gives the same factor on any number of threads.

    Examples
    --------
    >>> f = cholesky([[4.0, 2.0], [2.0, 3.0]])
    >>> f.solve([8.0, 8.0]).round(12).tolist(), f.rank
    ([1.0, 2.0], 2)
    """
    return Factor(
        matrix, ordering, engine, precision, definite=definite, shift=shift, triangle=triangle
    )


def cholesky_gram(
    b: Matrix,
    shift: float = 0.0,
    *,
    ordering: Method | Plan | Permutation = "auto",
    engine: Engine = "auto",
    precision: Precision = "auto",
    definite: bool = False,
) -> Factor:
    """Factor A = BB' + shift I, the matrix of normal equations.

    For least squares with the design X, give its transpose as B. A shift makes that a ridge
    regression. Use the factor's `refactor_gram` for new values of B.

    Parameters
    ----------
    b : sparse matrix or array_like
        The matrix B, of any shape. A has an equation for each of its rows.
    shift : float, default 0.0
        The number to add to the diagonal.
    ordering, engine, precision, definite : optional
        As in `cholesky`.

    Returns
    -------
    Factor
        The factored matrix A, which may be singular.

    Raises
    ------
    NotPositiveDefiniteError, TooLargeError
        As in `cholesky`.
    ValueError
        If B is not a matrix of finite real numbers.

    Examples
    --------
    >>> cholesky_gram([[1.0, 2.0]], shift=3.0).solve([16.0]).round(12).tolist()
    [2.0]
    """
    matrix = gram(as_columns(b, "B"))
    return Factor(matrix, ordering, engine, precision, definite=definite, shift=shift)
