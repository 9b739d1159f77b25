"""Codes for what is missing or unknown: declared, plain, or warned of."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import mace
from mace.files.tables.outliers import suspects
from tests.mace.national_cases import assert_within, random_model
from tests.reference.international import gls, in_order, random_case
from tests.reference.national import gls as national_gls
from tests.reference.national import indicator

pytestmark = pytest.mark.filterwarnings("error::mace.InputWarning", "ignore:.*(no header|left out)")
SIGNS = ["NA", "*", "-", "N/A", "#N/A", "<NA>", "?", ".", "NULL"]
# A spelling, and what must be declared for it.
MISSING = [(sign, None) for sign in SIGNS] + [("-999", [-999]), ("-99.0", -99), ("x", ["x", 77])]
UNKNOWN = [(word, None) for word in (*SIGNS, "0", "0.0", "Unknown", "HOLUSAM000000000000")]
UNKNOWN += [(zeros, None) for zeros in ("HO840M000000000000", "276000000000000", "DE 00 000 00000")]
UNKNOWN += [("-1", [-1]), ("9999.0", "9999"), ("nobody", ["-9", "nobody"])]


def spelt(frame, code, *columns):
    cells = pl.col(columns).cast(pl.String)
    return frame.with_columns(
        cells.replace(["NaN", "0"][: 1 + ("dam" in columns)], None).fill_null(code)
    )


@given(st.integers(0, 999), st.sampled_from(MISSING), st.sampled_from(UNKNOWN))
def test_respelling_the_codes_changes_no_breeding_value(seed, missing, unknown):
    model, twin = random_model(seed, 2, True, True, "random")
    row, own = pl.int_range(120), model["random"][0]["covariance"]
    data = model["data"].with_columns(
        *(pl.when(row != k).then(name) for k, name in enumerate(["age", "herd", "w"])),
        pen=pl.when(row % 5 > 0).then(row % 7),
    )
    model["data"] = spelt(
        spelt(data, missing[0], "t1", "age", "herd", "w", "pen"), unknown[0], "dam"
    )
    model["pedigree"] = spelt(model["pedigree"], unknown[0], "sire", "dam")
    model["random"] += [{"column": name, "covariance": own} for name in ("pen", "dam")]
    result = mace.blup(model | {"missing": missing[1]}, unknown=unknown[1])

    twin["y"][:3] = np.nan
    pens, dams = indicator(np.arange(120) % 7), indicator(twin["animals"][1])
    twin["random"] += [(pens * (np.arange(120) % 5 > 0)[:, None], own)]
    twin["random"] += [(dams * (twin["animals"][1] >= 0)[:, None], own)]
    assert_within(in_order(result.breeding_values), national_gls(**twin)[0], 1e-7)
    assert result.run["data"]["left_out"] == {"no age": 1, "no w": 1, "no herd": 1}


@given(st.integers(0, 999), st.sampled_from(MISSING), st.sampled_from(UNKNOWN))
def test_respelling_the_codes_changes_no_proof(seed, missing, unknown):
    case = random_case(seed)
    pedigree, proofs, parameters = case.frames()
    extra = proofs.head(3).with_columns(
        edc=pl.Series([None, 0.0, 9]), drp=pl.Series([1.0, 2.0, None])
    )
    proofs = spelt(pl.concat([extra, proofs]), missing[0], "edc", "drp")
    pedigree = spelt(pedigree, unknown[0], "sire", "dam")
    result = mace.solve(pedigree, proofs, parameters, missing=missing[1], unknown=unknown[1])
    assert abs((in_order(result.international) - gls(case).proofs) / case.sd).max() < 1e-8
    assert result.run["data"]["left_out"] == {"no proof": 1, "no EDC": 1, "an EDC of 0": 1}


@pytest.mark.parametrize(("column", "code"), [("t0", 0), ("t0", -999), ("age", 99), ("w", 9999)])
def test_an_undeclared_code_is_a_value_and_gets_a_warning(column, code):
    model, _ = random_model(1, 1, False, True, None)
    model["data"][[7, 9], column] = code
    message = f"row 7: {column} '{code}' .*2 such rows.*--missing={code}"
    with pytest.warns(mace.InputWarning, match=message):
        warned = mace.blup(model)
    assert warned.run["sizes"]["records"] == 120
    assert_frame_equal(mace.blup(model | {"missing": []}).breeding_values, warned.breeding_values)


def test_proofs_are_judged_by_their_own_country():
    pedigree, proofs, parameters = random_case(0, n=200).frames()
    smallest = parameters.sort("sire_sd")["country"][0]
    proofs[int((proofs["country"] == smallest).arg_true()[0]), "drp"] = 99
    with pytest.warns(mace.InputWarning, match="drp '99' of animal"):
        mace.solve(pedigree, proofs, parameters)


def test_codes_for_one_column_leave_the_others_alone(example, run):
    Path("milk.csv").write_text(Path("milk.csv").read_text().replace(",1,", ",0,") + "Elm,A,2,0\n")
    text = Path("model.toml").read_text()
    Path("model.toml").write_text(f"missing.milk = [0]\n{text}")
    assert "6 records" in run("blup model.toml --out out").stdout
    assert "4 records" in run("blup model.toml --out out --missing -999 --missing 0").stdout


def test_what_stands_out_and_what_does_not():
    rng = np.random.default_rng(0)
    milk = rng.normal(9000, 1500, 3000).round()
    assert suspects(np.append(milk, [0, -999, 0, 99999, np.nan])) == [-999, 0, 99999]
    assert suspects(np.append(milk, 90_000)) == [90_000]
    assert suspects(np.append(milk, [0] * 9000)) == [0]
    assert suspects(np.append(milk - 9000, [-999] * 40)) == [-999]
    assert suspects(np.append(rng.integers(1, 6, 99), 9.0)) == [9]
    ordinary = [milk, rng.lognormal(4, 1.3, 3000), rng.poisson(2, 3000), rng.random(3000) < 0.01]
    ordinary += [rng.integers(-1, 2, 99), rng.exponential(5, 99).round(1) * (rng.random(99) < 0.5)]
    assert [suspects(1.0 * each) for each in ordinary] == [[]] * 6
    assert suspects(np.full(9, -999.0)) == [-999]
    assert suspects(np.append(rng.normal(0, 10, 80).round(1), [0] * 40)) == [0]
    litters = np.append(rng.integers(3, 18, 200), [0.0] * 48)
    assert suspects(litters) == [0] and suspects(litters, many_zeros=True) == []
    for code in (9, -1):
        assert suspects(np.append(rng.integers(1, 6, 200), [1.0 * code] * 48)) == [code]


def half_sibs(code):
    return pl.DataFrame(
        {"animal": ["1", "2", "3"], "sire": [code, code, "1"], "dam": ["0", "0", "2"]}
    )


@pytest.mark.parametrize("code", ["-1", "-9", "9999", "#REF!", "USA999999999"])
def test_a_number_for_an_unknown_parent_is_an_animal_until_declared(example, run, code):
    half_sibs(code).write_csv("p.csv")
    result = run("pedigree p.csv")
    assert f"line 2: the parent '{code}' of animal 1 (2 such lines)" in result.stderr
    assert f"--unknown={shlex.quote(code)}" in result.stderr
    assert "0.1250" in result.stdout and "No faults" not in result.stdout
    for flag, inbreeding in ((f"--unknown {code}", "0.0000"), ("--unknown none", "0.1250")):
        result = run(f"pedigree p.csv {flag}")
        assert "No faults" in result.stdout and inbreeding in result.stdout.split("highest")[1]
    half_sibs(code).with_columns(pl.col("dam").replace("0", code)).write_csv("p.csv")
    result = run("pedigree p.csv")
    assert result.exit_code == 2 and f"--unknown={code}" in result.stderr.split("error")[1]
    assert "--selfing" not in result.stderr


def test_a_word_with_a_row_is_an_animal_and_gets_a_warning():
    frame = pl.concat(
        [half_sibs("unknown"), pl.DataFrame([["unknown"], ["0"], ["0"]], ["animal", "sire", "dam"])]
    )
    with pytest.warns(mace.InputWarning, match="--unknown=unknown"):
        assert mace.pedigree(frame).summary["highest_inbreeding"] == 0.125
    assert mace.pedigree(frame, unknown="unknown").summary["animals"] == 3
    with pytest.raises(mace.InputError, match="row 2: animal '3' is declared unknown, yet"):
        mace.pedigree(frame, unknown=[3, "unknown"])


ANIMALS = ["1 9 10", "2 9 10", "3 9 10", "4 1 10", "5 3 2", "6 1 2", "7 4 5", "8 3 6"]


@pytest.mark.parametrize(
    "codes", ["3 3 3 2 1 1 1 1", "1000 1000 1000 1333 2000 2000 2000 2133", ""]
)
def test_blupf90s_groups(tmp_path, codes):
    rows = map(" ".join, zip(ANIMALS, codes.split() or [""] * 8, strict=True))
    (file := tmp_path / "p").write_text("\n".join(rows))
    declared = mace.pedigree(file, groups_after=8)
    assert declared.summary["groups"] == 2 and declared.summary["highest_inbreeding"] == 0
    with pytest.warns(mace.InputWarning, match="--groups-after 8"):
        assert mace.pedigree(file).table.equals(declared.table) == bool(codes)
    with pytest.raises(mace.InputError, match="line 8: animal '8' is numbered as a group"):
        mace.pedigree(file, groups_after=7)
    data = pl.DataFrame({"id": [4, 5, 6, 7, 8], "y": [4.5, 2.9, 3.9, 3.5, 5.0]})
    model = {"pedigree": file, "data": data, "traits": ["y"], "residual": 2, "groups_after": 8}
    groups = mace.blup(model | {"genetic": {"columns": ["id"], "covariance": 1}}).effects[1:]
    assert groups["level"].to_list() == ["9", "10"] and groups["solution"][0] == 0


@pytest.mark.parametrize("name", ["dam", "mother_cow"])
def test_an_unknown_dam_has_no_random_effect_but_pen_0_has_one(name):
    model, _ = random_model(2, 1, False, True, None)
    numbered = pl.col("^(animal|sire|dam|id)$").str.replace("a", "1")
    data = model["data"].with_columns(numbered, pen=pl.int_range(120) % 20).rename({"dam": name})
    model |= {"pedigree": model["pedigree"].with_columns(numbered), "data": data}
    model["random"] = [{"column": column, "covariance": 1} for column in (name, "pen")]
    assert mace.blup(model).effects.filter(kind="random", level="0")["effect"].to_list() == ["pen"]


def test_blupf90s_simulated_files(outside):
    folder = outside / "blupf90"
    model = {"pedigree": folder / "simped.txt", "data": folder / "simdata.txt", "traits": [10]}
    model |= {
        "residual": 70,
        "fixed": {"classes": [6, 7]},
        "genetic": {"columns": [1], "covariance": 30},
    }
    with pytest.warns(mace.InputWarning, match="line 1: column 10: '0.0' .237 such lines"):
        mace.blup(model)
    frame = pl.DataFrame(np.loadtxt(model["data"])).with_columns(pl.nth(9).replace(0, None))
    assert_frame_equal(
        mace.blup(model | {"missing": [0]}).breeding_values,
        mace.blup(model | {"data": frame}).breeding_values,
    )
    summary = mace.pedigree(folder / "simpedupg.txt", groups_after=4641).summary
    assert summary["mean_inbreeding"] == pytest.approx(0.011, abs=5e-4)
    with pytest.warns(mace.InputWarning, match="--groups-after 4641"):
        mace.pedigree(folder / "simpedupg.txt")


def test_clean_real_files_get_no_warning(outside):
    holstein, regions = outside / "holstein", outside / "holstein_regions"
    milk = {"pedigree": holstein / "pedigree_cows.csv", "data": holstein / "milk.csv"}
    milk |= {
        "traits": ["milk", "fat", "prot", "scs"],
        "random": [{"column": "sire", "covariance": np.eye(4)}],
    }
    milk |= {"fixed": {"classes": ["herd", "lact"], "covariates": ["dim"]}}
    fish = {"pedigree": outside / "salmon/pedigree.csv", "data": outside / "salmon/phenotypes.csv"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for model in (milk, fish | {"traits": ["mean_gill_score", "amoebic_load"]}):
            unit = np.eye(len(model["traits"]))
            genetic = {"columns": ["id"], "covariance": unit}
            mace.national_equations(model | {"residual": unit, "genetic": genetic})
        mace.solve(milk["pedigree"], regions / "proofs.csv", regions / "parameters.csv")
        mace.pedigree(outside / "genealogy" / "genea140.csv.gz")
        mace.pedigree(outside / "plink" / "sample.fam")
    assert [str(each.message) for each in caught] == []


@pytest.mark.parametrize(
    ("code", "flag"), [("nobody", "--unknown=nobody"), ("1001", "--groups-after")]
)
def test_a_much_used_parent_without_a_row_where_none_is_unknown(code, flag):
    sires, dams = (
        [code] * 30 + list(map(str, range(1, 16))),
        ["1002"] * 30 + list(map(str, range(16, 31))),
    )
    with pytest.warns(mace.InputWarning) as caught:
        mace.pedigree(pl.DataFrame({"animal": range(1, 46), "sire": sires, "dam": dams}))
    assert any(f"'{code}'" in str(each.message) and flag in str(each.message) for each in caught)


@pytest.mark.parametrize("levels", [["+/+", "+/-", "-/-"], ["*", "**", "***"], ["+", "-", "None"]])
def test_signs_beside_other_signs_are_levels(levels):
    model, _ = random_model(1, 1, False, True, None)
    model["data"] = model["data"].with_columns(region=pl.Series(levels * 40))
    assert mace.blup(model).effects.filter(effect="region")["level"].to_list() == levels


def test_a_code_is_found_among_many_dummy_parents_that_are_named_like_it():
    dams = [*(f"unknown_dam_{k}" for k in range(20_000)), "unknown_cow"]
    rows = pl.DataFrame({"animal": [f"A{k}" for k in range(len(dams))], "sire": None, "dam": dams})
    with pytest.warns(mace.InputWarning, match="--unknown=unknown_cow") as caught:
        mace.pedigree(rows)
    assert len(caught) == 1
