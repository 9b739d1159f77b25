"""A factor may be shared between threads, and copied."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import factor

SIDE = 60
LINE = sparse.diags_array([-1, 2.01, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
GRID, B = sparse.kronsum(LINE, LINE).tocsr(), np.ones(SIDE**2)
EIGENVALUES = np.linalg.eigvalsh(LINE.toarray())
LOGDET = np.log(EIGENVALUES[:, None] + EIGENVALUES).sum()


def at_once(*calls):
    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(lambda call: [call() for _ in range(4)], calls))


def test_one_thread_turns_a_mixed_factor_double_while_another_solves():
    for _ in range(10):
        f = factor.cholesky(GRID, precision="mixed")
        solutions, logdets = at_once(lambda f=f: f.solve(B), f.logdet)
        assert [*logdets, f.logdet()] == pytest.approx([LOGDET] * 5, abs=1e-8)
        assert all(abs(GRID @ x - B).max() < 1e-11 for x in solutions)


def test_a_call_sees_the_factor_wholly_before_or_after_a_refactor(engine, monkeypatch):
    monkeypatch.setattr(factor.state, "has_room", lambda needed: False)  # the inverse overwrites
    f, scales = factor.cholesky(GRID, engine=engine), iter([9, 1] * 10)
    first = f.inverse_diagonal()[0]
    for _ in range(5):
        _, solutions, diagonals = at_once(
            lambda: f.refactor(next(scales) * GRID), lambda: f.solve(B), f.inverse_diagonal
        )
        assert all(min(abs(k * GRID @ x - B).max() for k in (1, 9)) < 1e-10 for x in solutions)
        assert all(round(first / each[0], 9) in (1, 9) for each in diagonals)


def test_a_call_sees_the_factor_wholly_before_or_after_a_change(engine):
    f, c = factor.cholesky(GRID, engine=engine), np.zeros((SIDE**2, 2))
    c[[0, 1], 0] = c[[-1, -2], 1] = 3
    changed, steps = GRID + sparse.csr_array(c) @ sparse.csr_array(c.T), [f.downdate, f.update] * 10
    for _ in range(5):
        _, solutions, triangles = at_once(lambda: steps.pop()(c), lambda: f.solve(B), f.L)
        assert all(min(abs(a @ x - B).max() for a in (GRID, changed)) < 1e-10 for x in solutions)
        traces = [(lower.data**2).sum() - GRID.trace() for lower in triangles]
        assert all(round(trace, 6) in (0, 36) for trace in traces)


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_a_copy_is_independent(engine, twin):
    original = factor.cholesky(GRID, engine=engine)
    changed, kept = twin(original).refactor(3 * GRID), twin(original)
    assert original.logdet() == pytest.approx(LOGDET)
    original.refactor(5 * GRID)
    expected = LOGDET + len(B) * np.log([1, 3, 5])
    assert [each.logdet() for each in (kept, changed, original)] == pytest.approx(expected)
