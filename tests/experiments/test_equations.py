"""The equations that the studies solve, against dense algebra."""

import warnings

import numpy as np
import polars as pl
import pytest

import mace
from experiments.ducrocq.following import largest_eigenvalue
from experiments.ducrocq.measuring import rounds_to
from experiments.faux.published_algorithms import count_work
from experiments.garrick.following import Growth
from experiments.garrick.measuring import RUNS
from experiments.misztal.equations import Scores
from factor import iterative
from mace.national.model import GENETIC, AnimalModel, FixedEffect, RandomEffect
from mace.pedigrees.lineage import with_groups
from mace.relationships.additive import Additive
from mace.simulation.herds import BLEND, simulate_growth, simulate_scores
from tests.reference.contributors import contributors
from tests.reference.genomic import h_matrix
from tests.reference.national import approximate_factor, gls, indicator
from tests.reference.relationship import random_parents, tabular


def test_garricks_model_has_markers_on_the_direct_effects_alone():
    data = simulate_growth(150, 20, 30, seed=1)
    model, nodes, growth = data.model, data.nodes, Growth(data)
    permanent, maternal, genetic = model.random
    lineage = genetic.relationship.lineage
    a, z = tabular(lineage.sire, lineage.dam), data.genotypes.times(np.eye(data.genotypes.n_snps))
    a22 = a[np.ix_(nodes, nodes)]
    h = h_matrix(a, nodes, (1 - BLEND) * z @ z.T / data.genotypes.heterozygosity + BLEND * a22)
    j, calf = a[:, nodes] @ np.linalg.solve(a22, np.ones(len(nodes))), genetic.level[0]
    x = np.column_stack([*(indicator(effect.level) for effect in model.fixed), j[calf]])
    dams, mothers = (1.0 * (np.arange(e.n_levels) == e.level.T) for e in (permanent, maternal))
    random = [(dams, permanent.covariance), (mothers @ np.linalg.cholesky(a), maternal.covariance)]
    expected, _ = gls(
        model.observed, x, [calf], h, genetic.covariance, model.residual, random=random
    )
    assert np.nanmin(model.observed) > 0  # the means are kept

    for run in RUNS.values():
        system, operator, preconditioner = growth.prepare(run)
        solution = iterative.pcg(operator, system.rhs, preconditioner, tolerance=1e-13)
        values = growth.form.model.by_level(
            genetic, growth.form.regular(system.complete(solution.x))
        )
        np.testing.assert_allclose(values, expected, atol=1e-5)


def test_garricks_model_is_one_that_a_model_file_states():
    data = simulate_growth(150, 20, 30, seed=1)
    model, growth, traits = data.model, Growth(data), ["birth", "weaning", "gain"]
    permanent, maternal, genetic = model.random
    lineage, calls = genetic.relationship.lineage, data.genotypes.times(np.eye(30))
    calls = pl.DataFrame((calls + 2 * data.genotypes.frequency).round())
    columns = {"id": genetic.level[0] + 1, "dam": maternal.level[0] + 1}
    columns |= {"group": model.fixed[0].level, "age": model.fixed[1].level}
    parents = {"animal": np.arange(150) + 1, "sire": lineage.sire + 1, "dam": lineage.dam + 1}
    on_dams = {
        "column": "dam",
        "relationship": "pedigree",
        "covariance": maternal.covariance[:2, :2],
    }
    stated = {
        "pedigree": pl.DataFrame(parents),
        "data": pl.DataFrame(columns | dict(zip(traits, model.observed.T, strict=True))),
        "traits": traits,
        "residual": model.residual,
        "fixed": {"classes": ["group", "age"]},
        "genetic": {"columns": ["id"], "covariance": genetic.covariance},
        "random": [
            {"column": "dam", "traits": traits[:2], "covariance": permanent.covariance[:2, :2]},
            on_dams | {"name": "maternal", "traits": traits[:2]},
        ],
        "genomic": {
            "genotypes": calls.insert_column(0, pl.Series("id", data.nodes + 1)),
            "form": "marker-effects",
            "j_covariate": True,
        },
    }
    with warnings.catch_warnings(action="ignore", category=mace.InputWarning):
        ours = mace.blup(stated).breeding_values.select(traits).to_numpy()
    expected = growth.form.breeding_values(growth.exact.x) * np.diag(genetic.covariance) ** 0.5
    np.testing.assert_allclose(ours, expected, atol=1e-5)


@pytest.mark.parametrize("n_groups", [0, 4])
@pytest.mark.parametrize(("b", "modified"), [(0, True), (0, False), (0.05, True)])
def test_misztals_unsymmetric_equations_are_those_of_the_changed_relationships(
    n_groups, b, modified
):
    model = simulate_scores(120, 200, 1, n_groups)
    scores, genetic = Scores(model, 15, 1), model.genetic
    lineage, cow = genetic.relationship.lineage, genetic.level[0] - n_groups
    flow = np.eye(lineage.size)
    for node in range(n_groups, lineage.size):
        flow[node] += sum(flow[p] / 2 for p in (lineage.sire[node], lineage.dam[node]) if p >= 0)
    q, t = np.split(flow[n_groups:], [n_groups], axis=1)
    h, changed = t * lineage.variance[n_groups:] @ t.T, scores._nodes - n_groups
    h[np.ix_(changed, changed)] += b * scores._uniform
    x = np.column_stack([*(indicator(effect.level) for effect in model.fixed), q[cow]])
    random = [(indicator(cow), model.random[0].covariance)]
    expected, _ = gls(
        model.observed, x, [cow], h, genetic.covariance, model.residual, random=random
    )

    solution = scores.unsymmetric(b, modified=modified).run(3000)
    groups, animals = np.split(model.by_level(genetic, solution.x), [n_groups])
    np.testing.assert_allclose(animals - q @ groups, expected, atol=1e-3)


def test_ducrocqs_eigenvalue():
    n, (sire, dam) = 30, random_parents(np.random.default_rng(0), 30, 0.1, 10, True)
    lineage = with_groups(
        np.stack([sire, dam]), np.full((2, n), -1), np.zeros(n, bool), inbreeding=False
    )
    herd, unit = np.arange(n) % 3, np.ones((1, 1))
    model = AnimalModel(
        np.zeros((n, 1)),
        np.ones(n),
        unit,
        [FixedEffect(herd, 3)],
        [RandomEffect(GENETIC, np.arange(n)[None], Additive(lineage), unit)],
    )
    x, deviations = (
        indicator(herd),
        np.eye(n + 1)[:n] - (np.eye(n + 1)[sire] + np.eye(n + 1)[dam]) / 2,
    )
    absorbed = np.eye(n) - x @ np.linalg.pinv(x)
    matrix = absorbed + deviations[:, :n].T / lineage.variance @ deviations[:, :n]
    factor = approximate_factor(
        sire, dam, 1 / lineage.variance[:, None, None], np.diag(absorbed), 0
    )
    expected = np.linalg.eigvals(np.linalg.solve(factor, matrix)).real.max()
    assert largest_eigenvalue(model) == pytest.approx(expected, rel=1e-6) and expected > 1.1


@pytest.mark.parametrize(
    ("errors", "rounds"),
    [([1, 0.001, 1, 0.001, 0], 4), ([0], 1), ([0, 1], None), ([0, np.nan], None)],
)
def test_an_error_must_stay_small_to_count(errors, rounds):
    assert rounds_to({"largest_error": errors}, "largest_error") == rounds


def test_table_7_counts_the_cheapest_procedure_of_each_row():
    sire, dam = random_parents(np.random.default_rng(1), 120, 0.3, 40, True)
    selected = np.arange(0, 120, 2)
    rows = enumerate(contributors(sire.tolist(), dam.tolist(), selected.tolist()).sum(axis=1) - 1)
    expected = {"EMPTY": 0, "LS": 0, "PROD": 0}
    for i, k in rows:
        solving, multiplying = k**3 / 6 + k**2, k * i
        name = "EMPTY" if not k else "LS" if solving < multiplying else "PROD"
        expected[name] += {"EMPTY": 1, "LS": solving + k + k**2, "PROD": multiplying + k**2}[name]
    work = count_work((sire, dam, selected))
    assert work["B"] == pytest.approx(expected) and all(expected.values())
    assert work["A"] == sum(2 * i**2 for i in range(60))
