"""REML on small, awkward models, national and MACE, against the dense likelihood."""

from itertools import islice

import numpy as np
import pytest

from tests.mace.mixed.fits import (
    CHAIN,
    NEAR,
    animal_problem,
    assert_at_optimum,
    bull_problem,
    entries,
    fitted,
    fitted_inside,
    on_random_models,
    replicates,
    two,
)
from tests.mace.national_cases import covariance
from tests.mace.reml_cases import (
    KINDS,
    MACE,
    REDUCTIONS,
    random_problem,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mace.InputWarning")]


def poor_start(problem, rng, off):
    """Each variance is `off` times too large or too small, and the correlations are arbitrary."""
    start = []
    for matrix, allowed in zip(problem.truth, problem.twin_at(problem.truth).patterns, strict=True):
        if allowed is not None:
            sd = np.sqrt(np.diag(matrix) * off ** rng.choice([-1.0, 1.0], len(matrix)))
            signed = sd * rng.choice([-1, 1], len(sd))
            matrix = (0.3 * covariance(rng, sd) + 0.7 * np.outer(signed, signed)) * (
                allowed @ allowed.T
            )
        start.append(matrix)
    return start


@on_random_models()
def test_no_optimiser_finds_a_higher_dense_likelihood(kind, seed):
    problem, estimate = fitted(seed, kind)
    elsewhere = poor_start(problem, np.random.default_rng(seed), 3)
    assert_at_optimum(problem, estimate, [problem.truth, elsewhere])


@on_random_models([kind for kind in KINDS if kind != "MACE, deregressed, ridge"])
def test_each_round_has_the_dense_likelihood_and_none_lowers_it(kind, seed):
    """Against a ridge, deregressing under new variances changes the records, so it is left out."""
    problem, estimate = fitted(seed, kind)
    ours = [each["log_likelihood"] for each in estimate.rounds]
    dense = [problem.log_likelihood([*map(np.array, each["matrices"])]) for each in estimate.rounds]
    np.testing.assert_allclose(ours, dense, atol=1e-5, rtol=0)
    assert np.diff(ours).min(initial=0) >= -1e-8


@on_random_models()
def test_the_matrices_keep_their_structure(kind, seed):
    problem, estimate = fitted(seed, kind)
    twin, expected = problem.twin_at(estimate.matrices), list(problem.truth)
    if kind in MACE:  # tied, unless the residuals are free
        expected[1] = expected[1] * np.diag(estimate.matrices[0]) / np.diag(expected[0])
    for k, (matrix, units) in enumerate(zip(estimate.matrices, twin.units, strict=True)):
        squares = np.outer(units, units)
        if twin.patterns[k] is not None:
            root = twin.root(k, matrix)
            expected[k] = root @ root.T * squares
        np.testing.assert_allclose(matrix / squares, expected[k] / squares, atol=1e-4)


@on_random_models(quick=np.s_[::2])
def test_standard_errors_are_those_of_the_dense_average_information(kind, seed):
    problem, estimate = fitted_inside(seed, kind)
    errors = problem.twin_at(estimate.matrices).error_covariance(estimate.matrices)
    free = np.diag(errors) > 0
    ours = estimate.derived(entries).standard_error
    np.testing.assert_allclose(ours[free], np.diag(errors)[free] ** 0.5, rtol=1e-3)
    # The error of a sum takes the covariances of the errors too.
    weights = np.random.default_rng(seed).normal(size=len(free)) * free / np.where(free, ours, 1)
    total = estimate.derived(lambda matrices: weights[None] @ entries(matrices))
    np.testing.assert_allclose(total.standard_error**2, weights @ errors @ weights, rtol=2e-3)


@pytest.mark.parametrize("reduce", REDUCTIONS)
def test_every_reduction_has_the_same_likelihood_and_optimum(reduce):
    problem, expected = fitted(0, MACE[REDUCTIONS.index(reduce) % len(MACE)])
    estimate = problem.estimate(reduce=reduce)
    assert_at_optimum(problem, estimate)
    assert estimate.log_likelihood == pytest.approx(expected.log_likelihood, abs=NEAR, rel=0)


@on_random_models(quick=np.s_[1::3])
def test_a_poor_start_reaches_the_same_optimum(kind, seed):
    problem, expected = fitted(seed, kind)
    estimate = problem.estimate(poor_start(problem, np.random.default_rng(seed), 1000))
    assert estimate.converged, estimate.why
    twin = problem.twin_at(expected.matrices)
    reached, best = (twin.log_likelihood(each.matrices) for each in (estimate, expected))
    assert reached == pytest.approx(best, abs=NEAR, rel=0)


@on_random_models(quick=np.s_[::3])
def test_the_records_units_do_not_matter(kind, seed):
    def gain(problem, estimate):
        twin = problem.twin_at(estimate.matrices)
        return estimate.log_likelihood - twin.log_likelihood(problem.truth)

    scaled = random_problem(seed, kind, unit=1e6 ** (-1) ** (seed + len(kind)))
    estimate = scaled.estimate()
    assert_at_optimum(scaled, estimate)
    assert gain(scaled, estimate) == pytest.approx(gain(*fitted(seed, kind)), abs=NEAR)


@pytest.mark.parametrize("name", ["national", "MACE"])
def test_intervals_cover_the_truth(name):
    """The 95% intervals of all variances and covariances. An estimate without one is a miss."""
    if name == "national":
        problem = animal_problem(
            2 * two(0.4), two(-0.2), recorded=np.arange(150)[:, None] % 10 != [0, 1]
        )
    else:
        problem = bull_problem(CHAIN, n=250)
    free = entries([np.tri(len(each), dtype=bool) for each in problem.truth])
    free[problem.truth[0].size :] &= name == "national"  # MACE's residuals are tied
    covered = []
    for replicate in islice(replicates(problem), 100):
        estimate = replicate.estimate()
        assert estimate.converged, estimate.why
        value, error, *_ = estimate.derived(entries)
        covered.append((abs(value - entries(problem.truth)) < 1.96 * error)[free])
    assert 0.90 <= np.mean(covered) <= 0.99
