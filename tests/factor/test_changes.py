"""Updates and downdates, against the dense matrix that they lead to."""

import copy
import pickle
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import factor
from factor import state
from factor.supernodal import symbolic
from factor.supernodal.engine import Supernodal
from tests.reference import matrices
from tests.reference.elimination import column_counts
from tests.reference.factor import check_triangle, generalised_inverse

pytestmark = pytest.mark.filterwarnings("error::factor.InconsistentWarning")
definite = matrices.of(matrices.definite) | matrices.animal_models()
seeds = st.integers(0, 999)


@pytest.fixture(scope="module", autouse=True)
def narrow_panels():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(symbolic, "PANEL_WIDTH", 21)
        yield


@contextmanager
def never_factoring():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Supernodal, "factorise", lambda *_, **__: pytest.fail("it factored anew"))
        yield


def check(f, dense):
    size = np.sqrt(np.where(dense.diagonal() > 0, dense.diagonal(), 1))
    outer, p = np.outer(size, size), f.permutation
    assert f.rank == np.linalg.matrix_rank(dense / outer, tol=1e-9)
    inverse, b = generalised_inverse(dense, f.dependent), dense @ (1 / size)
    np.testing.assert_allclose(f.solve(b) * size, inverse @ b * size, atol=1e-7)
    roots = check_triangle(f, dense)[0].diagonal()
    assert f.logdet() == pytest.approx(2 * np.log(roots[roots > 0]).sum(), abs=1e-7)
    selected = f.selected_inverse().tocoo()
    at = selected.coords
    assert set(zip(*np.nonzero(abs(dense / outer) > 1e-12), strict=True)) <= set(
        zip(*at, strict=True)
    )
    np.testing.assert_allclose(selected.data * outer[at], (inverse * outer)[at], atol=1e-7)
    stored = sparse.csr_array((np.ones(selected.nnz), at))
    assert f.plan.factor_nonzeros == column_counts(stored, p).sum()


def within_the_pattern(f, dense, rng, count):
    """Each column has some of the rows of one column of L, among them its diagonal."""
    lower, c = f.L().toarray(), np.zeros((len(dense), count))
    chosen = rng.integers(0, len(dense), count)
    c[f.permutation] = (lower[:, chosen] != 0) * (rng.random(c.shape) < 0.6)
    c[f.permutation[chosen], range(count)] = 1
    return c * rng.normal(size=c.shape) * np.sqrt(dense.diagonal())[:, None]


def anywhere(dense, rng, count):
    c = rng.normal(size=(len(dense), count)) * (rng.random((len(dense), count)) < 2 / len(dense))
    return c * np.sqrt(np.where(dense.diagonal() > 0, dense.diagonal(), 1))[:, None]


def factored(matrix, engine, rng):
    return factor.cholesky(
        matrix, rng.permutation(matrix.shape[0]) if rng.random() < 0.5 else "auto", engine
    )


@given(definite, seeds, st.integers(1, 3))
def test_changes_within_the_pattern_walk_the_tree(engine, matrix, seed, count):
    rng, dense = np.random.default_rng(seed), matrix.toarray()
    f = factored(matrix, engine, rng)
    first, second = (within_the_pattern(f, dense, rng, count) for _ in range(2))
    with never_factoring():
        f.update(sparse.csc_array(first)).update(sparse.coo_array(second))
        check(f, dense + first @ first.T + second @ second.T)
        check(f.downdate(first), dense + second @ second.T)


@given(definite | matrices.of(matrices.singular), seeds, st.lists(st.integers(0, 5), max_size=6))
def test_any_sequence_of_changes(engine, matrix, seed, steps):
    rng, added = np.random.default_rng(seed), []
    f, start = factored(matrix, engine, rng), matrix.toarray()
    order = f.permutation
    for step in (0, *steps):
        if step <= 1:
            added.append(anywhere(start, rng, 1 + 2 * step))
            f.update(added[-1])
        elif step == 2 and added:
            f.downdate(added.pop(0))
        elif step == 3:
            f = pickle.loads(pickle.dumps(f))
        elif step == 4:
            f, start, added = f.refactor(2 * matrix.data), 2 * matrix.toarray(), []
        elif step == 5:
            check(f, start + sum(c @ c.T for c in added))
    check(f, start + sum(c @ c.T for c in added))
    assert (f.permutation == order).all()


@given(seeds, st.integers(2, 40))
def test_records_come_and_go_in_singular_equations(engine, seed, n):
    """A mean and two classes. A level's last record takes its equation with it."""
    rng = np.random.default_rng(seed)
    classes = [np.eye(levels)[rng.integers(0, levels, n)] for levels in (1, 9, 4)]
    records = np.hstack(classes).T * np.sqrt(rng.uniform(0.1, 3, n))
    f = factor.cholesky_gram(records, engine=engine)
    f.L()
    with never_factoring():
        f.update(records[:, 0]).downdate(records[:, 0])
    for k in range(1, n):
        f.downdate(records[:, k - 1])
        assert f.rank == np.linalg.matrix_rank(records[:, k:])
    check(f.update(records[:, :-1]), records @ records.T)


@given(definite, seeds, st.booleans(), st.integers(0, 2))
def test_a_refused_downdate_changes_no_bit(engine, matrix, seed, is_within, harmless):
    rng, dense = np.random.default_rng(seed), matrix.toarray()
    f = factored(matrix, engine, rng)
    c = within_the_pattern(f, dense, rng, harmless + 1)
    c[:, -1] += (not is_within) * np.sqrt(dense.diagonal())
    c /= np.sqrt((c * np.linalg.solve(dense, c)).sum(axis=0))
    before, b = f.L(), np.arange(len(dense))
    solution = f.solve(b)
    with pytest.raises(factor.NotPositiveDefiniteError):
        f.downdate(c * [*[0.3] * harmless, 1.001])
    assert (f.L() != before).nnz == 0 and (f.solve(b) == solution).all()
    check(f, dense)


def test_a_declared_matrix_may_not_turn_singular(engine):
    f = factor.cholesky([[2.0, 1.0], [1.0, 1.0]], engine=engine, definite=True)
    with pytest.raises(factor.NotPositiveDefiniteError, match="leave out definite=True"):
        f.downdate([1, 0])
    assert f.solve([3, 2]) == pytest.approx([1, 1])


def test_small_steps_do_not_hide_the_loss_of_an_equation():
    f = factor.cholesky([[1.0, 0.0], [0.0, 1.0]])
    for left in 1e-3 ** np.arange(4):
        f.downdate([np.sqrt(0.999 * left), 0])
    assert f.downdate([1e-6, 0]).dependent.tolist() == [0]


def test_a_huge_update_leaves_no_stale_scale(monkeypatch):
    monkeypatch.setattr(state, "has_room", lambda needed: False)  # the inverse forces a new factor
    f = factor.cholesky([[2.0, 1.0], [1.0, 2.0]]).update([1e12, 0])
    for _ in range(2):
        assert f.inverse_diagonal() == pytest.approx([1e-24, 0.5], rel=1e-12, abs=0)


def test_a_mixed_factor_turns_double():
    matrix = matrices.definite(0, 50, "hubs")
    c = anywhere(dense := matrix.toarray(), np.random.default_rng(0), 2)
    f = factor.cholesky(matrix, precision="mixed").update(c)
    assert f.precision == "double"
    check(f, dense + c @ c.T)


def test_copies_and_the_callers_columns_are_independent(monkeypatch):
    monkeypatch.setattr(state, "_MOST_WAITING", 2)
    f, c = factor.cholesky(np.eye(2) + 1), sparse.csc_array([[1.0], [2.0]])
    twin = copy.copy(f.update(c))
    c.data[:] = [0, 1]
    f.update(c).update(c).update(c)
    assert c.nnz == 2
    check(twin, np.array([[3.0, 3.0], [3.0, 6.0]]))
    check(f, np.array([[3.0, 3.0], [3.0, 9.0]]))


def test_an_interrupted_update_has_not_happened(monkeypatch):
    def interrupted(*arguments):
        rotate(*arguments)
        raise KeyboardInterrupt

    f, rotate = factor.cholesky(np.eye(2) + 1), state.rotate
    monkeypatch.setattr(state, "rotate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        f.update([1.0, 2.0])
    check(f, np.eye(2) + 1)
