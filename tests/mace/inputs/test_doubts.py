"""Models that can say nothing, runs that solve nothing, and the summary of what was read."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import factor
import mace
from tests.mace.example import FILES
from tests.mace.national_cases import random_model

pytestmark = pytest.mark.filterwarnings("error::mace.InputWarning")


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"classes": ["herd", "row"]}, "each level of row has one record or one animal"),
        ({"classes": ["id"]}, "each level of id has one record or one animal"),
        ({"covariates": ["t0"]}, "the trait t0 is also the covariate t0"),
        ({"covariates": ["pounds"]}, "the trait t0 is also the covariate pounds"),
        ({"covariates": ["age", "rest"]}, "the fixed effects fit t0 exactly"),
        ({"classes": ["pair", "next_pair"]}, "the fixed effects fit t0 exactly"),
    ],
)
def test_a_model_that_can_say_nothing(fixed, message):
    model, _ = random_model(1, 1, False, True, None)
    row = pl.int_range(120)
    data = model["data"].with_columns(
        row=row,
        rest=pl.col("t0") - pl.col("age"),
        pounds=2.2 * pl.col("t0"),
        pair=row // 2,
        next_pair=(row + 1) // 2,
    )
    with pytest.warns(mace.InputWarning, match=message):
        values = mace.blup(model | {"data": data, "fixed": fixed}).breeding_values
    assert values["t0"].abs().max() < 1e-6


@pytest.mark.parametrize(
    ("sires", "apart"), [("stuv", "X | Y | Z"), ("sssv", "X, Y | Z"), ("stts", "")]
)
def test_countries_that_nothing_connects(recwarn, sires, apart):
    pedigree = pl.DataFrame(
        {"animal": list("abcd"), "sire": list(sires), "dam": "", "dam_group": "g"}
    )
    proofs = pl.DataFrame({"animal": list("abcd"), "country": list("XXYZ"), "edc": 9, "drp": 1})
    parameters = pl.DataFrame({"country": list("XYZ"), "sire_sd": 1, "h2": 0.3})
    mace.solve(pedigree, proofs, parameters.hstack(pl.DataFrame(np.eye(3), list("XYZ"))))
    assert [str(each.message).split(": ")[1].split(".")[0] for each in recwarn] == [apart] * bool(
        apart
    )


@pytest.mark.parametrize("spoil", [0.9, np.nan])
def test_no_run_succeeds_on_what_is_no_solution(example, run, monkeypatch, spoil):
    solve = factor.Factor.solve
    monkeypatch.setattr(factor.Factor, "solve", lambda f, b: spoil * solve(f, b))
    for command in ("blup model.toml", "solve --pedigree {} --proofs {} --parameters {}"):
        result = run(f"{command.format(*FILES)} --out out")
        assert result.exit_code == 1 and "is no solution" in result.stderr
        assert not Path("out").exists()


def test_a_rule_in_the_records_units_that_is_met_too_early():
    model, _ = random_model(1, 1, False, True, None)
    model["data"] = model["data"].with_columns(pl.col("t0") * 1e-14)
    with pytest.raises(mace.ConvergenceError, match="is no solution"):
        mace.blup(model, rule="residual-change")


def test_what_was_read_is_shown_and_kept(example, run):
    shown = run("blup model.toml --out out").stdout.split()
    assert " ".join(shown).count("milk 6 232.67 37.399 178 275") == 1
    data = json.loads(Path("out/run.json").read_text())["data"]
    assert data["traits"]["milk"]["sd"] == pytest.approx(pl.read_csv("milk.csv")["milk"].std())
    assert [(e["effect"], e["levels"]) for e in data["effects"]] == [
        ("lactation", 3),
        ("herd", 2),
        ("id", 2),
    ]
    shown = run("solve --pedigree {} --proofs {} --parameters {} --out mace".format(*FILES)).stdout
    assert "NLD 4 9.375 8.7603 -2.3 18.7" in " ".join(shown.split())
    assert json.loads(Path("mace/run.json").read_text())["data"]["countries"]["CAN"]["max"] == 30.5
