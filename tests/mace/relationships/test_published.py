"""Published examples of related effects, each stated as a user would state it."""

import json

import numpy as np
import polars as pl
import pytest

import mace
from factor import relationship

pytestmark = pytest.mark.filterwarnings("ignore:.*SNPs are dropped")
solvers = pytest.mark.parametrize("solver", ["direct", "pcg"])


@pytest.fixture
def example(outside, monkeypatch):
    def enter(folder, name):
        monkeypatch.chdir(outside / "models" / folder)
        models = json.loads((outside / "models" / folder / "expected.json").read_text())["models"]
        return next(each for each in models if each["name"] == name)

    return enter


def assert_published(case, **ours):
    """To the last digit in print, and closely to the dense check beside it."""
    for key, values in ours.items():
        allowed = 1.5 * case["largest_difference"][key] + 1e-7
        np.testing.assert_allclose(values, case["published"][key], atol=allowed, rtol=0)
        np.testing.assert_allclose(values, case["check"][key], atol=1e-7, rtol=0)


def values(result, column):
    return result.breeding_values.sort(pl.col("animal").str.zfill(9))[column]


def effect(result, name, levels=None):
    rows = result.effects.filter(effect=name).sort(pl.col("level").str.zfill(9))
    found = dict(rows.select("level", "solution").iter_rows())
    return [found[level] for level in levels or found]


@solvers
def test_an_inverse_of_the_users_own(example, solver):
    case = example("user_matrix", "user_inverse")
    genetic = {"columns": ["id"], "covariance": 0.3, "relationship": {"inverse": "inverse.csv"}}
    model = {"data": "data.csv", "traits": ["y"], "weight": "weight", "residual": 0.7}
    result = mace.blup(model | {"genetic": genetic}, solver=solver)
    assert_published(case, mean=effect(result, "mean")[0], breeding_values=values(result, "y"))


def pigs(relationship, scale=1.0):
    dominance = {"name": "d", "column": "pig", "relationship": relationship}
    return {
        "traits": ["weight"],
        "residual": 120,
        "fixed": {"classes": ["pen"]},
        "genetic": {"columns": ["pig"], "covariance": 90 * scale},
        "random": [dominance | {"covariance": 80 * scale}],
    }


@solvers
def test_dominance_by_the_pedigree(example, solver):
    case = example("dominance", "pedigree")
    model = pigs("dominance") | {"data": "data.csv", "pedigree": "pedigree.csv"}
    result = mace.blup(model, solver=solver)
    ours = {"pens": effect(result, "pen"), "dominance": effect(result, "d")}
    assert_published(case, additive=values(result, "weight"), **ours)


@solvers
@pytest.mark.parametrize("name", ["genomic", "genomic_inbreeding"])
def test_dominance_by_the_genotypes(example, name, solver):
    """The book adds 0.01 to both diagonals, which is a blend with larger variances."""
    case, calls = example("dominance", name), pl.read_csv("genotypes.csv")
    homozygous = (calls.drop("id").to_numpy() != 1).mean(axis=1)
    data = pl.read_csv("data_genomic.csv").with_columns(homozygous=homozygous[4:])
    model = pigs("genomic-dominance", 1.01) | {"data": data}
    model["genomic"] = {"genotypes": "genotypes.csv", "blend": 0.01 / 1.01}
    model["fixed"]["covariates"] = ["homozygous"] if "inbreeding" in name else []
    result = mace.blup(model, solver=solver)
    ours = {"fixed": effect(result, "pen") + effect(result, "homozygous")}
    assert_published(case, additive=values(result, "weight"), dominance=effect(result, "d"), **ours)


@solvers
def test_social_effects(example, solver):
    case = example("social", "social")
    model = {
        "pedigree": "pedigree.csv",
        "data": "data.csv",
        "traits": ["growth"],
        "residual": 48.48,
        "fixed": {"classes": ["sex"]},
        "genetic": {"columns": ["pig", "mate1 + mate2"], "covariance": case["G"]},
        "random": [
            {"column": "pen", "covariance": 12.12},
            {"column": "litter", "covariance": 12.5},
        ],
    }
    result = mace.blup(model, solver=solver)
    assert_published(
        case,
        male_female=effect(result, "sex", "MF"),
        direct=values(result, "growth"),
        social=values(result, "growth:mate1 + mate2"),
        pens=effect(result, "pen"),
        litters=effect(result, "litter"),
    )


@solvers
def test_a_sire_model_on_a_pedigree_of_its_own(example, solver):
    case = example("sire_models", "sire")
    sires = {"column": "sire", "covariance": 5, "relationship": {"pedigree": "sire_pedigree.csv"}}
    model = {"data": "calves.csv", "traits": ["gain"], "residual": 55, "random": [sires]}
    result = mace.blup(model | {"fixed": {"classes": ["sex"]}}, solver=solver)
    assert_published(case, male_female=effect(result, "sex", "MF"), sires=effect(result, "sire"))


@solvers
def test_sires_related_through_their_maternal_grandsires(example, solver):
    case = example("sire_models", "sire_mgs_relationships")
    model = {
        "data": "calvings.csv",
        "traits": ["weight", "difficult"],
        "residual": case["R"],
        "fixed": {"classes": ["origin", "season", "sex"]},
        "genetic": {"columns": ["sire"], "covariance": case["G"]},
    }
    model["genetic"]["relationship"] = {"pedigree": "sire_mgs_pedigree.csv"}
    result = mace.blup(model, solver=solver, missing="none")
    assert_published(case, **{f"{t}_sires": values(result, t) for t in model["traits"]})


def positions(file, n_metafounders):
    rows = pl.read_csv(file)
    return (np.append([-1] * n_metafounders, rows[parent] - 1) for parent in ("sire", "dam"))


def test_legarras_metafounders(example):
    case = example("metafounders", "legarra")
    (sire, dam), gamma = positions("pedigree.csv", 2), np.array(case["gamma"])
    assert_published(
        case,
        inbreeding_3_to_14=relationship.inbreeding(sire, dam, gamma)[2:],
        relationships_8_10_14=relationship.a22(sire, dam, [7, 9, 13], gamma),
    )
    expected = np.array(case["check"]["a_inverse"])
    np.testing.assert_allclose(
        relationship.a_inverse(sire, dam, gamma).toarray(), expected, atol=1e-9
    )

    # The model's equations have that inverse, on the scale of unrelated founders.
    table = pl.DataFrame({"group": [1, 2], "1": gamma[0], "2": gamma[1]})
    genetic = {"columns": ["id"], "covariance": 1.0, "groups": "metafounders", "gamma": table}
    data = pl.DataFrame({"id": [13, 14], "y": [1.0, 2.0]})
    model = {"pedigree": "pedigree.csv", "data": data, "traits": ["y"], "residual": 1e14}
    equations = mace.national_equations(model | {"genetic": genetic}, selfing=True)
    order = 1 + np.argsort(equations.labels["level"][1:].cast(int).to_numpy())
    divisor = 1 + np.diag(gamma).mean() / 2 - gamma.mean()
    ours = equations.matrix.toarray()[np.ix_(order, order)]
    np.testing.assert_allclose(ours, divisor * expected, atol=1e-9)


def test_one_metafounder(example):
    case = example("metafounders", "one")
    ours = relationship.inbreeding(*positions("pedigree_one.csv", 1), case["gamma"])
    assert_published(case, inbreeding_1_to_7=ours)
