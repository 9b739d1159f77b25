"""REML marks the estimates on the boundary, and those that the records cannot determine."""

import numpy as np
import pytest

from tests.mace.mixed.fits import (
    CHAIN,
    animal_problem,
    assert_at_optimum,
    bull_problem,
    entries,
    fitted,
    on_random_models,
    replicates,
    two,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mace.InputWarning")]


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
