import numpy as np
import pytest

from factor import dense


@pytest.fixture(params=[1000, 10], ids=["lapack", "strips"])
def square(request, monkeypatch):
    monkeypatch.setattr(dense, "_SAFE_ORDER", request.param)
    monkeypatch.setattr(dense, "_WIDE_STRIP", 16)
    draws = np.random.default_rng(0).normal(size=(60, 53))
    return draws.T @ draws


@pytest.mark.parametrize("order", "CF")
def test_inverting_in_place(square, order):
    dense.invert_in_place(inverse := square.copy(order))
    np.testing.assert_allclose(inverse @ square, np.eye(53), atol=1e-11)
    square[40, 40] = -1
    with pytest.raises(np.linalg.LinAlgError):
        dense.invert_in_place(square)


def test_adding_squares(square):
    rows = np.random.default_rng(1).normal(size=(5, 53))
    expected = square + 2 * rows.T @ rows
    dense.add_squares(square, 2.0, rows)
    np.testing.assert_allclose(dense.mirror_lower(square), expected)
