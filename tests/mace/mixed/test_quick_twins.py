"""A few of the comparisons of REML and of the sampler with their dense twins, for every run.

`test_reml_twins.py`, `test_reml_sampled.py` and `test_sampled.py` have the rest, and are slow.
"""

import numpy as np
import pytest

import mace
from tests.mace.mixed.fits import assert_at_optimum, entries, fitted
from tests.mace.national_cases import random_model, single_step
from tests.mace.test_sampled import MANY, assert_near_exact, assert_near_twin

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")
KINDS = ["fixed groups", "single-step, random groups", "singular", "none", "MACE"]


@pytest.mark.parametrize("kind", KINDS)
def test_exact_reml_is_at_the_dense_optimum(kind):
    assert_at_optimum(*fitted(0, kind, most=8))


@pytest.mark.parametrize("kind", KINDS[1:3])
def test_sampled_reml_is_near_the_exact_one(kind):
    problem, exact = fitted(0, kind, most=8)
    sampled = problem.estimate(method="sampled", samples=256)
    errors = exact.derived(entries).standard_error
    gaps = abs(entries(sampled.matrices) - entries(exact.matrices)) / errors
    assert np.nanmax(gaps) < 0.4


def test_sampled_reliabilities_with_random_groups():
    model, twin = random_model(1, 2, True, True, "random")
    assert_near_twin(mace.blup(model, solver="pcg", **MANY), twin)


def test_sampled_reliabilities_with_genotypes_fixed_groups_and_j():
    assert_near_exact(mace.blup, single_step(1, groups="fixed", j=True)[0])
