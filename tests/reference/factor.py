"""All that a factor gives, by dense algebra."""

import numpy as np
import pytest


def unit_scaled(matrix):
    scale = 1 / np.sqrt(matrix.diagonal())
    return matrix.toarray() * np.outer(scale, scale), scale


def check_against_dense(f, matrix):
    dense, scale = unit_scaled(matrix)
    inverse = np.linalg.inv(dense)
    b = np.random.default_rng(0).normal(size=(len(dense), 3))
    np.testing.assert_allclose(
        f.solve(b / scale[:, None]) / scale[:, None], inverse @ b, atol=1e-11
    )
    np.testing.assert_allclose(f.solve(b[:, 0] / scale) / scale, inverse @ b[:, 0], atol=1e-11)
    assert f.rank == len(dense)
    assert f.logdet() == pytest.approx(
        np.linalg.slogdet(dense)[1] - 2 * np.log(scale).sum(), abs=1e-8
    )
    selected = f.selected_inverse().toarray() / np.outer(scale, scale)
    np.testing.assert_allclose(selected, inverse * (dense != 0), atol=1e-11)
    np.testing.assert_allclose(f.inverse_diagonal() / scale**2, np.diag(inverse), rtol=1e-10)
    root = f.solve_root(np.eye(len(dense))) / scale[:, None]
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-11)


def dense_factor(dense, dependent=()):
    """Cholesky's method, column by column. The column of a dependent equation stays zero."""
    lower = np.zeros_like(dense)
    for j in range(len(dense)):
        if j not in dependent:
            column = dense[j:, j] - lower[j:, :j] @ lower[j, :j]
            lower[j:, j] = column / np.sqrt(column[0])
    return lower


def generalised_inverse(dense, dependent):
    kept = np.ix_(*[np.setdiff1d(range(len(dense)), dependent)] * 2)
    scale, inverse = np.diag(dense[kept]) ** -0.5, np.zeros_like(dense)
    inverse[kept] = np.linalg.inv(dense[kept] * np.outer(scale, scale)) * np.outer(scale, scale)
    return inverse


def check_triangle(f, dense):
    """Return the dense L, and the size of each of its rows."""
    p = f.permutation
    expected = dense_factor(dense[np.ix_(p, p)], set(np.argsort(p)[f.dependent]))
    size = np.sqrt(np.where(np.diag(dense) > 0, np.diag(dense), 1))[p, None]
    np.testing.assert_allclose(f.L().toarray() / size, expected / size, atol=1e-9)
    return expected, size
