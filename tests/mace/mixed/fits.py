"""The models that the tests of REML fit, and their fits, which those tests share."""

from functools import cache
from itertools import count

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.mace.reml_cases import (
    KINDS,
    mace_problem,
    national_problem,
    random_problem,
)
from tests.reference.international import random_case
from tests.reference.relationship import tabular

NEAR = 1e-3  # in log L
CHAIN = 0.5 ** abs(np.subtract.outer(range(3), range(3)))  # the correlations of three countries


def on_random_models(kinds=KINDS, quick=slice(None)):
    """The quick profile takes a model of each kind in `quick`, and the thorough one many of all."""
    most = settings.default.max_examples // 30
    few = settings(max_examples=most, phases=[Phase.generate])  # a seed does not shrink
    kinds = kinds if most > 1 else kinds[quick]

    def decorate(test):
        return pytest.mark.parametrize("kind", kinds)(few(given(seed=st.integers(0, 10**6))(test)))

    return decorate


@cache
def fitted(seed, kind, **size):
    problem = random_problem(seed, kind, **size)
    estimate = problem.estimate()
    assert estimate.converged, estimate.why
    return problem, estimate


def entries(matrices):
    return np.concatenate(matrices, axis=None)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def is_inside(estimate):
    return {*entries(estimate.marks)} <= {"", "held", "absent"}


def replicates(problem):
    return (problem.replicate(np.random.default_rng(seed)) for seed in count())


@cache
def fitted_inside(seed, kind, **size):
    """The first model from this seed on whose estimates all have plain standard errors."""
    seed = seed or 47 * ("factors" in kind)  # few of these small ones have all specific variances
    return next(fit for k in count(seed) if is_inside((fit := fitted(k, kind, **size))[1]))


def assert_at_optimum(problem, estimate, other_starts=()):
    assert estimate.converged, estimate.why
    twin = problem.twin_at(estimate.matrices)
    ours = twin.log_likelihood(estimate.matrices)
    assert estimate.log_likelihood == pytest.approx(ours, abs=1e-5, rel=0)
    for start in (estimate.matrices, *other_starts):
        assert twin.log_likelihood(twin.maximised(start)) < ours + NEAR


def animal_problem(genetic, residual, pens=(), recorded=True, **columns):
    """One record for each of 150 animals. `pens` has the column and matrix of further effects."""
    rng, n, t = np.random.default_rng(1), 150, len(residual)
    case, traits = random_case(0, n, groups=0, reach=8), [f"t{k}" for k in range(t)]
    y = np.where(recorded, np.zeros((n, t)), np.nan)
    columns = {"id": np.arange(n), "herd": np.arange(n) % 3, "pen": np.arange(n) % 25} | columns
    data = pl.DataFrame({name: [f"a{k}" for k in levels] for name, levels in columns.items()})
    model = {
        "pedigree": case.frames()[0],
        "data": data.hstack(pl.DataFrame(y, traits, orient="row")),
        "traits": traits,
        "residual": residual,
        "fixed": {"classes": ["herd"]},
        "random": [{"column": column, "covariance": matrix} for column, matrix in pens],
        "genetic": {"columns": ["id"], "covariance": genetic},
    }

    def design(column):
        levels = np.eye(columns[column].max() + 1)[columns[column]]
        return np.kron(levels, np.eye(t))[~np.isnan(y.ravel())]

    effects = [(design(column), np.eye(columns[column].max() + 1)) for column, _ in pens]
    effects.append((design("id"), tabular(case.sire, case.dam)))
    structures = ["unstructured"] * (1 + len(effects))
    return national_problem(model, design("herd"), effects, structures, rng)


def bull_problem(correlations, n=140, change=lambda case: None, **model):
    case = random_case(0, n, len(correlations), groups=0, reach=40)
    case.correlations = np.array(correlations, float)
    change(case)
    return mace_problem(case, np.random.default_rng(1), **model)


def two(correlation):
    return np.array([[1, correlation], [correlation, 1]], float)
