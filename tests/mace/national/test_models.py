"""Effects by trait, nested covariates, random regressions and models without a pedigree."""

import json
from itertools import count, repeat

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mace
from tests.mace.model_cases import KINDS, combined_model
from tests.mace.national_cases import assert_within, in_form
from tests.reference.mixed import legendre

pytestmark = pytest.mark.filterwarnings("ignore::mace.InputWarning")
SEEDS = st.integers(1, 10**6)
FEW, FEWER = (settings(max_examples=settings.default.max_examples // k) for k in (10, 30))


def by_animal(table, effect, columns=None):
    """Ours, and the rows of the twin. Without a pedigree, not every animal is known."""
    places = {name: k for k, name in enumerate(effect.levels)}
    return table.select(columns or effect.labels).to_numpy(), [places[a] for a in table["animal"]]


def of_groups(case, result):
    """Qg, from our solutions of fixed groups, as those are not unique."""
    groups = result.effects.filter(kind="group").pivot("trait", index="level", values="solution")
    shares = case.shares[:, [int(name[-1]) for name in groups["level"]]]
    return shares @ groups.select(case.random[-1].labels).to_numpy()


def assert_solves(case, kind, result, share):
    twin, _ = case.twin()
    ours = {row[1:4]: row[4] for row in result.effects.iter_rows()}
    for k, effect in enumerate(case.random):
        expected = twin.predicted(k)[0].reshape(len(effect.levels), -1)
        if kind != "none" and effect is case.random[-1]:
            assert {*result.breeding_values.columns} >= {"animal", *effect.labels}
            values, rows = by_animal(result.breeding_values, effect)
            expected += of_groups(case, result) if kind == "fixed groups" else 0
            assert_within(values, expected[rows], share)
        else:
            name = effect.section["columns"][0]
            values = [[ours[name, v, label] for label in effect.labels] for v in effect.levels]
            assert_within(np.array(values), expected, share)
    # The fixed effects are not unique, but what they fit is.
    x = np.column_stack(list(case.fixed.values()))
    fitted = x @ [ours.get(key, 0) for key in case.fixed]
    if kind == "fixed groups":
        genetic = case.random[-1]
        varies = np.diag(np.diag(genetic.section["covariance"]) > 0)
        x = np.hstack([x, genetic.z @ np.kron(case.shares, varies)])
        fitted += genetic.z @ of_groups(case, result).ravel()
    np.testing.assert_allclose(fitted, twin.estimated(x)[0], rtol=share)


@pytest.mark.parametrize("kind", KINDS)
@FEW
@given(seed=SEEDS)
def test_solutions_equal_generalised_least_squares(kind, seed):
    case = combined_model(seed, kind)
    assert_solves(case, kind, mace.blup(case.model, solver="direct"), 1e-8)
    assert_solves(case, kind, mace.blup(case.model, solver="pcg"), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@FEWER
@given(seed=SEEDS)
def test_the_other_solvers_and_forms(kind, seed):
    case = combined_model(seed + 1, kind)
    runs = [(case.model, {"preconditioner": "block-by-trait"})]
    runs += [(case.model, {"absorb": True})] * bool(case.random)
    if "genomic" in case.model:
        runs += [(in_form(case.model, form), {}) for form in ("unsymmetric", "marker-effects")]
    elif kind == "pedigree":
        runs.append((case.model, {"solver": "icd", "max_rounds": 10**5}))
    for model, options in runs:
        assert_solves(case, kind, mace.blup(model, **options), 1e-6)


def curve_of(case):
    """Options that ask for a point and a sum, with the weights and names of their columns."""
    genetic = case.random[-1]
    texts, n = genetic.section["regressors"], len(genetic.section["traits"])
    if texts == ["1"]:
        return {}, np.eye(len(genetic.labels)), genetic.labels
    column = "age" if "age" in texts else "dim"
    steps = np.arange(5, 31)
    values = legendre(steps, 2, 5, 305) if column == "dim" else np.vander(steps, 2, True)
    weights, labels = [np.eye(len(genetic.labels))], list(genetic.labels)
    for name, row in (("7", values[2]), ("5..30", values.sum(axis=0))):
        weights.append(np.kron(np.eye(len(genetic.section["columns"])), np.kron(row, np.eye(n))))
        labels += [
            f"{trait}{further}@{column}={name}"
            for further in ("", ":dam")[: len(genetic.section["columns"])]
            for trait in genetic.section["traits"]
        ]
    return {"at": 7, "sum_over": f"{column}=5..30"}, np.vstack(weights), labels


@pytest.mark.parametrize("kind", KINDS[:-1])
@FEW
@given(seed=SEEDS)
def test_curves_and_their_reliabilities(kind, seed):
    case = combined_model(seed + 2, kind)
    (options, weights, labels), genetic = curve_of(case), case.random[-1]
    result, n = mace.blup(case.model, reliability="exact", **options), len(genetic.levels)
    assert sorted(result.breeding_values.columns) == sorted(["animal", *labels])
    values, errors = case.twin()[0].predicted(-1)
    values = values.reshape(n, -1) + (of_groups(case, result) if kind == "fixed groups" else 0)
    pev, before = (
        np.einsum("fk,ikil,fl->if", weights, each.reshape(n, -1, n, weights.shape[1]), weights)
        for each in (errors, genetic.g)
    )
    ours, rows = by_animal(result.breeding_values, genetic, labels)
    assert_within(ours, (values @ weights.T)[rows], 1e-8)
    if kind != "fixed groups":
        assert_within(by_animal(result.pev, genetic, labels)[0], pev[rows], 1e-8)
    expected = 1 - pev / np.where(before > 0, before, np.nan)
    ours = by_animal(result.reliability, genetic, labels)[0]
    np.testing.assert_allclose(ours, expected[rows], atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@FEWER
@given(seed=SEEDS)
@pytest.mark.slow
def test_sampled_errors_follow_the_exact_ones(kind, seed):
    case = next(each for each in map(combined_model, count(seed + 4), repeat(kind)) if each.random)
    options = curve_of(case)[0] if kind != "none" else {}
    exact, sampled = (
        mace.blup(case.model, reliability=how, **options) for how in ("exact", "sampled")
    )
    for name in ("pev", "reliability"):
        if kind == "none":
            tables = exact.random_effects[name], *sampled.random_effects[name, f"{name}_se"]
        else:
            tables = getattr(exact, name), getattr(sampled, name), getattr(sampled, f"{name}_se")
            tables = (table.drop("animal") for table in tables)
        expected, ours, error = (np.nan_to_num(table.to_numpy()) for table in tables)
        assert expected.size and (expected.any() or name == "reliability")
        assert (abs(ours - expected) <= 7 * error + 1e-3 * (expected + (name != "pev"))).all()
        assert error.sum() < 0.2 * expected.sum() or name == "reliability"


@pytest.mark.parametrize("kind", KINDS)
@FEW
@given(seed=SEEDS)
def test_standard_errors_and_what_is_estimable(kind, seed):
    case = combined_model(seed + 3, kind)
    result = mace.blup(case.model, reliability="exact")
    table = result.fixed_effects
    keys = [key for key in table.select("effect", "level", "trait").rows() if key in case.fixed]
    assert len(keys) == len(table)
    twin, width = case.twin(keys)
    units = np.eye(len(keys), width)
    first = {}
    for k, (effect, _, trait) in enumerate(keys):
        if case.fixed[keys[k]].any() and not effect.startswith(("age", "legendre")):
            first.setdefault((effect, trait), k)
    references = np.array([first.get((e, trait), k) for k, (e, _, trait) in enumerate(keys)])
    differences = np.array(twin.estimated(units - units[references]))
    differences[:, references == np.arange(len(keys))] = np.nan
    values, errors = twin.estimated(units)
    assert table["estimable"].to_list() == np.isfinite(errors).tolist()
    ours = table.select(
        pl.when("estimable").then("solution"), "standard_error", "difference", "difference_se"
    )
    np.testing.assert_allclose(ours.to_numpy().T, [values, errors, *differences], 1e-7, 1e-9)
    if kind == "none" and case.random:
        expected = np.diag(twin.predicted(0)[1])
        effect, found = case.random[0], {r[:3]: r[4] for r in result.random_effects.iter_rows()}
        name = effect.section["columns"][0]
        ours = [found[name, level, label] for level in effect.levels for label in effect.labels]
        np.testing.assert_allclose(ours, expected, 1e-8, 1e-12)


def textbook(outside, name):
    folder = outside / "reml" / name
    (stated,) = json.loads((folder / "expected.json").read_text())["models"]
    model = {"pedigree": folder / "pedigree.csv", "data": folder / "data.csv"}
    model |= {key: stated[key] for key in ("traits", "inbreeding")}
    given = stated["given_covariances"]
    return model | {"residual": given["residual"]}, given, stated["published"]


@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_the_textbooks_unequal_designs(outside, solver):
    model, given, published = textbook(outside, "mrode_unequal_design")
    model["fixed"] = [{"traits": [f"fat{k}"], "classes": [f"hys{k}"]} for k in (1, 2)]
    model["genetic"] = {"columns": ["animal"], "covariance": given["genetic"]}
    result = mace.blup(model, solver=solver)
    expected = list(published["solutions"]["genetic"].values())
    np.testing.assert_allclose(result.breeding_values.drop("animal"), expected, atol=1e-3)
    np.testing.assert_allclose(result.effects["solution"], published["hys"], atol=0.06)


# The book's own columns are the polynomials rounded to four digits.
@pytest.mark.parametrize(
    ("covariates", "regressors", "within"),
    [
        (["p0", "p1", "p2", "p3", "p4"], ["p0", "p1", "p2"], 1e-6),
        (["legendre(dim, 4)"], ["legendre(dim, 2)"], 1e-3),
    ],
)
@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_the_textbooks_test_day_model(outside, solver, covariates, regressors, within):
    model, given, published = textbook(outside, "mrode_test_day")
    model["fixed"] = {"classes": ["htd"], "covariates": covariates}
    curve = {"columns": ["animal"], "regressors": regressors}
    model["genetic"] = curve | {"covariance": given["genetic"]}
    model["random"] = [curve | {"name": "permanent", "covariance": given["permanent"]}]
    result = mace.blup(model, solver=solver)
    genetic, permanent = (list(each.values()) for each in published["solutions"].values())
    np.testing.assert_allclose(result.breeding_values.drop("animal"), genetic, atol=within)
    ours = result.effects.filter(effect="permanent")["solution"]
    np.testing.assert_allclose(ours, np.ravel(permanent[3:]), atol=within)
