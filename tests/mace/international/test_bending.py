"""Bending finds the nearest correlations that are positive definite."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import mace
from mace.international.bending import FLOOR, bend
from tests.reference.international import random_case


@pytest.mark.parametrize("seed", range(4))
def test_bending_finds_the_nearest_matrix(seed):
    rng, upper = np.random.default_rng(seed), np.triu_indices(4, 1)

    def full(entries, diagonal=1.0):
        matrix = np.zeros((4, 4))
        matrix[upper] = entries
        return matrix + matrix.T + diagonal * np.eye(4)

    given, weights = (
        np.append([0.95, 0.95], rng.uniform(-0.3, 0.5, 4)),
        rng.uniform(1, 1 + 100 * seed, 6),
    )
    best = minimize(
        lambda x: weights @ (x - given) ** 2 / weights.sum(),
        np.zeros(6),
        constraints={"type": "ineq", "fun": lambda x: np.linalg.eigvalsh(full(x))[0] - FLOOR},
        tol=1e-14,
    )
    np.testing.assert_allclose(bend(full(given), full(weights)), full(best.x), atol=1e-5)


def test_the_pair_with_most_common_bulls_is_bent_least():
    case = random_case(1)
    case.correlations = np.array([[1, 0.9, 0.9], [0.9, 1, 0.3], [0.9, 0.3, 1]])
    pedigree, proofs, parameters = case.frames()
    abroad = proofs.filter(country="K0")["animal"].implode()
    frames = (
        pedigree,
        proofs.filter((pl.col("country") != "K2") | ~pl.col("animal").is_in(abroad)),
        parameters,
    )
    with pytest.raises(mace.InputError, match=r"not positive definite.*--bend"):
        mace.solve(*frames)
    equal, weighted = (
        mace.solve(*frames, bend=True, bend_weights=w) for w in ("equal", "common-bulls")
    )
    assert equal.correlations["K0"][1] == pytest.approx(equal.correlations["K0"][2])
    assert weighted.correlations["K0"][1] > weighted.correlations["K0"][2] + 0.02
    assert weighted.run["bending"]["between"] == "K0 and K2"
    assert weighted.run["bending"]["largest_change"] == pytest.approx(
        0.9 - weighted.correlations["K0"][2]
    )


def test_the_published_ayrshire_correlations(outside):
    file = outside / "interbull" / "ayrshire_somatic_cell_2006_05.csv"
    published = pl.read_csv(file)
    pedigree, proofs, _ = random_case(2, countries=12).frames()
    proofs = proofs.with_columns(
        pl.col("country").replace({f"K{k}": c for k, c in enumerate(published["country"])})
    )
    heritabilities = published.select("country", h2=0.12)
    with pytest.raises(mace.InputError, match=r"smallest eigenvalue -0\.002[67]"):
        mace.solve(pedigree, proofs, file)
    result = mace.solve(pedigree, proofs, file, trait_info=heritabilities, bend=True)
    assert 0 < result.run["bending"]["largest_change"] < 0.003 and result.run["residual"] < 1e-9
