"""Sampled reliabilities, against the dense twins: unbiased, with honest standard errors."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from threadpoolctl import threadpool_limits

import mace
from mace.mixed import reliability
from mace.runs import solve as solving
from tests.mace.national_cases import in_form, models, random_model, single_step
from tests.reference import international, national
from tests.reference.international import in_order, random_case

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*SNPs are dropped")]
MANY = {"reliability": "sampled", "samples": 1024}
FILES = "--pedigree pedigree.csv --proofs proofs.csv --parameters parameters.csv"


def assert_near(result, pev, reliabilities):
    """Within five of its own standard errors, which must be small enough to mean something."""
    ours, se = in_order(result.pev), in_order(result.pev_se)
    assert (np.isnan(ours) == np.isnan(pev)).all()
    assert not (abs(ours - pev) > 5 * se + 2e-3 * pev).any()
    assert np.median(se[pev > 0] / pev[pev > 0]) < 0.05
    ours, se = in_order(result.reliability), in_order(result.reliability_se)
    assert (np.isnan(ours) == np.isnan(reliabilities)).all()
    assert not (abs(ours - reliabilities) > 5 * se + 2e-3).any()
    assert np.nanmedian(se) < 0.03


def assert_near_twin(result, twin):
    pev = national.gls(**twin)[1]
    assert_near(result, pev, 1 - pev / np.outer(np.diag(twin["a"]), np.diag(twin["genetic"])))


def assert_near_exact(run, *inputs, **options):
    exact = run(*inputs, reliability="exact", **options)
    assert_near(run(*inputs, **MANY, **options), in_order(exact.pev), in_order(exact.reliability))


@pytest.mark.parametrize("groups", ["random", "fixed"])
@pytest.mark.parametrize("reduce", ["none", "klei", "ms+dam", "klei+ms+dam"])
def test_mace(reduce, groups):
    case = random_case(len(reduce), n=120, grouped=1.0, reach=60)
    expected = international.gls(case, fixed=groups == "fixed")
    result = mace.solve(*case.frames(), reduce=reduce, groups=groups, solver="pcg", **MANY)
    assert_near(result, expected.pev, 1 - expected.random_pev / expected.variance)


@pytest.mark.filterwarnings("ignore::mace.InputWarning")
@pytest.mark.parametrize("groups", ["random", "fixed"])
def test_a_country_without_records_and_a_list_of_animals(groups):
    pedigree, proofs, parameters = random_case(1, n=80).frames()
    proofs = proofs.filter(pl.col("country") != proofs["country"][0])
    options = {"groups": groups, "animals": ["a3", "a40", "a79"]}
    assert_near_exact(mace.solve, pedigree, proofs, parameters, **options)


@settings(max_examples=10, phases=["generate"])
@given(models(None, "random"))
def test_national_models(case):
    model, twin = case
    assert_near_twin(mace.blup(model, solver="pcg", **MANY), twin)


@pytest.mark.parametrize("confounded", [False, True])
@pytest.mark.parametrize("shape", [(1, False, False), (2, True, True)])
def test_fixed_groups(shape, confounded):
    model, _ = random_model(3, *shape, "fixed")
    if confounded:
        groups = pl.col("sire_group", "dam_group").fill_null("g1")
        model["pedigree"] = model["pedigree"].with_columns(groups)
    assert_near_exact(mace.blup, model)


@pytest.mark.parametrize("solver", ["direct", "icd", "gauss-seidel"])
def test_any_solver_may_give_the_breeding_values(solver):
    model, twin = random_model(5, 2, True, True, "random")
    assert_near_twin(mace.blup(model, solver=solver, **MANY), twin)


def test_a_variance_of_zero():
    model, twin = random_model(5, 2, True, True, None)
    for covariance in (twin["genetic"], twin["random"][0][1]):  # the model holds the same arrays
        covariance[-1] = covariance[:, -1] = 0
    assert_near_exact(mace.blup, model)


@pytest.mark.parametrize("form", ["h-inverse", "unsymmetric", "marker-effects"])
@pytest.mark.parametrize("seed", range(2))
def test_single_step(seed, form):
    model, twin, _ = single_step(seed, 2, seed > 0, groups="random", tune=seed > 0)
    assert_near_twin(mace.blup(in_form(model, form), **MANY), twin)


@pytest.mark.parametrize("options", [{"j": True}, {"groups": "fixed"}])
def test_single_step_with_fixed_parts_in_the_merits(options):
    assert_near_exact(mace.blup, in_form(single_step(4, 2, **options)[0], "h-inverse"))


@pytest.mark.parametrize("which", ["mace", "national", "single-step"])
def test_the_standard_errors_are_the_spread_around_the_truth(which):
    if which == "mace":
        case = random_case(2, n=150)
        run, inputs, truth = mace.solve, case.frames(), international.gls(case, fixed=False).pev
    else:
        model, twin = (single_step if which == "single-step" else random_model)(
            1, 2, False, True, "random"
        )[:2]
        run, inputs, truth = mace.blup, [model], national.gls(**twin)[1]
    scores = []
    for seed in range(12):
        result = run(*inputs, reliability="sampled", seed=seed)
        se = in_order(result.pev_se)
        scores += ((in_order(result.pev) - truth)[se > 0] / se[se > 0]).tolist()
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_the_own_blocks_take_out_half_of_the_noise():
    data = mace.simulate("fikse-small", scale=0.02)
    result = mace.solve(data.pedigree, data.proofs, data.parameters, reliability="sampled")
    sampling = result.run["sampling"]
    assert sampling["mean_relative_standard_error"] < 0.5 * np.sqrt(2 / sampling["samples"])


def test_the_seed_decides_and_threads_and_memory_do_not(monkeypatch):
    def pev(**options):
        return mace.solve(*random_case(0).frames(), reliability="sampled", **options).pev

    first = pev()
    with threadpool_limits(1):
        assert pev().equals(first)
    monkeypatch.setattr(reliability, "available_memory", lambda: 0)
    assert pev().equals(first) and not pev(seed=1).equals(first)


@pytest.mark.parametrize("command", [f"solve {FILES}", "blup model.toml"])
def test_the_commands(example, run, command):
    result = run(f"{command} --out out --reliability sampled --samples 40")
    assert result.exit_code == 0 and "from 64 samples" in result.output
    written = {path.stem for path in (example / "out").iterdir()}
    assert written >= {"pev", "pev_se", "reliability", "reliability_se"}
    assert run(f"{command} --out out --reliability exact").exit_code == 0
    assert not list((example / "out").glob("*_se.csv"))
    for flags, message in (
        ("--samples 64", "--samples needs --reliability sampled"),
        ("--reliability sampled --samples 0", "1 or more"),
        ("--reliability exact --solver pcg", "--reliability sampled"),
    ):
        result = run(f"{command} --out bad {flags}")
        assert result.exit_code == 2 and message in " ".join(result.output.split())


def test_samples_that_do_not_converge_are_not_written(tmp_path):
    options = {"reliability": "sampled", "solver": "direct", "max_rounds": 1}
    with pytest.raises(mace.ConvergenceError, match="raise --max-rounds"):
        mace.solve(*random_case(0).frames(), out=tmp_path / "out", **options)
    assert not (tmp_path / "out" / "reliability.csv").exists()


@pytest.mark.parametrize("cheap", [True, False])
def test_a_report_samples_where_a_factor_is_too_costly(monkeypatch, tmp_path, cheap):
    monkeypatch.setattr(solving, "prefers_direct", lambda equations: cheap)
    result = mace.solve(*random_case(0).frames(), report=True, out=tmp_path)
    assert result.reliability is not None and (result.reliability_se is None) == cheap
    assert ("rounds" in result.run["solver"]) != cheap
