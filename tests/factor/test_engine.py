"""The built-in engine's paths: the fringe, stored places, and threads."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import factor
from factor.supernodal import engine, groups, numeric, schedule, symbolic
from tests.reference import matrices
from tests.reference.factor import check_against_dense


@pytest.fixture(scope="module")
def set_threads():
    """Threads, narrow panels and short stretches of work, however small the matrix."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numeric, "_WORTH_A_THREAD", 40)
        patch.setattr(symbolic, "PANEL_WIDTH", 7)
        patch.setattr(groups, "_WORTH_SHARING", 0)
        patch.setattr(groups, "_A_TASK", 0)
        patch.setattr(schedule, "_SUBTREES", 6)

        def set_count(count):
            for module in (numeric, engine):
                patch.setattr(module, "thread_count", lambda: count)

        yield set_count


@given(matrices.animal_models(), st.sampled_from(["auto", "amd", "natural"]))
def test_animal_models_are_factored_and_factored_again(matrix, method):
    f = factor.cholesky(matrix, method)
    check_against_dense(f, matrix)
    second = matrix + sparse.diags_array(matrix.diagonal() * np.arange(matrix.shape[0]))
    check_against_dense(f.refactor(second), second)


@given(matrices.animal_models(), st.sampled_from([0, 2, 50]))
def test_the_fringe_may_end_anywhere(matrix, fringe):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "lay_out", lambda tree, merge: symbolic.lay_out(tree, fringe=fringe))
        check_against_dense(factor.cholesky(matrix), matrix)


@given(matrices.of(matrices.definite) | matrices.animal_models(), st.integers(2, 4))
def test_threads_change_no_bit(set_threads, matrix, count):
    b = np.random.default_rng(0).normal(size=(matrix.shape[0], 33))
    set_threads(1)
    alone = factor.cholesky(matrix).solve(b)
    set_threads(count)
    f = factor.cholesky(matrix)
    assert (f.solve(b) == alone).all()
    check_against_dense(factor.cholesky(matrix, precision="mixed"), matrix)
    check_against_dense(f, matrix)


@given(matrices.of(matrices.singular))
def test_threads_find_the_dependent_equations(set_threads, matrix):
    set_threads(3)
    f, b = factor.cholesky(matrix), matrix @ np.arange(matrix.shape[0])
    assert f.rank == matrix.shape[0] - 4
    np.testing.assert_allclose(matrix @ f.solve(b), b, atol=1e-8 * abs(b).max())


def test_threads_name_the_same_equation_of_an_indefinite_matrix(set_threads):
    good, named = matrices.definite(0, 30, "dense"), set()
    bad = np.ones((30, 30)) - 0.5 * np.eye(30)
    matrix = sparse.block_diag([good, bad, good, bad, bad, good], format="csr")
    for count in (1, 2, 3, 4) * 5:
        set_threads(count)
        with pytest.raises(factor.NotPositiveDefiniteError) as caught:
            factor.cholesky(matrix, "natural")
        named.add(caught.value.equation)
    assert len(named) == 1 and named.pop() // 30 in (1, 3, 4)


def test_a_factor_recovers_from_a_failed_refactor(set_threads):
    set_threads(2)
    matrix = matrices.definite(0, 100, "hubs")
    f = factor.cholesky(matrix)
    with pytest.raises(factor.NotPositiveDefiniteError):
        f.refactor(matrix - 0.99 * sparse.diags_array(matrix.diagonal()))
    check_against_dense(f.refactor(matrix), matrix)


def scrambled(matrix, seed, storage):
    """Each entry as two parts, in random order, with a stored zero on one side of the diagonal."""
    rng, entries, n = np.random.default_rng(seed), matrix.tocoo(), matrix.shape[0]
    values = np.r_[entries.data / 4, entries.data * 0.75, 0]
    rows, columns = np.r_[entries.row, entries.row, n - 1], np.r_[entries.col, entries.col, 0]
    order = rng.permutation(len(values))
    if storage is sparse.coo_array:
        return storage((values[order], (rows[order], columns[order])), shape=(n, n))
    order = order[np.argsort(rows[order], kind="stable")]
    start = np.searchsorted(rows[order], np.arange(n + 1))
    return storage((values[order], columns[order], start), shape=(n, n))


@pytest.mark.parametrize("storage", [sparse.csr_array, sparse.csc_array, sparse.coo_array])
@given(matrices.of(matrices.definite))
def test_entries_may_be_repeated_and_in_any_order(storage, matrix):
    stored, b = scrambled(matrix, 0, storage), np.sqrt(matrix.diagonal())
    f, expected = factor.cholesky(stored), np.linalg.solve(matrix.toarray() / np.outer(b, b), b / b)
    for new, times in ((2 * stored.data, 2), (scrambled(matrix, 1, storage), 1), (4 * matrix, 4)):
        np.testing.assert_allclose(f.refactor(new).solve(b) * b * times, expected, atol=1e-10)


def test_a_matrix_that_its_owner_rearranges_in_place_is_read_anew():
    matrix = matrices.definite(0, 40, "random")
    stored = scrambled(matrix, 0, sparse.csr_array)
    f, logdet = factor.cholesky(stored), np.linalg.slogdet(matrix.toarray())[1]
    stored.sort_indices()
    assert f.refactor(stored).logdet() == pytest.approx(logdet)
