"""A random regression's equations, condensed onto the genetic coefficients."""

import numpy as np
import pytest

import mace
from mace.files.model import read_model
from mace.inputs.national import read_inputs
from mace.national.equations import build_equations
from mace.national.solving import condensed
from mace.options.reading import DataReading
from mace.phases import Phases
from mace.simulation.lactations import simulate_lactations
from tests.mace.national_cases import assert_within

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")


def test_the_operator_is_the_schur_complement():
    file = read_model(simulate_lactations(40, 1))
    model = read_inputs(file, DataReading(), Phases(None)).standardised.model
    equations = build_equations(model)
    c, b, n = equations.matrix.toarray(), equations.rhs, model.span(model.genetic).start
    absorbed = c[n:, :n] @ np.linalg.pinv(c[:n, :n], hermitian=True)
    ours = condensed.condense(model, equations)
    np.testing.assert_allclose(
        ours.operator @ np.eye(len(b) - n), c[n:, n:] - absorbed @ c[:n, n:], atol=1e-10
    )
    np.testing.assert_allclose(ours.rhs, b[n:] - absorbed @ b[:n], atol=1e-9)


@pytest.mark.parametrize("limit", ["_MOST_ENTRIES", "_MOST_FLOPS"])
def test_condensing_saves_rounds_and_gives_way_where_it_is_costly(monkeypatch, limit):
    model = simulate_lactations(600, 2)
    monkeypatch.setattr(condensed, "_WORTH_A_THREAD", 100)
    few = mace.blup(model, solver="pcg")
    monkeypatch.setattr(condensed, limit, 0)
    many = mace.blup(model, solver="pcg")
    assert few.run["solver"]["rounds"] < many.run["solver"]["rounds"] / 2
    assert_within(*(each.breeding_values.drop("animal").to_numpy() for each in (few, many)), 1e-7)
    np.testing.assert_allclose(few.effects["solution"], many.effects["solution"], atol=1e-6)


def test_the_whole_equations_finish_what_rounding_stops(monkeypatch):
    model, exact = simulate_lactations(100, 3), condensed.Condensed._explained
    expected = mace.blup(model, solver="direct").breeding_values.drop("animal").to_numpy()
    monkeypatch.setattr(
        condensed.Condensed, "_explained", lambda *a: exact(*a).astype("f").astype("d")
    )
    ours = mace.blup(model, solver="pcg")
    assert ours.run["residual"] < 1e-10
    assert_within(ours.breeding_values.drop("animal").to_numpy(), expected, 1e-8)
