"""Blending, against one dense evaluation that has the records from abroad themselves."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mace
from tests.mace.model_cases import combined_model
from tests.mace.national_cases import random_calls
from tests.reference.genomic import h_matrix, vanraden
from tests.reference.international import in_order, random_case
from tests.reference.relationship import tabular

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")
N, G, R = 90, 4.0, 12.0


def blup(related, *sets):
    """Each set of records has animals, weights, values and a mean of its own."""
    animal, weight, y = (np.concatenate(each) for each in zip(*sets, strict=True))
    x = np.repeat(np.eye(len(sets)), [len(each[0]) for each in sets], axis=0)
    inverse = np.linalg.inv(G * related[np.ix_(animal, animal)] + np.diag(R / weight))
    means = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
    regression = G * related[:, animal] @ inverse
    explained = (regression * related[:, animal]).sum(axis=1) / related.diagonal()
    return regression @ (y - x @ means), explained


def situation(seed):
    """Records that were sent, records abroad, and newer ones at home."""
    rng, case = np.random.default_rng(seed), random_case(seed, N, groups=0, reach=40)
    related = tabular(case.sire, case.dam)
    merit = np.linalg.cholesky(G * related) @ rng.normal(size=N)

    def records(animals, mean):
        weight = rng.uniform(2, 30, len(animals))
        return animals, weight, rng.normal(mean + merit[animals], np.sqrt(R / weight))

    order = rng.permutation(N)
    sent, abroad, newer = records(order[:30], 50), records(order[15:55], 0), records(order[40:], 9)
    (own, own_reliability), (proof, reliability) = blup(related, sent), blup(related, sent, abroad)
    is_sent = np.where(np.isin(range(N), sent[0]), 1, np.nan)
    table = {"animal": [f"a{i}" for i in range(N)], "proof": proof + 7, "reliability": reliability}
    table |= {"own_proof": is_sent * (own - 3), "own_reliability": is_sent * own_reliability}
    animal, weight, y = (np.concatenate(each) for each in zip(sent, newer, strict=True))
    data = {"id": [f"a{i}" for i in animal], "w": weight, "y": y, "year": [1] * 30 + [2] * 50}
    model = {
        "pedigree": case.frames()[0],
        "data": pl.DataFrame(data),
        "traits": ["y"],
        "weight": "w",
        "residual": [[R]],
        "fixed": {"classes": ["year"]},
        "genetic": {"columns": ["id"], "covariance": [[G]]},
        "foreign": {"proofs": pl.DataFrame(table).fill_nan(None)},
    }
    return model, related, (sent, abroad, newer)


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(["direct", "pcg", "icd", "gauss-seidel"]))
def test_newer_records_and_foreign_proofs_give_the_evaluation_of_all_records(seed, solver):
    model, related, sets = situation(seed)
    error = (
        in_order(mace.blup(model, solver=solver).breeding_values)[:, 0] - blup(related, *sets)[0]
    )
    assert abs(error).max() < 0.01 * G**0.5


@pytest.mark.parametrize("form", ["h-inverse", "products", "marker-effects", "unsymmetric"])
def test_so_do_they_with_genotypes(form):
    (model, related, sets), rng = situation(1), np.random.default_rng(0)
    genotyped, calls = rng.permutation(N)[:50], random_calls(rng, 50, 120)
    frame = pl.DataFrame(calls).insert_column(0, pl.Series("id", [f"a{i}" for i in genotyped]))
    model["genomic"] = {"genotypes": frame, "form": form}
    g = vanraden(calls, related[np.ix_(genotyped, genotyped)], 0.05, False)
    expected = blup(h_matrix(related, genotyped, g), *sets)[0]
    assert abs(in_order(mace.blup(model).breeding_values)[:, 0] - expected).max() < 0.01 * G**0.5
    assert abs(blup(related, *sets)[0] - expected).max() > 0.2 * G**0.5


def test_a_runs_own_values_of_all_animals_move_nothing_even_if_it_does_not_say_what_it_sent():
    model = mace.simulate("countries", scale=0.1).models["CCC"]
    national = mace.blup(model, reliability="exact", reliability_without_groups=True)
    table = national.breeding_values.rename({"milk": "proof"})
    table = table.with_columns(reliability=national.reliability["milk"])
    with pytest.warns(mace.InputWarning, match="does not say what this country sent"):
        blended = mace.blup(model | {"foreign": {"proofs": table}})
    assert (blended.breeding_values["milk"] - table["proof"]).abs().max() < 0.02 * 700


@pytest.mark.parametrize("kind", ["pedigree", "fixed groups", "random groups", "single-step"])
@pytest.mark.parametrize("seed", range(4))
def test_every_kind_of_model_takes_them_under_every_solver(kind, seed):
    """What was sent moves nothing, and what comes from abroad is followed."""
    model = combined_model(seed, kind).model
    regressors, traits = model["genetic"]["regressors"], model["genetic"]["traits"]
    at = {"1": None, "age": "age=3"}.get(regressors[-1], "dim=100")
    labels = [name + f"@{at}" * bool(at) for name in traits]
    national = mace.blup(model, at=at).breeding_values.select("animal", *labels)
    table = national.head(30).unpivot(index="animal", variable_name="trait", value_name="proof")
    table = table.with_columns(reliability=0.7, own_reliability=0.7, own_proof="proof")
    same = mace.blup(model | {"foreign": {"proofs": table}}, at=at).breeding_values
    scale = national.drop("animal").to_numpy().std(axis=0)
    assert abs((same[labels] - national[labels]).to_numpy() / scale).max() < 1e-5

    moves = np.random.default_rng(seed).normal(size=len(table)) * np.repeat(scale, 30)
    table = table.with_columns(reliability=0.999, proof=pl.col("proof") + moves)
    model["foreign"] = {"proofs": table}
    direct = mace.blup(model, at=at, reliability="exact", fitted=True).breeding_values[labels]
    misfit = (direct.head(30).unpivot()["value"] - table["proof"]).to_numpy().reshape(-1, 30)
    assert (misfit.std(axis=1) < 0.25 * scale).all()
    for options in ({"solver": "pcg"}, {"absorb": True}):
        values = mace.blup(model, at=at, **options).breeding_values[labels]
        assert abs((values - direct).to_numpy() / scale).max() < 1e-5


def test_reml_estimates_without_them_and_its_model_file_keeps_them(tmp_path):
    model = situation(2)[0] | {"index": {"twice": {"y": 2}}}
    fit = mace.reml(model, out=tmp_path, report=True)
    alone = mace.reml({key: each for key, each in model.items() if key != "foreign"})
    assert fit.variances["estimate"].to_list() == alone.variances["estimate"].to_list()
    again = mace.blup(tmp_path / "model.toml").breeding_values
    np.testing.assert_allclose(again["twice"], 2 * fit.breeding_values["y"], atol=1e-8)
    assert "international proofs, of which" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reliability": 85.0}, "row 0: reliability '85.*give it as a fraction"),
        ({"trait": pl.lit("why")}, "has the trait 'why'.*choose from y"),
        ({"own_proof": 1.0}, "has only one of own_proof and own_reliability"),
        ({"animal": pl.lit("a1")}, "row 1: animal 'a1' has a second proof"),
        ({"animal": "HOL" + pl.col("animal")}, "no animal of the foreign proofs frame is in the"),
    ],
)
def test_a_bad_table_is_explained(change, message):
    model = situation(0)[0]
    model["foreign"]["proofs"] = model["foreign"]["proofs"].with_columns(**change)
    with pytest.raises(mace.InputError, match=message):
        mace.blup(model)


def test_proofs_without_any_news_leave_the_model_as_it_is():
    model = situation(0)[0]
    table = model.pop("foreign")["proofs"].with_columns(own_proof=None, own_reliability=None)
    blended = mace.blup(model | {"foreign": {"proofs": table.with_columns(reliability=0.0)}})
    np.testing.assert_allclose(blended.breeding_values["y"], mace.blup(model).breeding_values["y"])
