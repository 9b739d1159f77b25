"""The pieces of the experiment on REML. `test_experiments` runs the whole of it."""

from itertools import combinations

import numpy as np
import pytest

import mace
from experiments import reml
from experiments.isolation import Stopwatch
from experiments.measurements import Measurements
from experiments.reml import fits, holstein, subsets
from experiments.reml.data import Countries


@pytest.fixture
def measurements(tmp_path):
    return Measurements(tmp_path / "reml.json", "quick", 1, lambda text: None)


def page(measurements):
    return " ".join(reml.render(measurements.record).markdown("reml").split())


@pytest.mark.parametrize("countries", [2, 7, 14, 25])
def test_the_subsets_cover_every_pair_and_give_back_a_matrix_that_they_agree_on(countries):
    covering = subsets.covering(countries)
    met = {pair for subset in covering for pair in combinations(subset, 2)}
    assert met == set(combinations(range(countries), 2))
    matrix = np.corrcoef(np.random.default_rng(0).standard_normal((countries, 50)))
    estimates = [fits.pairs(matrix[np.ix_(subset, subset)]) for subset in covering]
    np.testing.assert_allclose(subsets.averaged(countries, estimates), matrix)


def test_25_countries_make_13_subsets_of_7_or_8():
    assert sorted(map(len, subsets.covering(25))) == [7] * 4 + [8] * 9


def test_a_fit_is_given_its_countries_proofs_and_none_of_the_true_values():
    given = Countries("small", 0.01, 1, [0, 2]).without_start()
    assert given.parameters.columns == ["country", "h2"]
    assert set(given.proofs["country"]) == set(given.parameters["country"]) == {"C1", "C3"}


def test_a_fit_that_has_not_converged_is_kept_and_is_compared_with_nothing(
    measurements, monkeypatch
):
    monkeypatch.setattr(fits, "warm_up", lambda: None)
    row = fits.fit_countries(Countries("small", 0.01, 1, [0, 1]), max_rounds=1)
    assert not row["converged"] and len(row["estimates"]["correlations"]) == 1
    measurements.row("large | ours", lambda: row | {"peak_memory": 1e9})
    assert "our fit takes" not in page(measurements) and "| 1.00 |" in page(measurements)

    def breaking_off(out):
        raise mace.ConvergenceError("nothing was written")

    assert "failed" in fits.run(Stopwatch(), breaking_off, measurements.path.with_name("out"))


@pytest.mark.parametrize("ours", [20, 101])
def test_the_summary_follows_the_rows(measurements, ours):
    fit = {"converged": True, "method": "exact", "samples": 0, "rounds": 1, "parameters": 3}
    fit["estimates"] = {"correlations": [0.8]}
    for key, seconds in (("ours", ours), ("CHOLMOD, double", 100)):
        measurements.row(
            f"large | {key}", dict, fit | {"total": seconds, "peak_memory": 1, "mode": ""}
        )
    assert f"That is {ours / 100:.2f} times what the solver CHOLMOD" in page(measurements)


def test_a_skipped_row_gives_its_latest_reason_and_stays_lacking(
    measurements, tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", str(tmp_path))
    pedigree = tmp_path / holstein.PEDIGREE
    for reason in ("no --pedigree was a pedigree_cows.csv with a milk.csv", "R is not installed"):
        with pytest.warns(mace.InputWarning, match=reason):
            holstein.measure(measurements, [pedigree])
        assert f"skipped, as {reason}" in page(measurements)
        assert holstein.KEY not in measurements.record["rows"]
        pedigree.with_name(holstein.RECORDS).touch()


@pytest.mark.slow
def test_lme4_agrees_with_us_under_every_setting(measurements, outside):
    if reason := holstein.lacking():
        pytest.skip(reason)
    holstein.measure(measurements, [outside / "holstein" / holstein.PEDIGREE])
    row = measurements.record["rows"][holstein.KEY]
    for fit in row["lme4"]:
        for name in fits.VARIANCES:
            assert fit[name] == pytest.approx(row["ours"][name], rel=holstein.AGREEMENT)
        assert fit["log_likelihood"] == pytest.approx(row["ours"]["log_likelihood"], abs=1e-3)
    assert "The fastest fit of lme4" in page(measurements)
