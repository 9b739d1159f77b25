"""Factors whose large panels are rounded to 16 bits."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import factor
from factor import integers, operations
from factor.supernodal import rounding, symbolic
from tests.reference import matrices
from tests.reference.factor import unit_scaled


@pytest.fixture(scope="module", autouse=True)
def always_rounding():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(symbolic, "PANEL_WIDTH", 45)
        patch.setattr(rounding, "_NARROWEST", 0)
        patch.setattr(rounding, "_LOWEST", 0)
        patch.setattr(operations, "_LEAST_FLOPS", 0)
        patch.setattr(operations, "_ROUNDING_PAYS", 0)
        patch.setattr(integers, "are_quick", lambda: True)
        yield patch


@given(st.integers(16, 130), st.integers(1, 70), st.integers(0, 230), st.sampled_from([0, 0.02, 1]))
def test_products_of_rounded_rows_are_exact(k, span, further, filled):
    """Equal rows have the largest products that can occur, and a lone entry the largest value."""
    rng, height = np.random.default_rng(k), span + further
    rows = rng.normal(size=(k + height, k)) * (rng.random((k + height, k)) < filled)
    rows[::3] = 1
    rows = (rows * 10 ** rng.uniform(-9, 0, (len(rows), 1))).astype(np.float32)
    panel, units = rows.flatten(), np.zeros(len(rows) + 32, np.float32)
    rounding.round_panel(panel, k, units)
    rounded = panel.reshape(-1, k)[k:].astype(float)
    length = np.linalg.norm(rounded, axis=1, keepdims=True)
    assert (abs(rounded - rows[k:]) <= 1.6e-5 * length).all()

    product = np.zeros((height, 96), np.float32)
    packed = rounding.with_room(rounding.Rounding(units, units), max(k, span)).packed
    given, strips = (panel[k * k :], k, units[k:], span), np.zeros(96 * (k + 16), np.int32)
    rounding.pack_strips(*given, packed, strips)
    for begin in range(0, height, rounding.BLOCK_ROWS):
        part = product[begin : begin + rounding.BLOCK_ROWS]
        for add in (False, True):
            rounding.multiply(*given, begin, len(part), add, part.ravel(), 96, packed, strips)
    error = np.tril(product[:, :span] / 2 - rounded @ rounded[:span].T)
    assert (abs(error) <= 5e-7 * length * length[:span].T).all()


@given(st.integers(0, 999), st.integers(100, 300), st.sampled_from(["dense", "random", "hubs"]))
def test_solutions_are_as_exact_as_in_double(seed, n, shape):
    matrix = matrices.definite(seed, n, shape)
    (dense, scale), b = unit_scaled(matrix), np.random.default_rng(0).normal(size=(n, 3))
    f = factor.cholesky(matrix, precision="mixed")
    x = f.solve(b / scale[:, None]) / scale[:, None]
    assert f._state.arithmetic == "rounded" and f.precision == "mixed"
    np.testing.assert_allclose(x, np.linalg.solve(dense, b), atol=1e-13)


@pytest.mark.parametrize(
    ("condition", "ends_in"), [(1e2, "rounded"), (3e5, "single"), (1e10, "double")]
)
def test_each_arithmetic_falls_back_on_the_next(condition, ends_in):
    rng = np.random.default_rng(0)
    q, x = np.linalg.qr(rng.normal(size=(200, 200)))[0], rng.normal(size=200)
    matrix = (q / np.geomspace(1, condition, 200)) @ q.T
    f = factor.cholesky(matrix, precision="mixed")
    assert np.linalg.norm(f.solve(matrix @ x) - x) < 1e-15 * condition * np.linalg.norm(x)
    assert f._state.arithmetic == ends_in


def test_a_processor_without_the_instructions_keeps_to_single(monkeypatch):
    monkeypatch.setattr(integers, "are_quick", lambda: False)
    f = factor.cholesky(matrices.definite(0, 100, "dense"), precision="mixed")
    assert f._state.arithmetic == "single"


@pytest.mark.slow
def test_the_registers_of_avx_512_give_the_same_products(tmp_path):
    """Any processor can run that code, in narrower pieces."""
    script = (
        "import sys, pytest; from factor import integers; integers.words_at_once = lambda: 16; "
        f"sys.exit(pytest.main(['-q', '-p', 'no:cacheprovider', {__file__!r}, '-k', 'are_exact']))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert run.returncode == 0, run.stdout.decode()
