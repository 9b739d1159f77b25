"""MACE against dense generalised least squares, and against published values."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mace
import ordering
from tests.reference.international import (
    fikses_equations,
    gls,
    in_order,
    random_case,
    sire_mgs_form,
    with_a_dam_for_each_bull,
)

REDUCTIONS = ["none", "klei", "ms", "dam", "ms+dam", "klei+ms", "klei+dam", "klei+ms+dam"]
HIS_RULES = ["fikse-ms", "fikse-dam", "klei+fikse-ms", "klei+fikse-dam", "klei+fikse-ms+fikse-dam"]

cases = st.builds(
    random_case,
    seed=st.integers(0, 10**6),
    n=st.integers(1, 70),
    countries=st.integers(1, 4),
    groups=st.integers(0, 6),
    grouped=st.sampled_from([0.7, 1.0]),
    reach=st.sampled_from([3, 12, 70]),
)


def assert_proofs(result, case, expected):
    error = abs(in_order(result.international) - expected.proofs) / case.sd
    assert error.max() < 1e-8


@pytest.mark.parametrize("method", ordering.METHODS)
@pytest.mark.parametrize("reduce", REDUCTIONS)
def test_every_reduction_ordering_and_engine_equals_gls(reduce, method, engine):
    case = random_case(REDUCTIONS.index(reduce), n=150, countries=4)
    result = mace.solve(*case.frames(), reduce=reduce, ordering=method, engine=engine)
    assert case.sd.max() / case.sd.min() == pytest.approx(1000)
    assert_proofs(result, case, gls(case))
    assert result.run["residual"] < 1e-12


@given(cases, st.sampled_from(REDUCTIONS + HIS_RULES), st.sampled_from([None, 0.5]), st.booleans())
def test_awkward_pedigrees_equal_gls(engine, case, reduce, ridge, inbreeding):
    options = {"reduce": reduce, "group_ridge": ridge, "inbreeding": inbreeding, "engine": engine}
    result = mace.solve(*case.frames(), **options, reliability="exact")
    expected = gls(case, ridge=ridge, inbreeding=inbreeding)
    assert_proofs(result, case, expected)
    means = result.effects.filter(effect="mean")["solution"].to_numpy()
    np.testing.assert_allclose(means / case.sd, expected.means / case.sd, atol=1e-8)
    np.testing.assert_allclose(in_order(result.pev), expected.pev, rtol=1e-7)
    reliability = np.maximum(1 - expected.pev / expected.variance, 0)
    np.testing.assert_allclose(in_order(result.reliability), reliability, atol=1e-7)


@given(cases, st.sampled_from(REDUCTIONS + HIS_RULES))
def test_fixed_groups_give_what_is_estimable_and_mark_the_rest(engine, case, reduce):
    options = {"groups": "fixed", "reduce": reduce, "engine": engine, "reliability": "exact"}
    result, expected = mace.solve(*case.frames(), **options), gls(case, fixed=True)
    assert (in_order(result.estimable) == expected.estimable).all()
    scale = max(1, abs(expected.proofs / case.sd).max())
    error = abs(in_order(result.international) - expected.proofs) / case.sd
    assert error[expected.estimable].max() < 1e-8 * scale
    pev = np.where(expected.estimable, expected.pev, np.nan)
    np.testing.assert_allclose(in_order(result.pev), pev, rtol=1e-6)
    reliability = np.where(expected.estimable, 1 - expected.random_pev / expected.variance, np.nan)
    np.testing.assert_allclose(in_order(result.reliability), reliability, atol=1e-7)


def test_what_is_not_estimable_does_not_depend_on_the_options(engine):
    case = random_case(3, n=80, groups=25, grouped=1.0)
    one = mace.solve(*case.frames(), groups="fixed", reduce="none", ordering="natural")
    other = mace.solve(*case.frames(), groups="fixed", engine=engine)
    assert not in_order(one.estimable).all()
    assert not other.effects.filter(effect="mean")["estimable"].any()
    assert other.run["solver"]["rank"] < other.run["sizes"]["equations"]
    difference = in_order(one.international) - in_order(other.international)
    assert abs(difference / case.sd).max() < 1e-7


def test_mixed_precision_equals_gls():
    case = random_case(5, n=200)
    result = mace.solve(*case.frames(), precision="mixed")
    assert result.run["solver"]["precision"] == "mixed"
    assert_proofs(result, case, gls(case))


@given(cases, st.sampled_from(HIS_RULES))
def test_fikses_rules_keep_the_equations_that_he_kept(case, reduce):
    equations = mace.international_equations(*case.frames(), reduce=reduce)
    merits = equations.labels.filter(pl.col("id").str.starts_with("a"))
    kept = {(int(animal[1:]), int(k[1:])) for animal, k in merits.select("id", "country").rows()}
    assert kept == fikses_equations(case, reduce.split("+"))
    x = np.linalg.solve(equations.matrix.toarray(), equations.rhs)
    assert abs((in_order(equations.back_solve(x)) - gls(case).proofs) / case.sd).max() < 1e-7


def test_each_reduction_removes_its_equations():
    """A bull in one of two countries, with a sire and a line of two dams."""
    pedigree = pl.DataFrame(
        {"animal": ["bull", "dam", "other"], "sire": ["sire", "", ""], "dam": ["dam", "gdam", ""]}
    )
    proofs = pl.DataFrame({"animal": ["bull", "other"], "country": ["A", "B"], "edc": 9, "drp": 1})
    parameters = pl.DataFrame(
        {"country": ["A", "B"], "sire_sd": 1, "h2": 0.3, "A": [1.0, 0.9], "B": [0.9, 1.0]}
    )
    merits = {
        reduce: mace.solve(pedigree, proofs, parameters, reduce=reduce).run["sizes"]["equations"]
        - 2
        for reduce in ("none", "klei", "klei+ms", "klei+dam", "klei+ms+dam")
    }
    assert merits == {"none": 10, "klei": 5, "klei+ms": 3, "klei+dam": 3, "klei+ms+dam": 1}


@pytest.mark.parametrize("reduce", ["none", "klei+ms+dam"])
def test_sire_mgs_form_equals_a_pedigree_with_one_dam_for_each_bull(reduce):
    case = with_a_dam_for_each_bull(random_case(1, n=80), np.random.default_rng(1))
    full, proofs, parameters = case.frames()
    short = sire_mgs_form(full)

    result = mace.solve(short, proofs, parameters, reduce=reduce, reliability="exact")
    expected = gls(case)
    np.testing.assert_allclose(in_order(result.international), expected.proofs[1::2], rtol=1e-8)
    np.testing.assert_allclose(in_order(result.pev), expected.pev[1::2], rtol=1e-8)


def test_a_country_without_records_is_predicted_around_zero(engine):
    case = random_case(2)
    pedigree, proofs, parameters = case.frames()
    with pytest.warns(mace.InputWarning, match="no record for K2"):
        result = mace.solve(
            pedigree, proofs.filter(pl.col("country") != "K2"), parameters, engine=engine
        )
    case.keep(case.country != 2)
    assert_proofs(result, case, gls(case))
    assert result.estimable["K0"].all() and not result.estimable["K2"].any()


@pytest.mark.parametrize(
    ("folder", "pedigree", "options", "tolerance"),
    [
        (
            "textbook_mace",
            "textbook_mace/pedigree.csv",
            {"group_ridge": 1, "inbreeding": False},
            2e-3,
        ),
        ("holstein_regions", "holstein/pedigree_cows.csv", {}, 1e-4),
    ],
)
@pytest.mark.parametrize("reduce", ["none", "klei+ms+dam"])
def test_published_values(outside, folder, pedigree, options, tolerance, reduce):
    files = outside / pedigree, outside / folder / "proofs.csv", outside / folder / "parameters.csv"
    result = mace.solve(*files, reduce=reduce, **options).international
    expected = pl.read_csv(
        outside / folder / "expected.csv", schema_overrides={"animal": pl.String}
    )
    assert result["animal"].sort().equals(expected["animal"].sort())
    ours, theirs = (table.sort("animal").drop("animal").to_numpy() for table in (result, expected))
    np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0)


@given(cases, st.sampled_from(REDUCTIONS), st.sampled_from(["random", "fixed"]))
def test_pcg_equals_gls_under_every_reduction(case, reduce, groups):
    result = mace.solve(*case.frames(), reduce=reduce, groups=groups, solver="pcg")
    expected = gls(case, fixed=groups == "fixed")
    error = abs(in_order(result.international) - expected.proofs) / case.sd
    assert error[expected.estimable].max() < 1e-6 * max(1, abs(expected.proofs / case.sd).max())
    assert result.run["solver"]["method"] == "pcg"


def test_auto_takes_pcg_for_a_large_system_and_the_factor_if_that_fails():
    data = mace.simulate("fikse-large", scale=0.08)
    files = data.pedigree, data.proofs, data.parameters
    iterated, factored = mace.solve(*files), mace.solve(*files, max_rounds=2)
    assert (iterated.run["solver"]["method"], factored.run["solver"]["method"]) == ("pcg", "direct")
    assert iterated.run["solver"]["rounds"] < 200
    ours, exact = (each.international.drop("animal").to_numpy() for each in (iterated, factored))
    assert abs(ours - exact).max() < 1e-7 * abs(exact).max()
    with pytest.raises(mace.ConvergenceError, match="after 2 rounds"):
        mace.solve(*files, solver="pcg", max_rounds=2)
