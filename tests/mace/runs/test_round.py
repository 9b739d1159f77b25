"""The whole way on three simulated countries: national runs, submissions, MACE and blending."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

import mace
from mace.simulation.countries import CODES, CORRELATIONS, SD

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")


def international(folder, codes, parameters, name, **options):
    for record in ("file200", "file300", "file301"):
        texts = ((folder / f"{code}-sent" / record).read_text() for code in codes)
        (folder / record).write_text("".join(texts))
    own = parameters.filter(pl.col("country").is_in(codes)).select("country", "sire_sd", *codes)
    files = folder / "file200", folder / "file300", own
    options = {
        "reliability": "exact",
        "reliability_without_groups": True,
        "make_groups": 20,
    } | options
    mace.solve(*files, trait_info=folder / "file301", out=folder / name, **options)
    return folder / name


def joint_evaluation(models):
    """One model of all records, in which each country's milk is a trait."""
    parts = [each["data"].rename({"milk": code}) for code, each in models.items()]
    return mace.blup(
        {
            "pedigree": pl.concat(each["pedigree"] for each in models.values()).unique(),
            "data": pl.concat(parts, how="diagonal"),
            "traits": list(CODES),
            "make_groups": 40,
            "residual": np.diag([each["residual"][0][0] for each in models.values()]),
            "fixed": {"classes": ["herd:year"]},
            "genetic": {
                "columns": ["animal"],
                "covariance": CORRELATIONS * np.outer(SD, SD),
                "groups": "random",
            },
        }
    ).breeding_values


def go_round(folder, scale, seed):
    world, national = mace.simulate("countries", scale=scale, seed=seed), {}
    for code, model in world.models.items():
        options = {"daughters": True, "reliability": "exact", "base": "birth_year=2015,sex=F"}
        options["reliability_without_groups"] = True
        national[code] = mace.blup(model, out=folder / code, **options)
        codes = {"country": code, "breed": "HOL", "traits": "milk=mil"}
        mace.submit(folder / code, out=folder / f"{code}-sent", **codes)
    results = international(folder, CODES, world.parameters, "mace")
    joint = joint_evaluation(world.models)
    return SimpleNamespace(folder=folder, world=world, national=national, mace=results, joint=joint)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    return go_round(tmp_path_factory.mktemp("round"), 0.5, 1)


def as_table(done, code, results, own=True):
    """What a centre would write by itself, with its national reliabilities for what it sent."""
    proofs, reliability = (
        pl.read_csv(results / f"{name}.csv").select("animal", pl.col(code).alias(column))
        for name, column in (("international", "proof"), ("reliability", "reliability"))
    )
    sent = pl.read_csv(done.folder / f"{code}-sent" / "sent.csv")
    sent = sent.select("animal", own_proof="proof", own_reliability="reliability")
    table = proofs.join(reliability, "animal")
    return {"proofs": table.join(sent, "animal", how="left") if own else table}


def foreign(done, code, results, way):
    if way == "folders":
        return {"proofs": results, "sent": done.folder / f"{code}-sent"}
    return as_table(done, code, results, own=way == "table")


def side_by_side(done, code, blended):
    """For the bulls with daughters abroad."""
    abroad = pl.concat(done.national[other].daughters for other in CODES if other != code)
    tables = {
        "national": done.national[code].breeding_values,
        "blended": blended.breeding_values,
        "joint": done.joint.rename({code: "milk"}),
        "truth": done.world.true_merits.rename({code: "milk"}),
    }
    bulls = abroad.select("animal").unique()
    for name, table in tables.items():
        bulls = bulls.join(table.select("animal", pl.col("milk").alias(name)), "animal")
    return bulls


def r(table, one, other):
    return table.select(pl.corr(one, other)).item()


WAYS = ["folders", "table", "table without own"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("code", CODES)
def test_blended_values_are_those_of_one_joint_evaluation(done, code, way):
    model = done.world.models[code] | {"foreign": foreign(done, code, done.mace, way)}
    bulls = side_by_side(done, code, mace.blup(model))
    assert r(bulls, "blended", "joint") >= 0.98 > r(bulls, "national", "joint")
    assert r(bulls, "blended", "truth") > r(bulls, "joint", "truth") - 0.02
    assert bulls["blended"].std() == pytest.approx(bulls["joint"].std(), rel=0.06)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("code", "reliability"), [("AAA", "exact"), ("CCC", "sampled")])
def test_a_countrys_own_information_moves_no_bull(done, code, reliability, way):
    alone = international(
        done.folder, [code], done.world.parameters, "alone", reliability=reliability
    )
    model = done.world.models[code] | {"foreign": foreign(done, code, alone, way)}
    blended = mace.blup(model, base="birth_year=2015,sex=F").breeding_values
    moves = (blended["milk"] - done.national[code].breeding_values["milk"]).abs()
    assert moves.max() < 0.02 * SD[CODES.index(code)]


def test_the_blended_reliabilities_are_near_the_international_ones(done):
    model = done.world.models["CCC"] | {"foreign": foreign(done, "CCC", done.mace, "folders")}
    bulls = pl.read_csv(done.mace / "deregressed.csv").select("animal").unique()
    bulls = bulls.join(pl.read_csv(done.mace / "reliability.csv"), "animal")
    bulls = bulls.join(
        mace.blup(model, reliability="exact", reliability_without_groups=True).reliability, "animal"
    )
    assert abs((bulls["milk"] - bulls["CCC"]).mean()) < 0.03 and r(bulls, "milk", "CCC") > 0.95


def test_proofs_of_another_scale_are_noticed(done):
    table = as_table(done, "AAA", done.mace)["proofs"].with_columns(
        pl.col("proof", "own_proof") / 2
    )
    with pytest.warns(mace.InputWarning, match="double any transmitting abilities"):
        mace.blup(done.world.models["AAA"] | {"foreign": {"proofs": table}})


def test_blended_proofs_are_never_sent_again_and_results_are_not_overwritten(done, tmp_path):
    model = done.world.models["CCC"] | {"foreign": foreign(done, "CCC", done.mace, "folders")}
    mace.blup(model, out=tmp_path / "blended")
    with pytest.raises(mace.InputError, match=r"without \[foreign\]"):
        mace.submit(tmp_path / "blended", country="CCC", breed="HOL", out=tmp_path / "again")
    with pytest.raises(mace.InputError, match="national records alone"):
        mace.blup(model, daughters=True)
    with pytest.raises(mace.InputError, match="is an input of this run"):
        mace.blup(model, out=done.mace)
    assert Path(done.mace / "international.csv").exists()
