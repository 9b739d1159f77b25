from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.io import mmread

import mace
from factor.relationship.inverses import METHODS
from tests.reference.international import random_case
from tests.reference.relationship import tabular


@pytest.fixture
def case(example):
    case = random_case(1, n=600, reach=100)
    case.frames()[0].write_csv("pedigree.csv")
    return case


def numbers(ids):
    return ids.str.slice(1).cast(int).to_numpy()


def test_pedigree_is_written_sorted_with_inbreeding_and_the_inverse(case, run):
    result = run("pedigree pedigree.csv --out out --inverse")
    assert result.exit_code == 0 and "highest inbreeding" in result.stdout
    table = pl.read_csv("out/pedigree.csv")
    order = numbers(table["animal"])
    a = tabular(case.sire, case.dam)[np.ix_(order, order)]
    np.testing.assert_allclose(table["inbreeding"], np.diag(a) - 1, atol=1e-14)
    np.testing.assert_allclose(
        mmread("out/a_inverse.mtx", spmatrix=False) @ a, np.eye(600), atol=1e-11
    )
    rows = table.with_row_index()
    for parent in ("sire", "dam"):
        pairs = rows.join(rows, left_on=parent, right_on="animal")
        assert (pairs["index"] > pairs["index_right"]).all()
        assert (pairs["generation"] > pairs["generation_right"]).all()
    assert mace.pedigree("out/pedigree.csv").table.equals(mace.pedigree("pedigree.csv").table)


def test_the_summary_of_a_small_pedigree(example):
    summary = mace.pedigree("pedigree.csv").summary
    expected = {"animals": 8, "sires": 3, "dams": 2, "groups": 2, "most_generations": 3}
    expected |= {"no_parent": 2, "dam_only": 0, "sire_only": 3, "both_parents": 3}
    # Elm's parents, Cedar and Daisy, share Alder at two steps and one.
    assert (
        summary.items() >= (expected | {"inbred_animals": 1, "highest_inbreeding": 1 / 16}).items()
    )
    assert (
        summary["mean_complete_generation_equivalents"] == (0.5 * 2 + 1.25 * 2 + 1.875 + 1.125) / 8
    )


def test_a_sire_mgs_pedigree_keeps_its_form():
    frame = pl.DataFrame({"animal": ["c", "d"], "sire": ["a", "c"], "mgs": ["b", "a"]})
    result = mace.pedigree(frame, inverse=True)
    assert result.table.select("animal", "mgs").rows() == [
        ("a", None),
        ("b", None),
        ("c", "b"),
        ("d", "a"),
    ]
    a = tabular([-1, -1, 1, 0, 0, 3], [-1, -1, -1, 2, -1, 4])[np.ix_([0, 1, 3, 5], [0, 1, 3, 5])]
    np.testing.assert_allclose(result.a_inverse @ a, np.eye(4), atol=1e-14)


def test_pedigree_does_not_overwrite_its_input(example, run):
    assert run("pedigree pedigree.csv --out .").exit_code == 2


@pytest.mark.parametrize("format", ["npy", "mtx", "triplets"])
def test_a22_follows_the_order_of_the_list(case, run, format):
    chosen = np.random.default_rng(0).permutation(600)[:300]
    Path("selected.txt").write_text("".join(f"a{i}\n" for i in chosen))
    result = run(f"a22 --pedigree pedigree.csv --selected selected.txt --out out --format {format}")
    assert result.exit_code == 0
    assert (numbers(pl.read_csv("out/ids.csv")["animal"]) == chosen).all()
    if format == "npy":
        inverse = np.load("out/a22_inverse.npy")
    elif format == "mtx":
        inverse = mmread("out/a22_inverse.mtx", spmatrix=False).toarray()
    else:
        i, j, value = pl.read_csv("out/a22_inverse.csv")
        inverse = np.zeros((600, 600))
        inverse[numbers(i), numbers(j)] = inverse[numbers(j), numbers(i)] = value
        inverse = inverse[np.ix_(chosen, chosen)]
    a22 = tabular(case.sire, case.dam)[np.ix_(chosen, chosen)]
    np.testing.assert_allclose(inverse @ a22, np.eye(300), atol=1e-11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Elm\nOak\n", "line 2: animal 'Oak' is not in"),
        ("Elm\nElm\n", "line 2: animal 'Elm' is repeated"),
    ],
)
def test_a22_names_a_wrong_id(example, run, text, message):
    Path("selected.txt").write_text(text)
    result = run("a22 --pedigree pedigree.csv --selected selected.txt --out out")
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize(
    "command",
    [
        "pedigree line.csv --inverse",
        "solve --pedigree line.csv --proofs proofs.csv --parameters parameters.csv",
        *(f"a22 --pedigree line.csv --selected line.csv --method {m}" for m in METHODS),
    ],
)
def test_a_completely_inbred_line_is_refused(example, run, command):
    rows = (f"{sex}{i + 1},m{i},f{i}\n" for i in range(300) for sex in "mf")
    Path("line.csv").write_text("animal,sire,dam\n" + "".join(rows))
    result = run(f"{command} --out out")
    assert result.exit_code == 2 and "error: " in result.stderr
