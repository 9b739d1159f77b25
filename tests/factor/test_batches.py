"""PCG on a matrix of right-hand sides."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import mace
from factor import iterative
from tests.mace.national_cases import random_model
from tests.reference import matrices
from tests.reference.international import random_case


def system(seed=0, n=60, shape="random", columns=40):
    """Its columns differ vastly in size, and one of them is zero."""
    root, rng = matrices.incidence(seed, n, shape), np.random.default_rng(seed)
    b = rng.normal(size=(n, columns)) * 10 ** rng.uniform(-60, 60, columns)
    b[:, 1:2] = 0
    return sparse.csr_array(root.T @ root + np.eye(n)), b


def residuals(matrix, x, b):
    return np.linalg.norm(b - matrix @ x, axis=0) / np.maximum(np.linalg.norm(b, axis=0), 1e-300)


@pytest.mark.parametrize("precision", ["single", "double"])
@given(
    st.integers(0, 999),
    st.integers(1, 60),
    st.sampled_from(matrices.SHAPES),
    st.sampled_from([1, 3, 4, 32, 33, 70]),
    st.sampled_from(iterative.PCG_RULES),
    st.sampled_from([None, iterative.diagonal, iterative.incomplete_cholesky]),
)
def test_every_column_equals_a_dense_solution(precision, seed, n, shape, columns, rule, make):
    matrix, b = system(seed, n, shape, columns)
    if "change" in rule or rule == "estimated-error":  # these rules have units
        b /= np.maximum(abs(b).max(axis=0), 1e-300)
    tolerance = 1e-22 if rule.startswith(("squared", "residual-change")) else 1e-11
    options = {"rule": rule, "tolerance": tolerance, "precision": precision}
    solution = iterative.pcg(matrix, b, make and make(matrix), **options)
    expected = np.linalg.solve(matrix.toarray(), b)
    assert solution.converged and solution.x.shape == b.shape
    assert (abs(solution.x - expected) <= 1e-7 * abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6, 1e-12])
@pytest.mark.parametrize("form", [sparse.csc_array, lambda a: a.toarray(), aslinearoperator])
def test_the_residual_is_the_worst_columns_true_one(form, tolerance):
    matrix, b = system(n=200)
    solution = iterative.pcg(form(matrix), b, tolerance=tolerance)
    assert solution.residual == pytest.approx(residuals(matrix, solution.x, b).max(), rel=1e-2)
    assert tolerance / 10 < solution.residual <= tolerance


@pytest.mark.parametrize("size", [1e-150, 1e-30, 1e30, 1e150])
def test_a_matrix_beyond_the_range_of_single_precision(size):
    matrix, b = system()
    b /= np.maximum(abs(b).max(axis=0), 1e-300)
    solution = iterative.pcg(size * matrix, b, tolerance=1e-4)
    assert solution.converged and residuals(size * matrix, solution.x, b).max() <= 1e-4


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_columns_whose_squares_are_beyond_double_precision(size):
    matrix, b = system()[0], np.random.default_rng(0).normal(size=(60, 5))
    solution = iterative.pcg(matrix, size * b)
    assert solution.converged and residuals(matrix, solution.x / size, b).max() <= 1e-10


def test_double_precision_takes_over_where_single_fails():
    rng = np.random.default_rng(0)
    q = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    matrix, b = sparse.csr_array((q / np.geomspace(1, 1e9, 30)) @ q.T), rng.normal(size=(30, 8))
    solution = iterative.pcg(matrix, b, tolerance=1e-4)
    assert solution.converged and residuals(matrix, solution.x, b).max() <= 1e-4


@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
def test_a_singular_system(tolerance):
    matrix = matrices.singular(1, 50, "hubs")
    b = matrix @ np.random.default_rng(0).normal(size=(54, 9))
    solution = iterative.pcg(matrix, b, iterative.diagonal(matrix), tolerance=tolerance)
    assert solution.converged and residuals(matrix, solution.x, b).max() <= tolerance


def test_a_start_is_used_and_no_argument_is_changed():
    matrix, b = system()
    exact = np.linalg.solve(matrix.toarray(), b)
    start, saved = exact * (1 + 1e-7), b.copy()
    assert iterative.pcg(matrix, b, start=exact).rounds == 0
    assert 0 < iterative.pcg(matrix, b, start=start).rounds < iterative.pcg(matrix, b).rounds / 2
    assert (b == saved).all() and (start == exact * (1 + 1e-7)).all()


@pytest.mark.parametrize("b", [np.zeros((60, 0)), np.zeros((60, 5)), sparse.eye_array(60, 7)])
def test_empty_zero_and_sparse_columns(b):
    matrix, solution = system()[0], iterative.pcg(system()[0], b)
    np.testing.assert_allclose(matrix @ solution.x, sparse.csr_array(b).toarray(), atol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "options", "status"),
    [
        (system()[0], {"max_rounds": 2}, "out of rounds"),
        (-system()[0], {}, "breakdown"),
        (system()[0], {"tolerance": 1e-30}, "stagnated|breakdown"),
        (sparse.diags_array(1.0 * (np.arange(60) > 0)), {"tolerance": 1e-4}, ""),
    ],
)
def test_no_convergence_is_said_once(matrix, options, status):
    with pytest.warns(iterative.ConvergenceWarning, match=status or None) as caught:
        solution = iterative.pcg(matrix, system()[1], **options)
    assert not solution.converged and [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        (np.ones((59, 5)), {}, "60"),
        (np.full((60, 5), np.nan), {}, "finite"),
        (np.ones((60, 5)), {"start": np.ones(60)}, "start has the shape"),
        (np.ones((60, 5)), {"precision": "half"}, "unknown precision"),
        (np.ones((60, 5)), {"rule": "best"}, "unknown rule"),
        (np.ones((60, 5)), {"preconditioner": sparse.eye_array(7)}, "60"),
    ],
)
def test_misuse_is_explained(b, options, message):
    with pytest.raises(ValueError, match=message):
        iterative.pcg(system()[0], b, **options)


@pytest.mark.parametrize("which", ["none", "klei", "klei+ms+dam", "national"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
def test_the_operators_of_a_model_carry_a_batch(which, tolerance):
    if which == "national":
        e = mace.national_equations(random_model(0, 2, True, True, "random")[0])
    else:
        e = mace.international_equations(*random_case(0, n=200).frames(), reduce=which)
    x = np.random.default_rng(0).normal(size=(len(e.rhs), 35))
    b = e.matrix.toarray() @ x
    np.testing.assert_allclose(e.operator @ x, b, atol=1e-12 * abs(b).max())
    singly = np.column_stack([e.preconditioner @ column for column in b.T])
    np.testing.assert_allclose(e.preconditioner @ b, singly, atol=1e-10 * abs(singly).max())
    solution = iterative.pcg(e.operator, b, e.preconditioner, tolerance=tolerance)
    assert solution.converged and residuals(e.matrix, solution.x, b).max() <= tolerance
