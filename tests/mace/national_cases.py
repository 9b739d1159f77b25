"""Random animal models, each with the arguments of its dense twin."""

import numpy as np
import polars as pl
from hypothesis import strategies as st

from tests.reference.genomic import h_matrix, vanraden
from tests.reference.international import group_shares, random_case
from tests.reference.national import indicator
from tests.reference.relationship import tabular


def covariance(rng, sd):
    draws = rng.normal(size=(len(sd), 4 * len(sd) + 4))
    return np.atleast_2d(np.corrcoef(draws)) * np.outer(sd, sd)


def random_model(seed, traits, maternal, repeated, groups):
    """A model's dictionary, and the arguments of its dense twin."""
    rng, case = (
        np.random.default_rng(seed),
        random_case(seed, n=70, groups=3 * bool(groups), reach=40),
    )
    animal = rng.integers(0, 70, 120) if repeated else rng.permutation(70)[:55]
    n, sd = len(animal), np.array([1.0, 30.0, 0.2])[:traits]
    y = sd * rng.normal(50, 2, (n, traits))
    y[:, 1:][rng.random((n, traits - 1)) < 0.3] = np.nan
    herd, age, weight = rng.integers(0, 6, n), rng.normal(size=n), rng.uniform(0.5, 3, n)
    names = [f"t{k}" for k in range(traits)]
    data = pl.DataFrame(
        {
            "id": [f"a{i}" for i in animal],
            "dam": [f"a{i}" if i >= 0 else "0" for i in case.dam[animal]],
        }
        | {"herd": herd, "region": herd // 3, "age": age, "w": weight}
        | dict(zip(names, y.T, strict=True))
    )
    genetic, residual, own = (
        covariance(rng, each) for each in (np.tile(sd, 1 + maternal), 2 * sd, sd)
    )
    model = {
        "pedigree": case.frames()[0],
        "data": data,
        "traits": names,
        "residual": residual,
        "weight": "w",
        "fixed": {"classes": ["region", "herd"], "covariates": ["age"]},
        "genetic": {
            "columns": ["id", "dam"][: 1 + maternal],
            "covariance": genetic,
            "groups": groups or "fixed",
        },
        "random": [{"column": "id", "covariance": own}] * repeated,
    }
    shares = group_shares(case)
    twin = {
        "y": y,
        "x": np.column_stack([indicator(herd), age]),
        "animals": [animal, case.dam[animal]][: 1 + maternal],
        "a": tabular(case.sire, case.dam) + shares @ shares.T * (1e7 if groups == "fixed" else 1),
        "genetic": genetic,
        "residual": residual,
        "weight": weight,
        "random": [(indicator(animal), own)] * repeated,
    }
    return model, twin


def models(*groups):
    return st.builds(
        random_model,
        st.integers(0, 999),
        st.integers(1, 3),
        st.booleans(),
        st.booleans(),
        st.sampled_from(groups),
    )


def assert_within(ours, expected, share):
    assert (abs(ours - expected).max(axis=0) <= share * abs(expected).max(axis=0)).all()


def random_calls(rng, animals, snps):
    calls = rng.binomial(2, rng.uniform(0.1, 0.9, snps), (animals, snps)).astype(float)
    calls[rng.random(calls.shape) < 0.05] = np.nan
    calls[:, 1], calls[:, 2], calls[:2, 0] = np.nan, 1, (0, 2)
    return calls


def single_step(
    seed,
    traits=1,
    maternal=False,
    repeated=False,
    groups=None,
    snps=30,
    blend=0.05,
    tune=False,
    j=False,
):
    """A model without its form, the arguments of its twin, and every animal's J."""
    model, twin = random_model(seed, traits, maternal, repeated, groups)
    rng, case = (
        np.random.default_rng(seed),
        random_case(seed, n=70, groups=3 * bool(groups), reach=40),
    )
    genotyped, calls = rng.permutation(70)[:25], random_calls(rng, 25, snps)
    frame = pl.DataFrame(calls).insert_column(0, pl.Series("id", [f"a{i}" for i in genotyped]))
    model["genomic"] = {"genotypes": frame, "blend": blend, "tune": tune, "j_covariate": j}
    a = tabular(case.sire, case.dam)
    a22 = a[np.ix_(genotyped, genotyped)]
    twin["a"] += h_matrix(a, genotyped, vanraden(calls, a22, blend, tune)) - a
    return model, twin, a[:, genotyped] @ np.linalg.solve(a22, np.ones(25))


def in_form(model, form):
    return model | {"genomic": model["genomic"] | {"form": form}}
