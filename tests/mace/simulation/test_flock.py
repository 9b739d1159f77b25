"""The simulated flocks follow the model that they state, and respond to selection."""

import json

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import mace
from mace.cli import app

TRAITS = ["weight", "fat"]


@pytest.fixture(scope="module")
def data():
    return mace.simulate("flock", scale=10)


def assert_covariance(draws, stated):
    """Each mean product of zero-mean normal draws lies within four of its standard errors."""
    variances = np.diag(stated)
    error = np.sqrt((np.outer(variances, variances) + np.square(stated)) / len(draws))
    assert (abs(draws.T @ draws / len(draws) - stated) < 4 * error).all()


def test_mendelian_sampling_has_the_stated_covariance(data):
    animals = data.true_merits.join(mace.pedigree(data.pedigree).table, on="animal")
    sire, dam = (
        animals.select(animal=parent)
        .join(animals, on="animal", how="left", maintain_order="left")
        .select(pl.col(TRAITS).fill_null(0), pl.col("inbreeding").fill_null(-1))
        .to_numpy()
        for parent in ("sire", "dam")
    )
    mean = (sire + dam) / 2
    draws = (animals.select(TRAITS).to_numpy() - mean[:, :2]) / np.sqrt((1 - mean[:, 2:]) / 2)
    founder = animals["sire"].is_null().to_numpy()
    for each in (draws[founder], draws[~founder]):
        assert_covariance(each, data.true_variances["genetic"])


def test_records_less_merits_and_fixed_effects_have_the_stated_covariance(data):
    lambs = data.records.drop_nulls().join(data.true_merits, on="animal")
    columns = lambs.select(
        *(pl.col(trait) - pl.col(f"{trait}_right") for trait in TRAITS),
        pl.col("sex") == "M",
        "litter",
        "age",
    )
    within = columns.select(pl.all() - pl.all().mean().over(lambs["flock"], lambs["year"]))
    y, x = np.hsplit(within.to_numpy(), [2])
    freedom = len(lambs) - lambs.n_unique(["flock", "year"]) - x.shape[1]
    residuals = (y - x @ np.linalg.lstsq(x, y)[0]) * np.sqrt(len(lambs) / freedom)
    assert_covariance(residuals, data.true_variances["residual"])
    assert len(lambs) / len(data.records) == pytest.approx(0.6, abs=0.01)


def test_selection_raises_weight_and_fat_follows_by_the_genetic_regression(data):
    means = data.true_merits.group_by(data.pedigree["birth_year"]).agg(pl.col(TRAITS).mean())
    weight, fat = means.filter(pl.col("birth_year") >= 2011).sort("birth_year")[TRAITS]
    (variance, covariance), _ = data.true_variances["genetic"]
    assert (weight.diff().drop_nulls() > 0).all() and weight[-1] > 2 * np.sqrt(variance)
    assert fat[-1] / weight[-1] == pytest.approx(covariance / variance, rel=0.15)


def test_parents_are_older_and_of_the_right_sex_and_only_rams_change_flocks(data):
    animals = data.pedigree.join(data.records["animal", "flock"], on="animal", how="left")
    for parent, sex in (("sire", "M"), ("dam", "F")):
        both = animals.join(animals, left_on=parent, right_on="animal")
        assert len(both) == len(data.records) and (both["sex_right"] == sex).all()
        assert (both["birth_year"] > both["birth_year_right"]).all()
        assert set((both["flock"] == both["flock_right"]).drop_nulls()) == {parent == "dam"}
    litters = data.records.join(data.pedigree, on="animal").group_by("dam", "year", "litter").len()
    assert (litters["litter"] == litters["len"]).all()


def test_reml_runs_the_files_as_they_stand_and_finds_the_true_variances(tmp_path):
    printed = CliRunner().invoke(app, ["simulate", "flock", "--out", str(tmp_path)]).stdout
    assert "6,912 lambs, born over 12 years in 8 flocks" in printed
    truth = json.loads((tmp_path / "simulation.json").read_text())["true_variances"]
    found = mace.reml(tmp_path / "model.toml").variances
    assert len(found) == 6
    for effect, row, column, estimate, error in found[:, :5].iter_rows():
        assert abs(estimate - truth[effect][row - 1][column - 1]) < 3 * error


@pytest.mark.parametrize("scale", [0.1, 0.3, 2.5])
def test_the_scale_multiplies_the_lambs(scale):
    assert len(mace.simulate("flock", scale=scale).records) == pytest.approx(6912 * scale, rel=0.05)


@pytest.mark.filterwarnings("ignore::mace.InputWarning")
def test_the_least_scale_gives_one_model_in_files_and_in_frames(tmp_path):
    tiny = mace.simulate("flock", scale=0.001, out=tmp_path)
    stored, held = (
        mace.reml(model).breeding_values for model in (tmp_path / "model.toml", tiny.model)
    )
    assert_frame_equal(stored, held)
    assert stored.schema == tiny.true_merits.schema and len(stored) == len(tiny.pedigree)


def test_a_seed_fixes_the_tables():
    a, b, c = (mace.simulate("flock", scale=0.1, seed=seed) for seed in (4, 4, 5))
    for name in ("pedigree", "records", "true_merits"):
        assert getattr(a, name).equals(getattr(b, name))
        assert not getattr(a, name).equals(getattr(c, name))


def test_what_cannot_be_done_is_refused():
    with pytest.raises(mace.InputError, match="only a MACE design"):
        mace.simulate("flock", national_proofs=True)
    with pytest.raises(MemoryError, match="smaller --scale"):
        mace.simulate("flock", scale=1e9)
