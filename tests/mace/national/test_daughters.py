"""Daughter yield deviations and effective daughter contributions, sire by sire."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mace
from tests.reference.international import random_case
from tests.reference.mixed import legendre
from tests.reference.relationship import tabular

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")


def textbook(data, **model):
    """Examples 5.1 and 6.3 of Mrode and Pocrnic (2023)."""
    pedigree = {"animal": [4, 5, 6, 7, 8], "sire": [1, 3, 1, 3, 1], "dam": [2, 2, 5, 4, 7]}
    model = {"pedigree": pl.DataFrame(pedigree), "data": data, **model}
    return mace.blup(model, daughters=True).daughters.filter(animal="1")


FAT = pl.DataFrame(
    {
        "cow": np.repeat([4, 5, 6, 7, 8], 2),
        "hys": [1, 3, 1, 4, 2, 3, 1, 3, 2, 4],
        "fat": [201, 280, 150, 200, 160, 190, 180, 250, 285, 300],
    }
)


def test_the_textbooks_repeated_records():
    model = {"traits": ["fat"], "residual": [[28]], "fixed": {"classes": ["hys"]}}
    model["genetic"] = {"columns": ["cow"], "covariance": [[20]]}
    with pytest.warns(mace.InputWarning, match="levels of hys are counted as a sire's herds"):
        sire = textbook(FAT, **model, random=[{"column": "cow", "covariance": [[12]]}])
    assert sire.row(0)[:5] == ("1", "fat", 3, 4, pytest.approx(23.551124068))


def test_the_textbooks_two_traits():
    first, second = (FAT[k::2].rename({"hys": f"hys{k}", "fat": f"fat{k}"}) for k in (0, 1))
    sire = textbook(
        first.join(second, "cow"),
        traits=["fat0", "fat1"],
        residual=[[65, 27], [27, 70]],
        fixed=[{"traits": [f"fat{k}"], "classes": [f"hys{k}"]} for k in (0, 1)],
        genetic={"columns": ["cow"], "covariance": [[35, 28], [28, 30]]},
    )
    np.testing.assert_allclose(sire["dyd"], [24.2153032652, 32.1357811455])


G0, PERMANENT = np.array([[4.0, 3], [3, 9]]), np.array([[2.0, 1], [1, 3]])
RESIDUAL = np.array([[10.0, -4], [-4, 20]])


def herds(seed, n=50, records=140):
    """Inbred, with unknown parents and groups, repeated records, gaps and weights."""
    rng, case = np.random.default_rng(seed), random_case(seed, n, groups=2, reach=12)
    cow, y = rng.integers(0, n, records), rng.normal(30, 5, (records, 2))
    y[np.arange(records), rng.integers(0, 2, records)] *= rng.choice([1, np.nan], records)
    data = {"id": [f"a{i}" for i in cow], "herd": cow % 4, "year": rng.integers(0, 3, records)}
    data |= {"w": rng.uniform(0.5, 2, records), "x": y[:, 0], "y": y[:, 1]}
    model = {
        "pedigree": case.frames()[0],
        "data": pl.DataFrame(data),
        "traits": ["x", "y"],
        "weight": "w",
        "residual": RESIDUAL,
        "fixed": {"classes": ["herd:year"]},
        "random": [{"name": "pe", "column": "id", "covariance": PERMANENT}],
        "genetic": {"columns": ["id"], "covariance": G0, "groups": "random"},
    }
    return model, case, cow, y


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_each_sire_has_what_the_formulas_give_one_daughter_at_a_time(seed):
    model, case, cow, y = herds(seed)
    result, data = mace.blup(model, daughters=True), model["data"]
    of = {(e, level, t): s for _, e, level, t, s in result.effects.rows()}
    merit = {animal: np.array(own) for animal, *own in result.breeding_values.rows()}
    group, w = (
        (data["herd"].cast(str) + ":" + data["year"].cast(str)).to_numpy(),
        data["w"].to_numpy(),
    )
    inbreeding = np.append(tabular(case.sire, case.dam).diagonal() - 1, -1)

    def own_reliability(animal, k):
        has = ~np.isnan(y[:, k])
        m = sum(
            w[j] * (1 - w[j] / w[has & (group == group[j])].sum())
            for j in np.flatnonzero(has & (cow == animal))
        )
        total = G0[k, k] + PERMANENT[k, k] + RESIDUAL[k, k]
        return m * G0[k, k] / total / (1 + (m - 1) * (G0[k, k] + PERMANENT[k, k]) / total)

    def weighted(daughter):
        information, sums = np.zeros((2, 2)), np.zeros(2)
        for j in np.flatnonzero(cow == daughter):
            has = ~np.isnan(y[j])
            others = [of["herd:year", group[j], t] + of["pe", f"a{daughter}", t] for t in "xy"]
            inverse = np.linalg.pinv(RESIDUAL * np.outer(has, has) / w[j])
            information, sums = information + inverse, sums + inverse @ np.nan_to_num(y[j] - others)
        dam, its_group = case.dam[daughter], case.groups[1, daughter]
        mate = merit.get(f"a{dam}", [of.get(("group", f"g{its_group}", t), 0) for t in "xy"])
        prior = np.linalg.inv(G0 * (0.5 - (inbreeding[case.sire[daughter]] + inbreeding[dam]) / 4))
        weight = prior @ np.linalg.inv(information + prior)
        return weight @ information, weight @ (2 * sums - information @ mate)

    expected = []
    for sire in sorted({*case.sire[cow]} - {-1}):
        weights, sums = map(sum, zip(*map(weighted, {*cow[case.sire[cow] == sire]}), strict=True))
        for k, trait in enumerate("xy"):
            if daughters := {*cow[(case.sire[cow] == sire) & ~np.isnan(y[:, k])]}:
                ratio = 4 * (G0 + PERMANENT + RESIDUAL)[k, k] / G0[k, k] - 1
                both = [(own_reliability(d, k), own_reliability(case.dam[d], k)) for d in daughters]
                edc = sum(ratio * own / (4 - own * (1 + dam)) for own, dam in both)
                counts = len(daughters), len({d % 4 for d in daughters})
                dyd = (np.linalg.pinv(weights, rcond=1e-10) @ sums)[k]
                expected.append(
                    (f"a{sire}", trait, *counts, pytest.approx(dyd), pytest.approx(edc))
                )
    assert sorted(result.daughters.rows()) == sorted(expected, key=lambda row: row[:2])


def test_under_selection_the_deviations_are_unbiased_and_the_edc_give_their_errors():
    herd = mace.simulate("dairy", scale=0.7)
    sires = mace.blup(herd.model, daughters=True).daughters.filter(pl.col("edc") > 10, trait="milk")
    sires = sires.join(herd.true_merits, "animal")
    dyd, truth, edc = (sires[name].to_numpy() for name in ("dyd", "milk", "edc"))
    assert np.polyfit(truth, dyd, 1)[0] == pytest.approx(1, abs=0.1)
    scaled = (
        (dyd - truth - np.average(dyd - truth, weights=edc)) / 600 * np.sqrt(edc / (4 / 0.3 - 1))
    )
    assert 0.8 < scaled.std() < 1.05  # the EDC counts only a dam's own records, and the model all


def test_a_curve_and_an_index_have_daughters_too():
    (model, _, cow, _), rng = herds(1, 40, 600), np.random.default_rng(0)
    dim, g0 = rng.integers(5, 306, len(cow)), np.diag([4.0, 1, 0.5])
    model |= {"data": model["data"].with_columns(dim=dim).filter(pl.col("x").is_not_nan())}
    model |= {"traits": ["x"], "residual": [[10]], "random": [], "index": {"i": {"x@dim=5": 2.0}}}
    model["genetic"] |= {"regressors": ["legendre(dim, 2, 5, 305)"], "covariance": g0}
    table = mace.blup(model, daughters=True, sum_over="5..305", at=5).daughters
    dyd = table.pivot("trait", index="animal", values="dyd")
    sums = legendre(np.arange(5, 306), 2).sum(axis=0)
    np.testing.assert_allclose(dyd["x@dim=5..305"], dyd[:, 1:4].to_numpy() @ sums)
    np.testing.assert_allclose(dyd["i"], 2 * dyd["x@dim=5"])
    assert 0.9 < (table["edc"] / table["daughters"]).median() < 1.4


def test_a_categorical_trait_has_them_on_its_liability_and_a_sire_model_has_none():
    model = mace.simulate("countries", scale=0.3).models["AAA"]
    normal = mace.blup(model, daughters=True).daughters
    deviation = pl.col("milk") - pl.col("milk").mean().over("herd", "year")
    data = model["data"].with_columns(milk=(deviation > 0).cast(int) + (deviation > 900))
    genetic = {"columns": ["animal"], "covariance": [[0.3 / 0.7]]}
    model |= {"data": data, "categorical": ["milk"], "residual": [[1]], "genetic": genetic}
    both = normal.join(mace.blup(model, daughters=True).daughters, "animal").filter(
        pl.col("edc") > 10
    )
    assert both.select(pl.corr("dyd", "dyd_right")).item() > 0.8
    assert 0.5 < both["edc_right"].sum() / both["edc"].sum() < 0.9
    model["data"] = data.join(model["pedigree"], "animal").drop_nulls("sire")
    with pytest.raises(mace.InputError, match="--daughters needs an animal model"):
        mace.blup(model | {"genetic": genetic | {"columns": ["sire"]}}, daughters=True)
