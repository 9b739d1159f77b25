"""Results do not depend on a covariate's origin or unit."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mace
from tests.mace.national_cases import assert_within, models, random_model
from tests.reference.international import group_shares, in_order, random_case
from tests.reference.national import gls

pytestmark = pytest.mark.filterwarnings("error::mace.InputWarning")
OPTIONS = [{"solver": name} for name in ("direct", "pcg", "icd", "gauss-seidel")]
OPTIONS += [{"absorb": True}, {"preconditioner": "block"}]


def with_covariates(model, **columns):
    fixed = model["fixed"] | {"covariates": list(columns)}
    return model | {"data": model["data"].with_columns(**columns), "fixed": fixed}


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@settings(max_examples=8)
@given(
    models(None, "random"),
    st.sampled_from([0, -2020, 20240101]),
    st.sampled_from([1e-12, -1, 1e-3, 1e9]),
)
@pytest.mark.slow
def test_shifting_or_scaling_changes_no_breeding_value(options, case, origin, unit):
    model, twin = case
    moved = mace.blup(with_covariates(model, age=(pl.col("age") + origin) * unit), **options)
    assert_within(in_order(moved.breeding_values), gls(**twin)[0], 1e-6)
    slopes = (each.effects.filter(effect="age")["solution"] for each in (moved, mace.blup(model)))
    np.testing.assert_allclose(next(slopes) * unit, next(slopes), rtol=1e-5)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_year_with_its_square_and_cube_gives_effects_on_the_users_scale(options):
    model, twin = random_model(4, 2, False, True, None)
    t = np.arange(120) % 4 - 1
    powers = {f"year{k}": (t + 2021.0) ** k for k in (1, 2, 3)}
    result = mace.blup(with_covariates(model, **powers), **options)
    twin["x"] = np.column_stack([twin["x"][:, :-1], t, t**2, t**3])
    assert_within(in_order(result.breeding_values), gls(**twin)[0], 1e-6)

    # The effects, put into the model as it was written, leave residuals that X does not explain.
    solution = {row[1:4]: row[4] for row in result.effects.rows()}
    merits, residuals = in_order(result.breeding_values), twin["y"].copy()
    for i, row in enumerate(model["data"].to_dicts()):
        for k, trait in enumerate(model["traits"]):
            residuals[i, k] -= merits[int(row["id"][1:]), k]
            residuals[i, k] -= sum(
                solution[c, str(row[c]), trait] for c in ("region", "herd", "id")
            )
            residuals[i, k] -= sum(solution[c, None, trait] * x[i] for c, x in powers.items())
    weighted = np.zeros_like(residuals)
    for i, kept in enumerate(~np.isnan(residuals)):
        among = twin["residual"][np.ix_(kept, kept)] / twin["weight"][i]
        weighted[i, kept] = np.linalg.solve(among, residuals[i, kept])
    assert abs(twin["x"].T @ weighted).max() < 1e-4 * abs(weighted).sum()


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize(
    ("other", "traits"),
    [
        (pl.lit(0.1), "t0, t1"),
        (pl.col("age") / 3 + 2020, "t0, t1"),
        (pl.col("herd") * 0.1 + 20240101, "t0, t1"),
        (pl.when(pl.col("t1").is_nan()).then("w").otherwise(pl.col("age") * 7), "t1"),
    ],
    ids=["constant", "of another", "of a class", "in one trait"],
)
def test_a_dependent_covariate_is_named(solver, other, traits):
    model, twin = random_model(5, 2, False, True, None)
    model = with_covariates(model, age=pl.col("age"), other=other)
    with pytest.warns(mace.InputWarning, match=f"covariate other .* records of {traits}:"):
        result = mace.blup(model, solver=solver)
    if traits == "t1":
        twin["x"] = np.column_stack([twin["x"], model["data"]["other"]])
    assert_within(in_order(result.breeding_values), gls(**twin)[0], 1e-6)
    assert result.effects.filter(effect="other", trait="t1")["solution"].item() == 0


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("rounded", [lambda x: x.round(6), lambda x: x.cast(pl.Float32)])
def test_a_covariate_that_repeats_another_but_for_rounding_is_named(rounded, order):
    days = (300 + 40 * pl.col("age")).round()
    columns = dict([("days", days), ("months", rounded(days / 30.4))][::order])
    with pytest.warns(mace.InputWarning, match=f"{list(columns)[1]} differs only by rounding"):
        mace.blup(with_covariates(random_model(5, 1, False, True, None)[0], **columns))


@pytest.mark.parametrize("decimals", [2, 4, 15])
def test_a_covariate_that_the_fixed_groups_explain_is_named(decimals):
    model, twin = random_model(5, 1, False, True, "fixed")
    share = group_shares(random_case(5, n=70, groups=3, reach=40))[twin["animals"][0], 1]
    with pytest.warns(mace.InputWarning, match="breed is all but a combination of the fixed"):
        mace.blup(with_covariates(model, age=pl.col("age"), breed=share.round(decimals)))


def test_cross_validation_does_not_depend_on_the_origin():
    model, _ = random_model(6, 1, False, True, None)
    abilities = (
        mace.blup(
            with_covariates(model, age=pl.col("age") + origin), cross_validate=3
        ).cross_validation["predictive_ability"]
        for origin in (0, 2e7)
    )
    np.testing.assert_allclose(*abilities, atol=1e-6)
