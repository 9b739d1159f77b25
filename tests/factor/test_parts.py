"""The ways to give a matrix, and the parts of its factor, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import factor
from factor.supernodal import entries, paths, symbolic
from tests.reference import matrices
from tests.reference.factor import check_against_dense, check_triangle, generalised_inverse

pytestmark = pytest.mark.filterwarnings("error::factor.InconsistentWarning")
any_matrix = matrices.of(matrices.definite) | matrices.of(matrices.singular)
any_matrix |= matrices.animal_models()
seeds = st.integers(0, 999)
storages = st.sampled_from([sparse.csr_array, sparse.csc_matrix, sparse.coo_array, np.asarray])


@pytest.fixture(scope="module", autouse=True)
def narrow_panels():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(symbolic, "PANEL_WIDTH", 21)
        yield


def factored(matrix, engine, seed):
    """In an order that is no postorder for half the seeds."""
    shuffled = np.random.default_rng(seed).permutation(matrix.shape[0])
    return factor.cholesky(matrix, shuffled if seed % 2 else "auto", engine)


def sizes(matrix):
    return np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))[:, None]


def sprinkled(seed, shape):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) * (rng.random(shape) < 1.5 / shape[0])


@given(any_matrix, seeds)
def test_the_triangle_with_and_without_roots(engine, matrix, seed):
    f = factored(matrix, engine, seed)
    expected, size = check_triangle(f, matrix.toarray())
    assert (f.permutation == f.plan.permutation).all() and f.L().nnz <= f.plan.factor_nonzeros
    unit, d = f.ldl()
    assert (unit.diagonal() == 1).all() and np.count_nonzero(d) == f.rank
    np.testing.assert_allclose(unit.toarray() * np.sqrt(d) / size, expected / size, atol=1e-9)


@given(any_matrix, seeds, st.booleans(), st.sampled_from([1, 2, 5, 35]))
def test_triangular_solves(engine, matrix, seed, is_sparse, count):
    f = factored(matrix, engine, seed)
    lower, size = check_triangle(factored(matrix, "builtin", seed), matrix.toarray())
    x = sprinkled(seed, (len(lower), count)) * (lower.diagonal() > 0)[:, None]
    down, up = (
        f.solve_lower(lower @ x, sparse=is_sparse),
        f.solve_upper(lower.T @ (x / size), sparse=is_sparse),
    )
    assert sparse.issparse(down) == sparse.issparse(up) == is_sparse
    np.testing.assert_allclose(sparse.csr_array(down).toarray(), x, atol=1e-8)
    np.testing.assert_allclose(sparse.csr_array(up).toarray() * size, x, atol=1e-8)


@given(any_matrix, seeds, storages)
def test_sparse_solutions(engine, matrix, seed, storage):
    f, dense = factored(matrix, engine, seed), matrix.toarray()
    b = dense @ (sprinkled(seed, (len(dense), 6)) / sizes(dense))
    x, expected = f.solve(storage(b), sparse=True), generalised_inverse(dense, f.dependent) @ b
    np.testing.assert_allclose(x.toarray() * sizes(dense), expected * sizes(dense), atol=1e-8)
    assert f.solve(b[:, 0], sparse=True).shape == (len(b),)


def test_a_sparse_solution_takes_only_the_blocks_that_it_reaches(monkeypatch):
    monkeypatch.setattr(paths, "_VALUES_AT_ONCE", 1)
    blocks = sparse.eye_array(100_000)  # the dense inverse would take 320 GB
    f = factor.cholesky(sparse.kron(blocks, [[2.0, 1.0], [1.0, 1.0]]))
    error = f.solve(sparse.eye_array(200_000), sparse=True) - sparse.kron(
        blocks, [[1, -1], [-1, 2]]
    )
    assert abs(error).max() < 1e-14


def test_a_sparse_solution_that_would_not_fit_is_refused():
    chain = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(300_000,) * 2)
    with pytest.raises(factor.TooLargeError, match="fewer columns"):
        factor.cholesky(chain).solve(sparse.eye_array(300_000), sparse=True)


@given(any_matrix, seeds, st.sampled_from([-1e9, 1e9]), st.booleans())
def test_any_entries_of_the_inverse(engine, matrix, seed, cost_of_inverting, has_room):
    f, dense, rng = factored(matrix, engine, seed), matrix.toarray(), np.random.default_rng(seed)
    expected = generalised_inverse(dense, f.dependent) * (size := sizes(dense) * sizes(dense).T)
    some = rng.integers(0, len(dense), (2, 7))
    stored = np.hstack([some, matrix.tocoo().coords])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entries, "_A_VALUE", cost_of_inverting)
        patch.setattr(factor.state, "has_room", lambda needed: has_room)
        for at in (tuple(stored), np.ix_(*some), (0, np.arange(len(dense))), (0, 0)):
            np.testing.assert_allclose(f.inverse_entries(*at) * size[at], expected[at], atol=1e-8)
    assert f.inverse_entries([], []).shape == (0,)


@given(matrices.of(matrices.definite), st.sampled_from(["lower", "upper"]), storages, st.booleans())
def test_one_triangle_stands_for_the_matrix(engine, matrix, triangle, storage, other_is_junk):
    kept = np.tri(matrix.shape[0], dtype=bool)
    kept = kept if triangle == "lower" else kept.T
    given = storage(np.where(kept, matrix.toarray(), np.nan if other_is_junk else 0))
    f = factor.cholesky(given, engine=engine, triangle=triangle)
    check_against_dense(f, matrix)
    check_against_dense(f.refactor(2 * matrix), 2 * matrix)
    if sparse.issparse(given):
        check_against_dense(f.refactor(3 * given.data), 3 * matrix)


@given(matrices.of(matrices.singular))
def test_a_shift_holds_until_another_is_given(engine, matrix):
    identity, saved = sparse.eye_array(matrix.shape[0]), matrix.copy()
    f = factor.cholesky(matrix, engine=engine, shift=0.5)
    check_against_dense(f, matrix + 0.5 * identity)
    check_against_dense(f.refactor(2 * matrix.data), 2 * matrix + 0.5 * identity)
    assert f.refactor(matrix, shift=0).rank == f.refactor(matrix).rank == matrix.shape[0] - 4
    assert (matrix != saved).nnz == 0


@given(seeds, st.integers(1, 60), st.integers(0, 90), storages)
def test_normal_equations(engine, seed, n, count, storage):
    signs = np.sign(sprinkled(seed, (n, count)))  # whose products often cancel
    f = factor.cholesky_gram(storage(signs), 0.5, engine=engine)
    np.testing.assert_allclose(f.solve(signs @ signs.T + 0.5 * np.eye(n)), np.eye(n), atol=1e-12)
    b = sprinkled(seed, (n, count))
    check_against_dense(f.refactor_gram(storage(b)), sparse.csr_array(b @ b.T + 0.5 * np.eye(n)))
    assert factor.cholesky_gram(signs, engine=engine).rank == np.linalg.matrix_rank(signs @ signs.T)


@pytest.mark.parametrize("name", ["solve", "solve_lower", "solve_upper"])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_every_solve_warns_if_there_is_no_solution(engine, name, is_sparse):
    f = factor.cholesky(np.ones((2, 2)), "natural", engine)
    with pytest.warns(factor.InconsistentWarning, match="equation 1 contradicts") as caught:
        getattr(f, name)([[0, 1], [0, 2]], sparse=is_sparse)
    assert caught[0].filename == __file__


def test_a_matrix_without_equations(engine):
    f = factor.cholesky(np.zeros((0, 0)), engine=engine).update(np.zeros((0, 2)))
    assert f.L().shape == f.ldl()[0].shape == (0, 0) and f.inverse_entries([], []).size == 0
    for solve in (f.solve, f.solve_lower, f.solve_upper):
        assert solve(np.zeros((0, 3))).shape == solve(np.zeros((0, 3)), sparse=True).shape == (0, 3)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda f: factor.cholesky(np.eye(2), triangle="left"), "choose from lower, upper"),
        (lambda f: factor.cholesky(np.tri(2)), "give triangle="),
        (lambda f: factor.cholesky(np.eye(2), shift=np.nan), "one finite number"),
        (lambda f: f.refactor(np.eye(2), shift=[1, 2]), "one finite number"),
        (lambda f: factor.cholesky_gram([[np.inf]]), "B must hold finite"),
        (lambda f: factor.cholesky_gram(np.ones((2, 2, 2))), "a vector or a matrix"),
        (lambda f: f.refactor_gram(np.ones((3, 2))), "B needs 2 rows, and has 3"),
        (lambda f: f.update(np.ones((1, 2))), "C needs 2 rows, and has 1"),
        (lambda f: f.downdate([1j, 0]), "real numbers"),
        (lambda f: f.solve([np.nan, 0], sparse=True), "b must hold finite"),
        (lambda f: f.inverse_entries([0], [2]), "columns holds 2"),
        (lambda f: f.inverse_entries([-1], [0]), "rows holds -1"),
        (lambda f: f.inverse_entries([0.5], [0]), "whole numbers"),
        (lambda f: f.inverse_entries([0, 1], [0, 1, 1]), "do not pair up"),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse(factor.cholesky(np.eye(2)))


@given(st.integers(0, 999), st.integers(20, 1300), st.sampled_from([0, 0.01, 0.2]), st.booleans())
def test_long_chains_are_solved_through_their_branches_and_breaks(seed, n, odd, mixed):
    """Most equations hang on the next, some on a later one, and some on none."""
    rng, own = np.random.default_rng(seed), np.arange(n - 1)
    above = np.where(rng.random(n - 1) < odd, rng.integers(own + 1, n), own + 1)
    ties = rng.uniform(0.1, 1, n - 1) * (rng.random(n - 1) >= odd / 2)
    upper = sparse.csr_array((ties, (own, above)), (n, n))
    upper.eliminate_zeros()
    matrix = sparse.diags_array((upper + upper.T).sum(axis=1) + 0.05) - upper - upper.T
    f = factor.cholesky(matrix, "natural", precision="mixed" if mixed else "double")
    b = rng.normal(size=n) * (rng.random(n) < 0.1)
    expected = np.linalg.solve(matrix.toarray(), b)
    assert f.solve(b) == pytest.approx(expected, abs=1e-11)
    assert f.precision == ("mixed" if mixed else "double")
    assert f.solve(b, sparse=True).toarray() == pytest.approx(expected, abs=1e-11)
