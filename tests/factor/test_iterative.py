import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from factor import iterative
from tests.reference import matrices


def system(seed=0, n=60, shape="random"):
    b = matrices.incidence(seed, n, shape)
    matrix = sparse.csr_array(b.T @ b + np.eye(n))
    return matrix, np.random.default_rng(seed).normal(size=n)


def jacobi(matrix, b, **stopping):
    damped = iterative.diagonal(
        matrix.diagonal() * iterative.largest_eigenvalue(matrix, iterative.diagonal(matrix))
    )
    return iterative.second_order_jacobi(matrix, b, damped, **stopping)


SOLVERS = {
    "cg": lambda matrix, b, **s: iterative.pcg(aslinearoperator(matrix), b, **s),
    "pcg": lambda matrix, b, **s: iterative.pcg(
        matrix, b, iterative.incomplete_cholesky(matrix), **s
    ),
    "bicgstab": lambda matrix, b, **s: iterative.bicgstab(
        matrix, b, iterative.diagonal(matrix), **s
    ),
    "splitting": lambda matrix, b, **s: iterative.splitting(
        matrix, b, iterative.block_diagonal(matrix, 3), **s
    ),
    "gauss-seidel": iterative.gauss_seidel,
    "sor": lambda matrix, b, **s: iterative.gauss_seidel(matrix, b, 1.3, **s),
    "jacobi": jacobi,
}


@pytest.mark.parametrize("solver", SOLVERS)
@given(
    st.integers(0, 999),
    st.integers(1, 60),
    st.sampled_from(matrices.SHAPES),
    st.sampled_from(iterative.RULES),
)
def test_every_solver_under_every_rule(solver, seed, n, shape, rule):
    matrix, b = system(seed, n, shape)
    solution = SOLVERS[solver](
        matrix, b, rule=rule, tolerance=1e-22 if rule == "squared-residual" else 1e-11
    )
    assert solution.converged
    np.testing.assert_allclose(solution.x, np.linalg.solve(matrix.toarray(), b), atol=1e-7)
    assert solution.residual == pytest.approx(
        np.linalg.norm(b - matrix @ solution.x) / np.linalg.norm(b)
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", ["random", "blocks"])
def test_singular_consistent_systems(solver, shape):
    matrix = matrices.singular(1, 50, shape)
    b = matrix @ np.arange(54)
    solution = SOLVERS[solver](matrix, b)
    assert solution.converged and solution.residual <= 1e-10


@pytest.mark.parametrize("rule", iterative.RULES)
def test_the_history_holds_the_named_rule(rule):
    (matrix, b), iterates = system(), [np.zeros(60)]
    scale = 1 / matrix.diagonal()
    solution = iterative.pcg(
        matrix,
        b,
        iterative.diagonal(matrix),
        rule=rule,
        tolerance=1e-6,
        callback=lambda x, _: iterates.append(x.copy()),
    )
    x, change = np.array(iterates[1:]), np.diff(iterates, axis=0)
    residual, norm = b - x @ matrix, np.linalg.norm
    expected = {
        "relative-residual": norm(residual, axis=1) / norm(b),
        "squared-residual": (residual**2).sum(axis=1) / (b @ b),
        "preconditioned-residual": norm(scale * residual, axis=1) / norm(scale * b),
        "relative-change": norm(change, axis=1) / norm(x, axis=1),
        "largest-change": abs(change).max(axis=1),
    }[rule]
    np.testing.assert_allclose(solution.history, expected, rtol=1e-6)
    assert solution.history[-1] <= 1e-6 < solution.history[-2]


@pytest.mark.parametrize("solver", SOLVERS)
def test_starting_values(solver):
    matrix, b = system()
    exact = np.linalg.solve(matrix.toarray(), b)
    start = exact + 1e-7
    assert SOLVERS[solver](matrix, b, start=exact).rounds == 0
    assert 0 < SOLVERS[solver](matrix, b, start=start).rounds < SOLVERS[solver](matrix, b).rounds
    assert (start == exact + 1e-7).all()
    assert not SOLVERS[solver](matrix, 0 * b, start=start).x.any()


def test_stationary_methods_take_the_textbook_steps():
    matrix, b = system()
    a, d = matrix.toarray(), matrix.diagonal()
    sor, before, second = np.zeros((3, 60))
    for _ in range(5):
        sor = sor + np.linalg.solve(np.tril(a, -1) + np.diag(d) / 1.3, b - a @ sor)
        before, second = second, second + (b - a @ second) / d + 0.7 * (second - before)
    with pytest.warns(iterative.ConvergenceWarning, match="out of rounds"):
        np.testing.assert_allclose(iterative.gauss_seidel(matrix, b, 1.3, max_rounds=5).x, sor)
        np.testing.assert_allclose(
            iterative.second_order_jacobi(matrix, b, None, 0.7, max_rounds=5).x, second
        )


def test_bicgstab_solves_an_unsymmetric_system():
    matrix, b = system()
    matrix = matrix + sparse.triu(matrix, 1) / 2
    np.testing.assert_allclose(
        iterative.bicgstab(matrix, b).x, np.linalg.solve(matrix.toarray(), b), atol=1e-8
    )


def test_the_largest_eigenvalue_is_estimated_from_below():
    matrix, _ = system(n=150)
    exact = linalg.eigvalsh(matrix.toarray(), np.diag(matrix.diagonal()))[-1]
    assert (
        0.99 * exact
        < iterative.largest_eigenvalue(matrix, iterative.diagonal(matrix))
        <= exact + 1e-9
    )


def rounded(matrix):
    return LinearOperator(matrix.shape, lambda x: (matrix @ x).astype(np.float32), dtype=float)


@pytest.mark.parametrize(
    ("solve", "statuses"),
    [
        (lambda a, b: iterative.splitting(a, b, iterative.diagonal(a), 1.9), ["diverged"]),
        (lambda a, b: iterative.pcg(-a, b), ["breakdown"]),
        (lambda a, b: iterative.bicgstab([[0, 1], [-1, 0]], [1, 0]), ["breakdown"]),
        (lambda a, b: iterative.pcg(rounded(a), b, tolerance=1e-13), ["stagnated"]),
        (lambda a, b: iterative.pcg(np.ones((2, 2)), [1, 2]), ["breakdown", "diverged"]),
        (
            lambda a, b: iterative.splitting(
                a, b, 1e-9 * np.eye(60), 1, rule="largest-change", tolerance=1e-6, max_rounds=50
            ),
            ["out of rounds"],
        ),
        (
            lambda a, b: iterative.pcg(
                a,
                b,
                np.diag(1.0 * (np.arange(60) > 9)),
                rule="preconditioned-residual",
                max_rounds=300,
            ),
            ["stagnated", "breakdown", "out of rounds"],
        ),
    ],
)
def test_failure_is_never_called_convergence(solve, statuses):
    with pytest.warns(iterative.ConvergenceWarning):
        solution = solve(*system())
    assert solution.status in statuses and not solution.converged


@given(matrices.of(matrices.definite))
def test_the_incomplete_factor_meets_the_matrix_on_its_pattern(matrix):
    scale = matrix.diagonal() ** -0.5
    a = matrix.toarray() * np.outer(scale, scale)
    product = np.linalg.inv(iterative.incomplete_cholesky(a) @ np.eye(len(a)))
    off_diagonal = (a != 0) & ~np.eye(len(a), dtype=bool)
    np.testing.assert_allclose(product[off_diagonal], a[off_diagonal], atol=1e-7)
    np.testing.assert_allclose(np.diag(product), product[0, 0], rtol=1e-7)  # 1 + a shift
    assert abs(np.linalg.cholesky(product)[a == 0]).max(initial=0) < 1e-7


def test_the_incomplete_factor_survives_a_matrix_that_has_none():
    kershaw = [[3, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]]
    assert np.linalg.eigvalsh(iterative.incomplete_cholesky(kershaw) @ np.eye(4))[0] > 0


def test_blocks_by_label():
    matrix, label = system()[0], np.random.default_rng(0).integers(0, 9, 60)
    expected = np.linalg.inv(matrix.toarray() * (label[:, None] == label))
    np.testing.assert_allclose(
        iterative.block_diagonal(matrix, label).toarray(), expected, atol=1e-13
    )


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda a, b: iterative.pcg(a, b[1:]), "b has 59 rows"),
        (lambda a, b: iterative.pcg(a, b, rule="cr"), "unknown rule"),
        (lambda a, b: iterative.pcg(a, b * np.nan), "finite"),
        (lambda a, b: iterative.gauss_seidel(aslinearoperator(a), b), "entries"),
        (lambda a, b: iterative.gauss_seidel(a, b, 2), "between 0 and 2"),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse(*system())


def spread_system(n=200):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return (basis * np.geomspace(1, 1e4, n)) @ basis.T, rng.normal(size=n)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_the_estimated_error_is_near_the_true_one(tolerance):
    a, b = spread_system()
    solution = iterative.pcg(
        a, b, iterative.diagonal(a), rule="estimated-error", tolerance=tolerance
    )
    error = solution.x - np.linalg.solve(a, b)
    assert solution.converged and solution.estimated_error <= tolerance
    assert 1 / 50 < np.sqrt(error @ a @ error) / solution.estimated_error < 1.5


@pytest.mark.parametrize("rule", iterative.PCG_RULES[-3:])
def test_garricks_rules_are_as_he_defines_them(rule):
    (a, b), residuals = spread_system(), []
    solution = iterative.pcg(
        a,
        b,
        iterative.diagonal(a),
        rule=rule,
        effects=[0, 50],
        tolerance=1e-6,
        callback=lambda x, _: residuals.append(b - a @ x),
    )
    parts = [slice(0, 50), slice(50, None)] if "effect" in rule else [slice(None)]
    before, after = residuals[8:10]
    expected = [
        abs(np.mean((after**2 - before**2)[part] / np.diag(a)[part]))
        if "change" in rule
        else np.linalg.norm(after[part]) / np.linalg.norm(b[part])
        for part in parts
    ]
    assert solution.history[9] == pytest.approx(max(expected))


def test_an_error_below_the_rounding_is_not_claimed():
    with pytest.warns(iterative.ConvergenceWarning):
        solution = iterative.pcg(
            *spread_system(), rule="estimated-error", tolerance=1e-30, max_rounds=3000
        )
    assert not solution.converged
