"""Models that mix the kinds of relationship, against dense GLS and dense REML."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mace
from tests.mace.mixed.fits import assert_at_optimum, entries
from tests.mace.national_cases import assert_within
from tests.mace.related_cases import GROUPS, KINDS, by_level, related_model
from tests.mace.reml_cases import among_all_traits, national_problem

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")
RELATED = [kind for kind in KINDS if kind != "independent"]
mixes = st.builds(
    lambda seed, others, last, groups, has_genetic: related_model(
        seed, [*others, last], groups, has_genetic
    ),
    st.integers(0, 10**6),
    st.lists(st.sampled_from(KINDS), max_size=2),
    st.sampled_from(RELATED),
    st.sampled_from(GROUPS),
    st.sampled_from([True, True, False]),
)


def reported(case):
    """The effects that get reliabilities, with their places."""
    for k, effect in enumerate(case.effects):
        if "relationship" in effect.section or "genetic" not in case.model:
            yield k, effect


def solutions(result, effect):
    """Less what they have from fixed groups, as the twin has those among its fixed effects."""
    values = by_level(result, effect)
    if effect.fixed is None:
        return values
    groups = result.effects.filter(kind="group", effect=effect.name.replace("genetic", "group"))
    found = {(level, label): value for *_, level, label, value in groups.iter_rows()}
    names = [f"g{k}" for k in range(effect.fixed.shape[1])]
    return values - effect.fixed @ [[found.get((g, c), 0) for c in effect.labels] for g in names]


def assert_solved(case, result, share=1e-6):
    for k, effect in enumerate(case.effects):
        expected = case.twin.predicted(k)[0].reshape(len(effect.ids), -1)
        assert_within(solutions(result, effect), expected, share)


def dense_errors(case, k):
    effect = case.effects[k]
    pev = np.diag(case.twin.predicted(k)[1]).reshape(len(effect.ids), -1)
    return pev, 1 - pev / np.outer(np.diag(effect.k), np.diag(effect.g0))


@settings(phases=[Phase.generate])
@given(mixes)
def test_both_solvers_and_exact_reliabilities_are_those_of_dense_gls(case):
    assert_solved(case, mace.blup(case.model, solver="pcg"))
    result = mace.blup(case.model, reliability="exact")
    assert_solved(case, result)
    for k, effect in reported(case):
        pev, reliability = dense_errors(case, k)
        np.testing.assert_allclose(by_level(result, effect, "reliability"), reliability, atol=1e-6)
        if effect.fixed is None:
            assert_within(by_level(result, effect, "pev"), pev, 1e-6)


@pytest.mark.parametrize("kind", RELATED)
def test_each_kind_as_the_genetic_effect_and_beside_it(kind):
    case = related_model(len(kind), [kind, kind], "metafounders")
    result = mace.blup(case.model, solver="pcg", reliability="sampled", samples=512)
    assert_solved(case, result)
    for k, effect in reported(case):
        pev, reliability = dense_errors(case, k)
        ours, se = (by_level(result, effect, name) for name in ("pev", "pev_se"))
        assert not (abs(ours - pev) > 5 * se + 2e-3 * pev).any()
        assert np.median(se / pev) < 0.065
        ours, se = (by_level(result, effect, name) for name in ("reliability", "reliability_se"))
        assert not (abs(ours - reliability) > 5 * se + 2e-3).any()


@pytest.mark.parametrize(
    "options",
    [
        {"absorb": True},
        {"preconditioner": "block"},
        {"rule": "relative-residual"},
        {"solver": "icd"},
        {"solver": "gauss-seidel"},
    ],
)
def test_the_other_iterations(options):
    case = related_model(2, ["matrix", "pedigree", "pedigree"], "metafounders", most_traits=1)
    assert_solved(case, mace.blup(case.model, **options), 1e-5)


@pytest.mark.parametrize("form", ["unsymmetric", "marker-effects"])
def test_the_other_forms_of_single_step_beside_related_effects(form):
    case = related_model(3, ["centred", "pedigree", "genomic"], "fixed")
    model = case.model | {"genomic": case.model["genomic"] | {"form": form}}
    assert_solved(case, mace.blup(model))


def test_sampled_reliabilities_with_fixed_groups_in_two_effects():
    case = related_model(4, ["pedigree", "pedigree"], "fixed", most_traits=1)
    exact = mace.blup(case.model, reliability="exact")
    result = mace.blup(case.model, reliability="sampled", samples=512)
    for effect in case.effects:
        for name in ("pev", "reliability"):
            ours, se = (by_level(result, effect, table) for table in (name, f"{name}_se"))
            expected = by_level(exact, effect, name)
            assert not (abs(ours - expected) > 5 * se + 2e-3 * expected).any()


def reml_problem(case, seed):
    effects, model = [], case.model
    for each in case.effects:
        places = among_all_traits(each.section, model["traits"])
        effects.append((each.z.reshape(len(each.z), -1, len(places)) @ places, each.k))
    structures = ["unstructured"] * (1 + len(effects))
    return national_problem(model, case.x, effects, structures, np.random.default_rng(seed))


@pytest.mark.parametrize("kind", RELATED)
def test_reml_reaches_the_dense_optimum(kind):
    seed = RELATED.index(kind)
    case = related_model(seed, [kind, "pedigree"], GROUPS[seed % 4], most_traits=1)
    problem = reml_problem(case, seed)
    assert_at_optimum(problem, problem.estimate())


@pytest.mark.slow
@settings(phases=[Phase.generate])
@given(mixes)
def test_reml_of_any_mix_reaches_the_dense_optimum(case):
    problem = reml_problem(case, 0)
    assert_at_optimum(problem, problem.estimate())


@pytest.mark.slow
@pytest.mark.parametrize("kind", RELATED)
def test_sampled_reml_is_near_the_exact_one(kind):
    problem = reml_problem(related_model(1, [kind], "metafounders"), 1)
    exact, sampled = problem.estimate(), problem.estimate(method="sampled", samples=512)
    gaps = abs(entries(sampled.matrices) - entries(exact.matrices))
    assert np.nanmax(gaps / exact.derived(entries).standard_error) < 0.4
