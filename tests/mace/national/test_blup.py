import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given

import mace
from factor import iterative
from mace.files.pedigree import read_pedigree
from mace.mixed.block_factor import BlockFactor
from mace.national.equations import build_equations
from mace.national.model import GENETIC, AnimalModel, FixedEffect, RandomEffect
from mace.national.solving.ducrocq import DucrocqFactor
from mace.pedigrees.lineage import with_groups
from mace.relationships.additive import Additive
from tests.mace.example import edit
from tests.mace.national_cases import assert_within, covariance, models, random_model
from tests.reference.international import group_shares, in_order, random_case
from tests.reference.national import approximate_factor, gls, indicator
from tests.reference.relationship import random_parents, tabular

SOLVERS = ["direct", "pcg", "icd", "gauss-seidel"]


@pytest.mark.parametrize("solver", SOLVERS)
@given(models(None, "random"))
def test_every_solver_equals_gls(solver, case):
    model, twin = case
    result = mace.blup(model, solver=solver, reliability="exact" if solver == "direct" else None)
    values, pev = gls(**twin)
    assert_within(in_order(result.breeding_values), values, 1e-6)
    if solver == "direct":
        np.testing.assert_allclose(in_order(result.pev), pev, rtol=1e-8)
        variance = np.outer(np.diag(twin["a"]), np.diag(twin["genetic"]))
        np.testing.assert_allclose(in_order(result.reliability), 1 - pev / variance, atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(1, False, False), (2, False, True)])
def test_fixed_groups_are_the_limit_of_random_ones(solver, shape):
    model, twin = random_model(1, *shape, "fixed")
    result = mace.blup(model, solver=solver)
    assert result.run["sizes"]["groups_set_to_zero"] == 0
    assert_within(in_order(result.breeding_values), gls(**twin)[0], 1e-4)


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_all_solvers_set_the_same_groups_to_zero(solver):
    model, _ = random_model(2, 2, False, False, "fixed")
    model["pedigree"] = model["pedigree"].with_columns(
        pl.col("sire_group", "dam_group").fill_null("g1")
    )
    direct, other = mace.blup(model, reliability="exact"), mace.blup(model, solver=solver)
    assert direct.effects.filter(kind="group", level="g0")["solution"].to_list() == [0, 0]
    assert_within(in_order(other.breeding_values), in_order(direct.breeding_values), 1e-6)


@pytest.mark.parametrize("confounded", [False, True])
@pytest.mark.parametrize("shape", [(1, False, False), (2, True, True)])
def test_reliability_with_fixed_groups_is_that_of_the_merit_without_them(shape, confounded):
    model, twin = random_model(3, *shape, "fixed")
    case = random_case(3, n=70, groups=3, reach=40)
    if confounded:
        case.groups[case.groups < 0] = 1
        model["pedigree"] = case.frames()[0]
    shares, a = np.vstack([group_shares(case), np.zeros(3)]), tabular(case.sire, case.dam)
    x = np.hstack([twin["x"], *(shares[each] for each in twin["animals"])])
    expected = 1 - gls(**twin | {"x": x, "a": a})[1] / np.outer(
        np.diag(a), np.diag(twin["genetic"])
    )
    result = mace.blup(model, reliability="exact")
    assert (result.run["sizes"]["groups_set_to_zero"] > 0) == confounded
    np.testing.assert_allclose(in_order(result.reliability), expected, atol=1e-7)


def scalar_model(seed, traits=1, fixed_groups=True):
    rng = np.random.default_rng(seed)
    parents = np.stack(random_parents(rng, 60, reach=40))
    lineage = with_groups(parents, rng.integers(0, 3, (2, 60)), np.zeros(60, bool), inbreeding=True)
    herd, node = np.arange(45) % 5, 3 + rng.permutation(60)[:45]
    fixed = [FixedEffect(herd, 5), FixedEffect(np.arange(45) % 2, 2)]
    variances = covariance(rng, np.full(traits, 2.0)), covariance(rng, np.ones(traits))
    y = rng.normal(size=(45, traits))
    genetic = RandomEffect(
        GENETIC, node[None], Additive(lineage, fixed_groups=fixed_groups), variances[1]
    )
    return AnimalModel(y, np.ones(45), variances[0], fixed, [genetic])


@pytest.mark.parametrize("seed", range(4))
def test_the_two_passes_are_the_splitting_method_of_the_paper(seed):
    model = scalar_model(seed)
    equations, lineage = build_equations(model), model.genetic.relationship.lineage
    b, r = equations.matrix.toarray(), equations.rhs
    gathered = np.zeros((63, 1, 1))
    gathered[model.genetic.level[0]] = (1 - 1 / 9) / 4
    main, further = np.r_[:5, 7:70], [5, 6]
    approximate = b[np.ix_(main, main)]
    absorbed = b[7:, :5] @ np.linalg.solve(b[:5, :5], b[:5, 7:])
    prior = (1 / lineage.variance)[:, None, None]
    approximate[5:, 5:] = (
        approximate_factor(lineage.sire, lineage.dam, prior, gathered, 3) + absorbed
    )
    x = np.zeros(70)
    for _ in range(6):
        x[further] += np.linalg.solve(np.tril(b[np.ix_(further, further)]), (r - b @ x)[further])
        x[main] += 0.8 * np.linalg.solve(approximate, (r - b @ x)[main])
    with pytest.warns(iterative.ConvergenceWarning):
        ours = DucrocqFactor(model, equations).iterate(0.8, max_rounds=6).x
    np.testing.assert_allclose(ours, x, atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_the_block_factor_drops_only_what_joins_mates(seed):
    model = scalar_model(seed, traits=3, fixed_groups=False)
    equations, lineage = build_equations(model), model.genetic.relationship.lineage
    gathered = np.zeros((63, 3, 3))
    gathered[model.genetic.level[0]] = np.linalg.inv(model.residual)
    prior = np.linalg.inv(model.genetic.covariance) / lineage.variance[:, None, None]
    x = np.random.default_rng(0).normal(size=equations.size)
    expected = np.linalg.solve(
        approximate_factor(lineage.sire, lineage.dam, prior, gathered, 0), x[21:]
    )
    np.testing.assert_allclose(equations.operator @ x, equations.matrix @ x, atol=1e-11)
    BlockFactor(equations).solve_in_place(x)
    np.testing.assert_allclose(x[21:], expected, atol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "name",
    [
        "animal_model",
        "reduced_animal_model",
        "groups",
        "repeatability",
        "maternal",
        "multitrait_equal_design",
        "multitrait_missing",
    ],
)
def test_the_textbook(outside, name, solver):
    book = json.loads((outside / "textbook" / f"{name}.json").read_text())
    pedigree, expected = pl.DataFrame(book["pedigree"]), book["expected"]
    data = pl.DataFrame(book["records"], strict=False).join(pedigree, on="animal")
    for parent in ("sire", "dam"):
        pedigree = pedigree.with_columns(
            (-pl.col(parent)).clip(0).alias(f"{parent}_group"), pl.col(parent).clip(0)
        )
    traits = [each for each in ("wwg", "pwg", "fat", "birth_weight") if each in data]
    columns = ["animal", "dam"] if name == "maternal" else ["animal"]
    model = {
        "pedigree": pedigree,
        "data": data,
        "traits": traits,
        "residual": book.get("R0", book.get("var_e")),
        "inbreeding": False,
        "fixed": {
            "classes": [each for each in ("sex", "parity", "hys", "herd", "pen") if each in data]
        },
        "genetic": {"columns": columns, "covariance": book.get("G0", book.get("var_a"))},
        "random": [{"column": columns[-1], "covariance": book["var_pe"]}]
        if "var_pe" in book
        else [],
    }
    result = mace.blup(model, solver=solver, reliability="exact" if solver == "direct" else None)
    values = expected.get("animal") or expected.get("parents_1_to_6", []) + expected.get(
        "nonparents_7_8", []
    )
    values = (
        np.transpose([expected["direct"], expected["maternal"]]) if name == "maternal" else values
    )
    ours = result.breeding_values.drop("animal").to_numpy()
    np.testing.assert_allclose(ours, np.reshape(values, ours.shape), atol=1.01e-3)
    for key in {"reliability", "pev"} & set(expected) if solver == "direct" else ():
        ours = getattr(result, key).drop("animal").to_numpy()
        # The book's PEV come from a rounded inverse.
        np.testing.assert_allclose(ours, np.reshape(expected[key], ours.shape), 1e-4, 1e-3)
    if name == "animal_model":
        assert result.effects.filter(level="M")["solution"].item() == pytest.approx(4.358, abs=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_blupf90s_solutions(outside, solver):
    folder = outside / "blupf90"
    model = {
        "pedigree": pl.DataFrame(np.loadtxt(folder / "pedigree3.txt"), ["animal", "sire", "dam"]),
        "data": pl.DataFrame(np.loadtxt(folder / "data3.txt"), ["y", "a", "b", "x", "id"]),
        "traits": ["y"],
        "residual": 2.0,
        "inbreeding": False,
        "fixed": {"classes": ["a", "b"], "covariates": ["x"]},
        "genetic": {"columns": ["id"], "covariance": 0.5},
    }
    # BLUPF90 stops at a relative residual of 1e-6.
    expected = np.loadtxt(folder / "solutions", skiprows=1)[-15:, 3]
    np.testing.assert_allclose(
        mace.blup(model, solver=solver).breeding_values["y"], expected, atol=5e-6
    )


def test_all_solvers_equal_gls_on_real_holstein_records(outside):
    model = {
        "pedigree": outside / "holstein" / "pedigree_cows.csv",
        "data": outside / "holstein" / "milk.csv",
        "traits": ["milk"],
        "residual": 9e6,
        "fixed": {"classes": ["herd", "lact"], "covariates": ["dim"]},
        "genetic": {"columns": ["id"], "covariance": 3e6},
        "random": [{"column": "id", "covariance": 2e6}],
    }
    pedigree, data = read_pedigree(model["pedigree"]), pl.read_csv(model["data"])
    position = {int(name): i for i, name in enumerate(pedigree.ids)}
    a = tabular(*pedigree.parents)[:, [position[each] for each in data["id"]]]
    cows = indicator(data["id"])
    v = (
        3e6 * a[[position[each] for each in data["id"]]]
        + 2e6 * cows @ cows.T
        + 9e6 * np.eye(len(data))
    )
    x = np.column_stack([indicator(data["herd"]), indicator(data["lact"])[:, 1:], data["dim"]])
    solved = np.linalg.solve(v, np.column_stack([x, data["milk"]]))
    fixed = np.linalg.solve(x.T @ solved[:, :-1], x.T @ solved[:, -1])
    expected = (3e6 * a @ (solved[:, -1] - solved[:, :-1] @ fixed))[pedigree.listed]
    for solver in SOLVERS:
        assert_within(
            mace.blup(model, solver=solver).breeding_values["milk"].to_numpy(), expected, 1e-6
        )


def test_the_command_reads_paths_beside_the_model(example, run, monkeypatch):
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert run("blup ../model.toml --out out --reliability exact").exit_code == 0
    assert pl.read_csv("out/breeding_values.csv").columns == ["animal", "milk"]
    result = run("blup ../model.toml --out failed --solver pcg --max-rounds 1")
    assert (
        result.exit_code == 1
        and "did not converge" in result.stderr
        and not Path("failed").exists()
    )


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "model.toml",
            "classes",
            "clases",
            "[fixed]: unknown key 'clases' (did you mean 'classes'?)",
        ),
        ("model.toml", "[genetic]", "[genetics]", "did you mean 'genetic'?"),
        (
            "model.toml",
            "[genetic]",
            "inbreeding = false\n[genetic]",
            "move it above the first section",
        ),
        ("model.toml", '"herd"', '"herds"', "no column 'herds' (did you mean 'herd'?)"),
        ("model.toml", '["milk"]', '"milk"', "traits must be a list"),
        ("model.toml", "[[20.0]]", "[[20.0, 1.0]]", "covariance must be 1 rows of 1 numbers"),
        ("model.toml", "[[20.0]]", "[[-20.0]]", "not positive definite"),
        ("model.toml", "[[random]]", "[random]", "with two brackets"),
        ("model.toml", "residual =", "residual", "not valid TOML"),
        ("milk.csv", "Clover,A", "*,A", "line 2: id '*' stands for an unknown animal"),
        ("model.toml", "[[20.0]]", "[[1e200]]", "too large or small"),
        ("model.toml", "[fixed]", "missing = [true]\n[fixed]", "must list numbers or texts"),
        ("model.toml", "[fixed]", "missing.milc = [0]\n[fixed]", "did you mean 'milk'"),
        ("milk.csv", "201", "high", "line 2: milk 'high' of animal Clover is not a number"),
    ],
)
def test_a_bad_model_is_explained(example, run, file, old, new, message):
    edit(file, old, new)
    result = run("blup model.toml --out out")
    assert result.exit_code == 2 and message in result.stderr
