"""Each new kind of model against the truth of a simulation with selection and gaps."""

import numpy as np
import polars as pl
import pytest

import mace
from experiments.reml.dominance import model_of
from mace.simulation.litters import VARIANCES, simulate_litters

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mace.InputWarning")]


def assert_recovers(fit, truth):
    errors = (fit.variances["estimate"] - pl.Series(truth)) / fit.variances["standard_error"]
    assert errors.abs().max() < 3, fit.variances


def slope(true, predicted):
    return np.polyfit(predicted, true, 1)[0]


def by_id(table, key, column):
    return table.sort(pl.col(key).cast(int))[column].to_numpy()


def test_dominance_by_the_pedigree():
    pigs = simulate_litters(20_000, 4, 1)
    fit = mace.reml(model_of(pigs))
    assert_recovers(fit, list(VARIANCES.values()))
    additive = by_id(fit.breeding_values, "animal", "weight")
    dominance = by_id(fit.effects.filter(effect="dominance"), "level", "solution")
    assert slope(pigs.additive, additive) == pytest.approx(1, abs=0.1)
    assert slope(pigs.dominance, dominance) == pytest.approx(1, abs=0.2)


def bred(rng, genes, record, generations=4, size=600):
    """From the founders' genes, with the best 15 sires and 60 dams of each generation as parents.

    Returns the parents, all genes and the records, of which a tenth are missing.
    """
    parents, records = [np.full((2, len(genes)), -1)], [np.full(len(genes), np.nan)]
    best = rng.permutation(len(genes))
    for _ in range(generations):
        chosen = (
            rng.choice(best[best % 2 == 0][:15], size),
            rng.choice(best[best % 2 > 0][:60], size),
        )
        which = rng.integers(2, size=(2, size, 1, genes.shape[2]))
        born = np.hstack(
            [np.take_along_axis(genes[p], k, 1) for p, k in zip(chosen, which, strict=True)]
        )
        y = np.where(rng.random(size) < 0.1, np.nan, record(born.sum(axis=1)))
        best, genes = len(genes) + np.argsort(-y), np.vstack([genes, born])
        parents, records = [*parents, chosen], [*records, y]
    return np.hstack(parents), genes.sum(axis=1), np.concatenate(records)


def tables(parents, y, **columns):
    ids = np.arange(len(y)) + 1
    pedigree = pl.DataFrame({"animal": ids, "sire": parents[0] + 1, "dam": parents[1] + 1})
    data = pl.DataFrame({"id": ids, "y": y} | columns).drop_nans()
    return {"pedigree": pedigree, "data": data, "traits": ["y"], "genetic": {"columns": ["id"]}}


def test_social_effects():
    rng, loci = np.random.default_rng(1), 400
    effects = rng.normal(size=(loci, 2)) * np.sqrt([30, 4]) / np.sqrt(loci / 2)
    mates = (
        np.arange(1200)
        .reshape(-1, 4)[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]]
        .reshape(-1, 3)
    )

    def record(calls):
        direct, social = ((calls - 1) @ effects).T
        return direct + social[mates].sum(axis=1) + rng.normal(0, 50**0.5, len(calls))

    parents, calls, y = bred(rng, rng.integers(2, size=(400, 2, loci)), record, size=1200)
    named = np.vstack([np.zeros((400, 3), int), *(401 + 1200 * k + mates for k in range(4))])
    model = tables(parents, y, **dict(zip("abc", named.T, strict=True)))
    fit = mace.reml(model | {"genetic": {"columns": ["id", "a + b + c"]}})
    truth = effects.T @ effects / 2
    assert_recovers(fit, [*truth[np.tril_indices(2)], 50])
    social = by_id(fit.breeding_values, "animal", "y:a + b + c")
    assert slope((calls @ effects)[:, 1], social) == pytest.approx(1, abs=0.3)


def test_a_genomic_matrix_and_genomic_dominance():
    rng, loci = np.random.default_rng(2), 300
    additive, dominance = rng.normal(size=(2, loci)) / np.sqrt([[loci / 60], [loci / 80]])

    def record(calls):
        return calls @ additive + (calls == 1) @ dominance + rng.normal(0, 50**0.5, len(calls))

    parents, calls, y = bred(rng, rng.integers(2, size=(200, 2, loci)), record, size=400)
    ids, model = np.arange(len(y)) + 1, tables(parents, y)
    del model["pedigree"]
    model["genetic"]["relationship"] = {
        "matrix": (calls - 1.0) @ (calls - 1).T * 2 / loci,
        "ids": ids,
    }
    genotypes = pl.DataFrame(calls).insert_column(0, pl.Series("id", ids))
    model["genomic"] = {"genotypes": genotypes, "frequencies": 0.5, "blend": 0}
    fit = mace.reml(model | {"random": [{"column": "id", "relationship": "genomic-dominance"}]})
    assert_recovers(fit, [additive @ additive / 2, dominance @ dominance / 4, 50])
    found = by_id(fit.effects.filter(kind="random"), "level", "solution")
    assert slope((calls == 1) @ dominance, found) == pytest.approx(1, abs=0.15)


def test_metafounders_of_two_crossed_breeds():
    """With gamma from the breeds' allele frequencies, they beat a pedigree that knows no breeds."""
    loci, squares = 500, []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        frequencies, effects = (
            rng.beta(0.5, 0.5, (2, loci)),
            rng.normal(size=loci) / np.sqrt(loci / 100),
        )
        breed = np.arange(200) // 100

        def record(calls, effects=effects, rng=rng):
            return calls @ effects + rng.normal(0, 8, len(calls))

        parents, calls, y = bred(
            rng, rng.random((200, 2, loci)) < frequencies[breed, None], record, size=300
        )
        plain, gamma = tables(parents, y), 8 * (frequencies - 0.5) @ (frequencies - 0.5).T / loci
        groups = pl.Series(
            [*np.array(["m", "n"])[breed], *[None] * (len(y) - 200)], dtype=pl.String
        )
        table = pl.DataFrame({"group": ["m", "n"], "m": gamma[0], "n": gamma[1]})
        model = plain | {
            "pedigree": plain["pedigree"].with_columns(sire_group=groups, dam_group=groups)
        }
        model["genetic"] = {"columns": ["id"], "groups": "metafounders", "gamma": table}
        fit = mace.reml(model)
        divisor = 1 + np.diag(gamma).mean() / 2 - gamma.mean()
        assert_recovers(fit, [divisor * effects @ effects / 2, 64])
        values = (by_id(each.breeding_values, "animal", "y") for each in (fit, mace.reml(plain)))
        squares.append([np.var(calls @ effects - each) for each in values])
    with_breeds, without = np.mean(squares, axis=0)
    assert with_breeds < without


def test_metafounders_in_single_step_under_selection():
    """Only the last two generations are genotyped, and half of the loci are not on the chip."""
    loci, gains, squares = 2000, [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        frequencies, breed = rng.beta(0.5, 0.5, (2, loci)), np.arange(200) // 100
        effects = rng.normal(size=loci) / np.sqrt(loci / 100)

        def record(calls, effects=effects, rng=rng):
            return calls @ effects + rng.normal(0, 8, len(calls))

        genes = rng.random((200, 2, loci)) < frequencies[breed, None]
        parents, calls, y = bred(rng, genes, record, size=300)
        gamma = 8 * (frequencies - 0.5) @ (frequencies - 0.5).T / loci
        groups = pl.Series(
            [*np.array(["m", "n"])[breed], *[None] * (len(y) - 200)], dtype=pl.String
        )
        model = tables(parents, y) | {"residual": 64.0}
        model["pedigree"] = model["pedigree"].with_columns(sire_group=groups, dam_group=groups)
        model["genetic"] = {
            "columns": ["id"],
            "groups": "metafounders",
            "gamma": pl.DataFrame({"group": ["m", "n"], "m": gamma[0], "n": gamma[1]}),
            "covariance": (1 + np.diag(gamma).mean() / 2 - gamma.mean()) * effects @ effects / 2,
        }
        chip = pl.DataFrame(calls[-600:, ::2].astype(int))
        chip.insert_column(0, model["pedigree"]["animal"][-600:])
        genomic = model | {"genomic": {"genotypes": chip, "form": "products"}}
        true, young = calls @ effects, slice(-300, None)
        values = [
            by_id(mace.blup(each).breeding_values, "animal", "y") for each in (genomic, model)
        ]
        gains.append([each[young].mean() - each[:200].mean() for each in (values[0], true)])
        squares.append([np.var((true - each)[young]) for each in values])
    found, real = np.mean(gains, axis=0)
    assert found / real == pytest.approx(1, abs=0.15)
    with_genotypes, without = np.mean(squares, axis=0)
    assert with_genotypes < without
