"""REML on small, awkward models, national and MACE, against the dense likelihood."""

import json
from functools import cache
from itertools import count, islice

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.mace.national_cases import covariance
from tests.mace.reml_cases import (
    KINDS,
    MACE,
    REDUCTIONS,
    mace_problem,
    national_problem,
    random_problem,
)
from tests.reference.international import random_case
from tests.reference.relationship import tabular

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mace.InputWarning")]
NEAR = 1e-3  # in log L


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


def assert_at_optimum(problem, estimate, other_starts=()):
    assert estimate.converged, estimate.why
    twin = problem.twin_at(estimate.matrices)
    ours = twin.log_likelihood(estimate.matrices)
    assert estimate.log_likelihood == pytest.approx(ours, abs=1e-5, rel=0)
    for start in (estimate.matrices, *other_starts):
        assert twin.log_likelihood(twin.maximised(start)) < ours + NEAR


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


@on_random_models(quick=np.s_[1::3])
def test_sampling_costs_little_likelihood(kind, seed):
    """With S samples, a parameter is expected to cost 1 / 2S. This holds on the boundary too."""
    problem, exact = fitted(seed, kind)
    sampled = problem.estimate(method="sampled", samples=64, seed=seed)
    assert sampled.converged, sampled.why
    assert sampled.log_likelihood is None
    twin = problem.twin_at(exact.matrices)
    cost = twin.log_likelihood(exact.matrices) - twin.log_likelihood(sampled.matrices)
    assert cost < (10 + 3 * exact.n_parameters) / (2 * 64)


@cache
def sampling_errors(kind):
    """Sampled less exact, in the standard errors of sampling that each run states."""
    problem, exact = fitted_inside(0, kind)
    free, errors = entries(exact.marks) == "", []
    for seed in range(max(2, 12 // exact.n_parameters)):
        sampled = problem.estimate(exact.matrices, method="sampled", samples=32, seed=seed)
        assert sampled.converged, sampled.why
        value, error, share, _ = sampled.derived(entries)
        errors.append((value - entries(exact.matrices))[free] / (error * share**0.5)[free])
    return np.array(errors)


@pytest.mark.parametrize("kind", KINDS)
def test_sampled_lies_as_near_to_exact_as_it_states(kind):
    assert 0.35 < rms(sampling_errors(kind)) < 1.8


def test_the_stated_share_of_sampling_is_truthful_over_all_kinds():
    assert 0.8 < rms([rms(sampling_errors(kind)) for kind in KINDS]) < 1.25


def test_sampling_is_unbiased_beside_a_nested_covariate_far_from_its_origin():
    problem, exact = fitted_inside(0, "pedigree", most=12)
    sampled = problem.estimate(exact.matrices, method="sampled", samples=256)
    value, error, *_ = exact.derived(entries)
    assert abs((entries(sampled.matrices) - value) / error)[error > 0].max() < 0.2


class Journal:
    """It keeps JSON, as a file would, and can stand for a run that is killed after a round."""

    def __init__(self):
        self.kept, self.last_round = {}, None

    def earlier(self, key):
        return json.loads(self.kept.get(key, "[]"))

    def keep(self, key, rounds):
        self.kept[key] = json.dumps(rounds, allow_nan=False)
        if rounds[-1]["round"] == self.last_round:
            raise KeyboardInterrupt


def assert_resumes(problem, whole, **options):
    journal = Journal()
    journal.last_round = stop = max(1, whole.rounds[-1]["round"] // 2)
    with pytest.raises(KeyboardInterrupt):
        problem.estimate(journal=journal, **options)
    journal.last_round = None
    resumed = problem.estimate(journal=journal, **options)
    assert resumed.converged and resumed.resumed_after == stop
    # A sampled run stops within a share of its noise, which is 0.125 standard errors.
    value, error, *_ = whole.derived(entries)
    apart = ((entries(resumed.matrices) - value) / error)[error > 0]
    assert rms(apart) < (0.04 if whole.samples else 1e-3)
    assert (entries(resumed.marks) == entries(whole.marks)).all()


@on_random_models(quick=np.s_[::8])
def test_a_killed_run_resumes_to_the_same_result(kind, seed):
    assert_resumes(*fitted(seed, kind))


@on_random_models(quick=np.s_[1::9])
def test_a_killed_sampled_run_resumes_to_the_same_result(kind, seed):
    problem, _ = fitted(seed, kind)
    assert_resumes(problem, problem.estimate(method="sampled"), method="sampled")


@pytest.mark.parametrize("kind", ["pedigree", "MACE"])
def test_the_rounds_of_other_records_are_not_resumed(kind):
    problem, journal = fitted(0, kind)[0], Journal()
    assert not problem.estimate(journal=journal, max_rounds=1).converged
    assert next(replicates(problem)).estimate(journal=journal, max_rounds=1).resumed_after == 0
    assert problem.estimate(journal=journal, max_rounds=1).resumed_after == 1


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


def least_eigenvalue(matrix, units):
    return np.linalg.eigvalsh(matrix / np.outer(units, units))[0]


ON_THE_BOUNDARY = {  # the matrix whose truth is all but singular, and the problem
    "no pen variance": (1, lambda: animal_problem([[1]], [[1]], [("pen", [[1e-3]])])),
    "no heritability": (1, lambda: animal_problem([[1e-3]], [[1]])),
    "no residual": (0, lambda: animal_problem([[1]], [[1e-3]])),
    "genetic correlation of -1": (1, lambda: animal_problem(two(-0.999), two(0))),
    "countries alike": (0, lambda: bull_problem(two(0.9999))),
}


@pytest.mark.parametrize("method", ["exact", "sampled"])
@pytest.mark.parametrize("name", ON_THE_BOUNDARY)
def test_a_boundary_is_reached_and_marked(name, method):
    """About half of such samples have their optimum there. The others must not be marked."""
    k, problem_of = ON_THE_BOUNDARY[name]
    seen = set()
    for problem in replicates(problem_of()):
        twin = problem.twin_at(problem.truth)
        total = sum(np.diag(each) for each in problem.truth if name != "countries alike") ** 0.5
        units = twin.units[k] if name == "countries alike" else total
        least = least_eigenvalue(twin.maximised(problem.truth)[k], units)
        if 1e-7 < least < 0.01 or (least < 0.01) in seen:
            continue
        estimate = problem.estimate(method=method)
        assert estimate.converged, estimate.why
        if method == "exact":
            assert_at_optimum(problem, estimate)
        assert (estimate.marks[k][0, -1] == "boundary") == (least < 0.01)
        assert (least_eigenvalue(estimate.matrices[k], units) < 1e-3) == (least < 0.01)
        seen.add(least < 0.01)
        if len(seen) == 2:
            break


def unrelated(case):
    case.sire[:] = case.dam[:] = -1


def with_equal_edc(case):
    unrelated(case)
    case.edc[:] = 20


def without_common_bulls(case):
    unrelated(case)
    case.keep((case.country == 1) | (case.animal % 2 == case.country // 2))


SEXES = np.arange(150)[:, None] % 2 == [0, 1]
CHAIN = 0.5 ** abs(np.subtract.outer(range(3), range(3)))
UNDETERMINED = {  # the mark, the entries that must have it, and the problem
    "two names for one effect": (
        "confounded",
        {(1, 0, 0), (2, 0, 0)},
        lambda: animal_problem(
            [[1]], [[1]], [("pen", [[1]]), ("box", [[1]])], box=np.arange(150) % 25
        ),
    ),
    "a permanent effect of single records": (
        "confounded",
        {(0, 0, 0), (1, 0, 0)},
        lambda: animal_problem([[1]], [[1]], [("id", [[1]])]),
    ),
    "an effect both fixed and random": (
        "uninformed",
        {(1, 0, 0)},
        lambda: animal_problem([[1]], [[1]], [("box", [[1]])], box=np.arange(150) % 3),
    ),
    "a trait for each sex": (
        "uninformed",
        {(0, 0, 1), (0, 1, 0)},
        lambda: animal_problem(2 * two(0.3), two(0), recorded=SEXES),
    ),
    "free residuals of unrelated bulls with equal EDC": (
        "confounded",
        {(k, c, c) for k in (0, 1) for c in (0, 1)},
        lambda: bull_problem(two(0.5), change=with_equal_edc, free_residual=True),
    ),
    "countries without common bulls or relatives": (
        "uninformed",
        {(0, 0, 2), (0, 2, 0)},
        lambda: bull_problem(CHAIN, 200, without_common_bulls),
    ),
}


@pytest.mark.parametrize("method", ["exact", "sampled"])
@pytest.mark.parametrize("name", UNDETERMINED)
def test_what_the_records_cannot_determine_is_marked(name, method):
    mark, expected, problem_of = UNDETERMINED[name]
    problem = problem_of()
    estimate = problem.estimate(method=method)
    assert estimate.converged, estimate.why
    places = [(k, *at) for k, each in enumerate(problem.truth) for at in np.ndindex(each.shape)]
    lost = np.array([place in expected for place in places])
    assert (problem.twin_at(problem.truth).undetermined(problem.truth) == lost).all()
    assert ((entries(estimate.marks) == mark) == lost).all()
    assert {place for each in estimate.confounded for place in each} == (
        expected if mark == "confounded" else set()
    )
    derived = estimate.derived(entries)
    assert (derived.determined == ~lost).all()
    assert np.isnan(derived.standard_error[lost]).all()
    assert (derived.standard_error[entries(estimate.marks) == ""] > 0).all()
    if method == "exact":
        assert_at_optimum(problem, estimate, [problem.truth])


@on_random_models()
def test_only_what_is_undetermined_is_marked_so(kind, seed):
    problem, estimate = fitted(seed, kind)
    lost = problem.twin_at(estimate.matrices).undetermined(problem.truth)
    assert (np.isin(entries(estimate.marks), ["confounded", "uninformed"]) == lost).all()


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


@pytest.mark.parametrize("kind", ["gblup", "MACE"])
def test_sampled_has_the_dense_average_information_at_the_tolerance_of_large_data(
    kind, monkeypatch
):
    """In its first iterations, PCG's own estimate of its error is far too low."""
    monkeypatch.setattr("mace.mixed.reml.sampled._MANY_ROWS", 1)
    problem, exact = fitted_inside(0, kind)
    sampled = problem.estimate(exact.matrices, method="sampled")
    errors = np.diag(problem.twin_at(exact.matrices).error_covariance(sampled.matrices))
    _, error, share, _ = sampled.derived(entries)
    np.testing.assert_allclose((error**2 * (1 - share))[errors > 0], errors[errors > 0], rtol=0.05)
