"""GMRES, the conjugate gradients that lead it, and Chebyshev's preconditioner."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from factor.iterative import restarted
from factor.iterative.arnoldi import Arnoldi
from factor.iterative.batches import BatchOperator, as_batch, new_batch
from factor.iterative.indefinite import solve_symmetric
from factor.iterative.polynomial import chebyshev
from factor.iterative.restarted import Restarted


def times(matrix, x, out):
    out[:] = matrix @ x


def system(matrix, rough=None):
    n, multiply = len(matrix), partial(times, matrix)
    roughly = multiply if rough is None else partial(times, rough)
    return Restarted(multiply, roughly, partial(times, np.eye(n)), np.linspace(1, 2, n))


@given(st.integers(0, 99), st.integers(6, 70))
def test_a_cycle_leaves_the_least_residual_of_its_space(seed, n):
    rng = np.random.default_rng(seed)
    matrix, b = np.eye(n) + rng.normal(size=(n, n)) / n**0.5, rng.normal(size=n)
    (arnoldi := Arnoldi((n,), 4, float)).vector(0)[:] = b
    arnoldi.begin()
    norms = [arnoldi.step(partial(times, matrix))[0] for _ in range(4)]
    space = np.column_stack([np.linalg.matrix_power(matrix, k) @ b for k in range(4)])
    best = space @ np.linalg.lstsq(matrix @ space, b)[0]
    np.testing.assert_allclose(arnoldi.correction(), best, atol=1e-8)
    assert norms[-1] == pytest.approx(np.linalg.norm(b - matrix @ best))
    arnoldi.keep_residual()
    np.testing.assert_allclose(arnoldi.vector(0), b - matrix @ best, atol=1e-8)


@pytest.mark.parametrize("n", [1, 5, 90])
def test_a_batch_is_solved_beyond_its_rough_product_and_its_single_precision(n, monkeypatch):
    monkeypatch.setattr(restarted, "_USUAL", 8)
    rng = np.random.default_rng(n)
    matrix = np.diag(rng.uniform(1, 30, n)) + rng.normal(size=(n, n)) / n
    b = as_batch(rng.normal(size=(n, 20)))  # the other columns are 0
    found = system(matrix, matrix * (1 + 1e-4)).solve(b, new_batch(n), 1e-10, 2000)
    assert found.converged
    np.testing.assert_allclose(found.x, np.linalg.solve(matrix, b), atol=1e-9)


def test_cycles_that_are_too_short_are_made_longer(monkeypatch):
    monkeypatch.setattr(restarted, "_USUAL", 8)
    shift, b = np.roll(np.eye(20), 1, axis=0), np.eye(20)[0]  # no progress before the last step
    found = system(shift).solve(b, np.zeros(20), 1e-10, 2000)
    assert found.converged
    np.testing.assert_allclose(shift @ found.x, b, atol=1e-9)


@pytest.mark.parametrize(("rounds", "status"), [(1, "out of rounds"), (500, "stagnated")])
def test_a_failure_is_told(rounds, status):
    found = system(np.diag([1.0, 2.0, 0.0])).solve(np.ones(3), np.zeros(3), 1e-10, rounds)
    assert found.status in (status, "breakdown") and found.residual > 0.1


def test_gmres_takes_over_where_conjugate_gradients_break_down():
    matrix, b = np.diag([1.0, -1.0]), np.ones(2)
    found = solve_symmetric(system(matrix), b, np.zeros(2), 1e-12, 50, lambda *_: None)
    assert found.converged
    np.testing.assert_allclose(found.x, [1, -1])


def test_chebyshevs_steps_are_symmetric_and_draw_the_eigenvalues_together():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    matrix = basis * np.linspace(0.4, 5, 40) @ basis.T
    operators = (BatchOperator(40, partial(times, each)) for each in (matrix, np.eye(40)))
    closer = chebyshev(*operators, 4, 4) @ np.eye(40)
    np.testing.assert_allclose(closer, closer.T, atol=1e-12)
    assert abs(np.linalg.eigvals(closer @ matrix) - 1).max() < 0.3
