"""Starting from an earlier run, and keeping the breeding values while reliabilities are sampled."""

import json

import polars as pl
import pytest

import mace
from mace.runs import reliabilities
from tests.mace.national_cases import assert_within, in_form, random_model, single_step
from tests.reference.international import in_order
from tests.reference.national import gls

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")


def cases():
    with_slopes = random_model(3, 1, False, True, None)[0]
    with_slopes["genetic"] |= {"regressors": ["1", "age"], "covariance": [[1, 0.2], [0.2, 0.5]]}
    genomic = single_step(2, 2, True, True, "fixed", tune=True, j=True)[0]
    return {
        "pedigree": random_model(1, 2, True, True, "random")[0],
        "slopes": with_slopes,
        "products": in_form(genomic, "products"),
        "auto": genomic,
    }


@pytest.mark.parametrize("case", cases())
def test_a_run_that_starts_from_itself_has_little_left_to_do(case, tmp_path):
    model = cases()[case]
    first = mace.blup(model, solver="pcg", out=tmp_path)
    again = mace.blup(model, solver="pcg", start=tmp_path, tolerance=1e-8)
    assert again.run["solver"]["rounds"] <= 1 < first.run["solver"]["rounds"]
    assert again.run["levels_from_start"]["genetic"] >= 70
    assert_within(in_order(again.breeding_values), in_order(first.breeding_values), 1e-6)


@pytest.mark.parametrize("form", ["products", "h-inverse", "unsymmetric", "marker-effects"])
def test_new_animals_records_and_genotypes_change_only_the_rounds(form, tmp_path):
    model, twin, _ = single_step(4, 2, False, True)
    old = ~pl.col("id").is_in([f"a{i}" for i in range(62, 70)])
    earlier = model | {
        "pedigree": model["pedigree"].filter(
            ~pl.col("animal").is_in([f"a{i}" for i in range(62, 70)])
        ),
        "data": model["data"].filter(old)[5:],
        "genomic": {"genotypes": model["genomic"]["genotypes"].filter(old)[3:]},
    }
    mace.blup(earlier, out=tmp_path)
    result = mace.blup(in_form(model, form), start=tmp_path)
    assert_within(in_order(result.breeding_values), gls(**twin)[0], 1e-6)


def test_a_start_in_other_units_is_dropped(tmp_path):
    model, twin = random_model(1, 1, False, False, None)
    mace.blup(model | {"data": model["data"].with_columns(pl.col("t0") * 1e9)}, out=tmp_path)
    result = mace.blup(model, solver="pcg", start=tmp_path)
    assert_within(in_order(result.breeding_values), gls(**twin)[0], 1e-6)


def test_a_start_that_cannot_serve_is_refused(tmp_path):
    model, _ = random_model(1, 1, False, False, None)
    with pytest.raises(mace.InputError, match=r"has no run\.json"):
        mace.blup(model, start=tmp_path)
    mace.blup(model, out=tmp_path)
    other = model | {"traits": ["other"], "data": model["data"].rename({"t0": "other"})}
    for given, options, message in (
        (model, {"out": tmp_path}, "is an input of this run"),
        (model, {"solver": "direct"}, "for an iteration"),
        (other, {}, "no solution for any animal"),
    ):
        with pytest.raises(mace.InputError, match=message):
            mace.blup(given, start=tmp_path, **options)


@pytest.mark.slow
@pytest.mark.parametrize("error", [KeyboardInterrupt(), mace.ConvergenceError("it failed")])
def test_stopped_reliabilities_leave_the_new_values_and_the_earlier_results(
    tmp_path, monkeypatch, error
):
    def stop(*_):
        raise error

    mace.blup(random_model(2, 1, False, False, None)[0], out=tmp_path)
    earlier = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    model, twin, _ = single_step(1)
    with monkeypatch.context() as patch:
        patch.setattr(reliabilities, "sampled_errors", stop)
        with pytest.raises(type(error), match="The breeding values are in"):
            mace.blup(model, reliability="sampled", out=tmp_path)
    assert earlier == {
        path.name: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()
    }
    kept = tmp_path / "before-reliabilities"
    assert_within(in_order(pl.read_csv(kept / "breeding_values.csv")), gls(**twin)[0], 1e-6)
    assert json.loads((kept / "run.json").read_text())["options"]["reliability"] is None

    resumed = mace.blup(model, reliability="sampled", start=kept, out=tmp_path, tolerance=1e-8)
    assert resumed.run["solver"]["rounds"] == 0 and kept.exists()
    mace.blup(model, reliability="sampled", out=tmp_path)
    assert not kept.exists() and (tmp_path / "reliability.csv").exists()
