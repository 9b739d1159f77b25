from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import factor
import ordering
from factor import memory
from factor.supernodal import symbolic
from ordering import threads
from tests.reference import matrices
from tests.reference.factor import check_against_dense, unit_scaled

orderings = st.sampled_from(["auto", "natural", "metis"])


@given(matrices.of(matrices.definite), orderings)
def test_definite_matrices(engine, matrix, method):
    check_against_dense(factor.cholesky(matrix, method, engine), matrix)


@pytest.mark.parametrize("shape", ["random", "hubs", "dense"])
@pytest.mark.parametrize("precision", ["double", "mixed"])
@pytest.mark.parametrize("width", [5, 150])
def test_supernodes_cut_into_panels(monkeypatch, shape, precision, width):
    monkeypatch.setattr(symbolic, "PANEL_WIDTH", width)
    matrix = matrices.definite(1, 500, shape)
    check_against_dense(factor.cholesky(matrix, precision=precision), matrix)


@given(matrices.of(matrices.singular), orderings)
def test_singular_matrices_get_a_generalised_inverse(engine, matrix, method):
    f, dense = factor.cholesky(matrix, method, engine), matrix.toarray()
    assert f.rank == len(dense) - 4 == np.linalg.matrix_rank(dense)
    b = dense @ np.random.default_rng(0).normal(size=len(dense))
    np.testing.assert_allclose(dense @ f.solve(b), b, atol=1e-8 * abs(b).max())

    kept = np.ix_(*[np.setdiff1d(range(len(dense)), f.dependent)] * 2)
    inverse = np.zeros_like(dense)
    inverse[kept] = np.linalg.inv(dense[kept])
    assert f.logdet() == pytest.approx(np.linalg.slogdet(dense[kept])[1], abs=1e-7)
    np.testing.assert_allclose(f.selected_inverse().toarray(), inverse * (dense != 0), atol=1e-8)


def test_an_inconsistent_system_warns(engine):
    with pytest.warns(factor.InconsistentWarning, match="equation 1 contradicts"):
        factor.cholesky(np.ones((2, 2)), "natural", engine).solve([1, 2])


@pytest.mark.parametrize("n", [3, 40, 300])
@pytest.mark.parametrize("method", ["natural", "amd"])
def test_an_indefinite_matrix_names_its_equation(engine, n, method):
    matrix = linalg.block_diag(matrices.definite(0, n, "random").toarray(), [[1, 2], [2, 1]], 1)
    with pytest.raises(factor.NotPositiveDefiniteError, match=f"equation ({n}|{n + 1}) ") as caught:
        factor.cholesky(sparse.csr_array(matrix), method, engine)
    assert caught.value.equation in (n, n + 1)


@pytest.mark.parametrize(
    "matrix", [[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[1, 1, 0], [1, 1, 1], [0, 1, 1]]]
)
def test_a_zero_or_negative_pivot_does_not_hide_indefiniteness(engine, matrix):
    with pytest.raises(factor.NotPositiveDefiniteError):
        factor.cholesky(matrix, "natural", engine)


@pytest.mark.parametrize("storage", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_refactor_takes_a_matrix_or_its_values(engine, storage):
    first = storage(matrices.definite(3, 80, "hubs"))
    second = storage(first + sparse.diags_array(first.diagonal()))
    f = factor.cholesky(first, engine=engine)
    check_against_dense(f.refactor(second), second)
    check_against_dense(f.refactor(3 * first.data), 3 * first)
    with pytest.raises(ValueError, match="outside the pattern"):
        f.refactor(first.toarray() + 1e-30)


def test_a_plan_or_a_permutation_is_followed(engine):
    matrix = matrices.definite(4, 60, "random")
    plan = ordering.order(matrix, "metis")
    assert factor.cholesky(matrix, plan, engine).plan is plan
    f = factor.cholesky(matrix, plan.permutation[::-1], engine)
    assert (f.plan.permutation == plan.permutation[::-1]).all()
    check_against_dense(f, matrix)


@given(matrices.of(matrices.definite), st.sampled_from([1e-200, 1, 1e150]))
def test_mixed_precision_is_as_good_as_double(matrix, size):
    dense, scale = unit_scaled(matrix)
    b = np.random.default_rng(0).normal(size=len(dense))
    f = factor.cholesky(matrix, precision="mixed")
    x = f.solve(size * b / scale) / scale / size
    assert f.precision == "mixed"
    assert np.linalg.norm(dense @ x - b) < 1e-13 * np.linalg.norm(b)


@pytest.mark.parametrize("condition", [1e5, 1e7, 1e9, 1e11])
def test_mixed_precision_falls_back_when_single_is_not_enough(condition):
    rng = np.random.default_rng(0)
    q = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    matrix = (q / np.geomspace(1, condition, 200)) @ q.T
    x = rng.normal(size=200)
    f = factor.cholesky(matrix, precision="mixed")
    assert np.linalg.norm(f.solve(matrix @ x) - x) < 1e-15 * condition * np.linalg.norm(x)
    assert f.precision == "double" or condition < 1e8


def test_a_singular_matrix_falls_back_to_double():
    matrix = matrices.singular(0, 100, "hubs")
    b = matrix @ np.ones(104)
    f = factor.cholesky(matrix, precision="mixed")
    np.testing.assert_allclose(matrix @ f.solve(b), b, atol=1e-9)
    assert (f.precision, f.rank) == ("double", 100)


def test_a_factor_too_large_is_refused_with_its_size(engine):
    arrow = sparse.lil_array(sparse.eye_array(400_000))
    arrow[0, :] = arrow[:, 0] = 1e-6
    with pytest.raises(factor.TooLargeError, match=r"needs [\d,.]+ GB.*try the ordering") as caught:
        factor.cholesky(arrow.tocsr(), "natural", engine)
    assert caught.value.needed > 3e11 > caught.value.available


def test_the_inverse_may_take_the_factors_place(monkeypatch):
    monkeypatch.setattr(factor.state, "has_room", lambda needed: False)
    matrix = matrices.definite(5, 100, "random")
    check_against_dense(factor.cholesky(matrix), matrix)


def test_a_containers_limit_counts(monkeypatch, tmp_path):
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "job" / "memory.max").write_text("1000\n")
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available_memory() == 0


@pytest.mark.parametrize(
    ("controllers", "limit", "usage", "prefix"),
    [
        ("", "memory.max", "memory.current", ""),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_the_other_processes_of_a_container_count(
    monkeypatch, tmp_path, controllers, limit, usage, prefix
):
    (tmp_path / "cgroup").write_text(f"4:{controllers}:/job\n")
    (group := tmp_path / controllers / "job").mkdir(parents=True)
    (group / limit).write_text(f"{10**12}\n")
    (group / usage).write_text(f"{10**12 - 1000}\n")
    (group / "memory.stat").write_text(
        f"anon 7\n{prefix}inactive_file 200\n{prefix}active_file 30\n"
    )
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available_memory() == 1230


@pytest.mark.filterwarnings("error")
def test_the_rounding_that_a_dependent_equation_gathers_is_no_warning():
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(299, 300))
    grid, b = sparse.kronsum(step.T @ step, step.T @ step), np.arange(90_000) - 44_999.5
    assert np.linalg.norm(grid @ factor.cholesky(grid).solve(b) - b) < 1e-9 * np.linalg.norm(b)


def test_dropped_pivots_that_cost_accuracy_are_warned_of():
    x = np.linspace(0, 1, 200)
    kernel = np.exp(-((x[:, None] - x) ** 2) / 0.02)
    with pytest.warns(factor.InconsistentWarning, match="singular"):
        factor.cholesky(kernel).solve(kernel.sum(axis=1))


@pytest.mark.parametrize(("asked", "expected"), [("3", 3), ("", 8)])
def test_a_blas_that_threadpoolctl_does_not_see(monkeypatch, asked, expected):
    monkeypatch.setattr(threads, "_blas", lambda: SimpleNamespace(lib_controllers=[]))
    monkeypatch.setattr("os.cpu_count", lambda: 8)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", asked)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads.thread_count() == expected


def test_the_callers_arrays_are_left_alone(engine):
    matrix, b = matrices.definite(6, 30, "random"), np.ones(30)
    saved = matrix.copy()
    factor.cholesky(matrix, engine=engine).solve(b)
    assert (matrix != saved).nnz == 0 and (b == 1).all()


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: factor.cholesky([[2, 1], [0, 2]]), r"not symmetric: entries \(0, 1\)"),
        (lambda: factor.cholesky([[1, np.nan], [np.nan, 1]]), r"entry \(0, 1\) is nan"),
        (lambda: factor.cholesky(np.eye(2) * 1j), "real numbers"),
        (lambda: factor.cholesky(np.ones((2, 3))), "square"),
        (lambda: factor.cholesky(np.eye(2), engine="mkl"), "unknown engine"),
        (lambda: factor.cholesky(np.eye(2)).solve(np.ones(3)), "2 rows"),
        (lambda: factor.cholesky(np.eye(2)).solve([1, np.inf]), "finite"),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()


def test_threads_that_share_the_subtrees_give_the_same_inverse(monkeypatch):
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    grid = sparse.kronsum(line, line, format="csr")
    monkeypatch.setattr("factor.supernodal.inverse._WORTH_THREADS", 0)
    monkeypatch.setattr("factor.supernodal.inverse.thread_count", lambda: 3)
    inverse = factor.cholesky(grid).selected_inverse().tocoo()
    assert inverse.nnz == grid.nnz
    np.testing.assert_allclose(inverse.data, np.linalg.inv(grid.toarray())[inverse.coords])
