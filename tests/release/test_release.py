"""Programs written against a release keep working, and what it stored still opens."""

import json
import re
import shutil
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.io import mmread

import mace
from experiments.__main__ import EXPERIMENTS, experiments
from experiments.measurements import Measurements
from factor import iterative, relationship
from mace.reports import plots
from tests.release import snapshot

RELEASE = Path(__file__).parent / "0.1.0"
PINNED = json.loads((RELEASE / "interface.json").read_text())
FILES = ("pedigree.csv", "proofs.csv", "parameters.csv")


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE / "inputs", tmp_path / "inputs"))


def assert_takes(now, released):
    """Every released call means the same, and whatever is new may be left out."""
    released = {name: each for name, each in released.items() if not each[0].startswith("VAR")}
    assert {name: now.get(name) for name in released} == released
    positional = [name for name, (kind, _) in released.items() if kind.startswith("POSITIONAL")]
    assert list(now)[: len(positional)] == positional
    added = [each for name, each in now.items() if name not in released]
    assert all(default is not None or kind.startswith("VAR") for kind, default in added)


@pytest.mark.parametrize("name", PINNED["names"])
def test_names_and_arguments(name):
    released, now = PINNED["names"][name], snapshot.interface()["names"][name]
    assert set(released.get("values", ())) <= set(now.get("values", ()))
    assert set(released.get("bases", ())) <= set(now.get("bases", ()))
    assert_takes(now.get("arguments", {}), released.get("arguments", {}))
    for member, arguments in released.get("members", {}).items():
        assert_takes(now["members"][member] or {}, arguments or {})


@pytest.mark.parametrize("command", PINNED["flags"])
def test_flags(command):
    released, now = PINNED["flags"][command], snapshot.flags()[command]
    assert {name: now.get(name) for name in released} == released
    assert not any(flag["required"] for name, flag in now.items() if name not in released)


def test_options_that_the_signatures_did_not_name(inputs):
    reading = {"columns": {"animal": 1}, "group_prefix": "G", "make_groups": None, "selfing": True}
    solving = {"solver": "direct", "reliability": "exact", "tolerance": 1e-9, "max_rounds": 9}
    solving |= reading | {"seed": 3}
    options = {"reduce": "dam+klei", "engine": "builtin", "ordering": "amd", "precision": "double"}
    options |= {"groups": "random", "group_ridge": 2.0, "inbreeding": False, "bend": True}
    options |= {"bend_weights": "common-bulls", "deregress": True, "breed": None, "trait": None}
    options |= solving | {"report": False, "save_equations": False}
    assert mace.solve(*FILES, **options).run["options"].items() >= options.items()
    options = solving | {"relaxation": None, "absorb": False, "preconditioner": "auto"}
    options |= {"rule": None, "cross_validate": None}
    assert mace.blup("model.toml", **options).run["options"].items() >= options.items()
    assert mace.pedigree("pedigree.csv", **reading).summary["animals"] == 8
    assert mace.a22("pedigree.csv", ["Elm"], **reading).inverse.item() == pytest.approx(16 / 17)
    with pytest.raises(mace.InputError, match="did you mean 'solver'"):
        mace.solve(*FILES, solvr="pcg")


@pytest.mark.parametrize(
    "name", ["pcg", "bicgstab", "splitting", "second_order_jacobi", "gauss_seidel"]
)
def test_the_iterative_solvers_ways_to_stop(name):
    seen, own = [], {"pcg": {"effects": [0, 1]}, "splitting": {"preconditioner": np.eye(2)}}
    solution = getattr(iterative, name)(
        np.array([[4.0, 2.0], [2.0, 3.0]]),
        [8.0, 8.0],
        start=[1.0, 1.0],
        rule="squared-residual",
        tolerance=1e-20,
        max_rounds=999,
        callback=lambda x, value: seen.append(value),
        **own.get(name, {}),
    )
    assert solution.x == pytest.approx([1, 2]) and seen == solution.history.tolist()


def test_results_whose_classes_were_not_exported(inputs):
    parents = [-1, 0], [-1, -1], [1]
    for result, fields in (
        (mace.blup("model.toml"), "run breeding_values effects pev reliability marker_effects"),
        (mace.blup("model.toml"), "cross_validation"),
        (mace.pedigree("pedigree.csv"), "summary table a_inverse changes"),
        (mace.a22("pedigree.csv", "selected.txt"), "ids inverse"),
        (mace.simulate("fikse-small", scale=0.002), "pedigree proofs parameters true_merits"),
        (mace.demo(scale=0.01), "evaluation top_bulls accuracy"),
        (relationship.a22_inverse_operator(*parents), "diagonal matvec"),
    ):
        assert [field for field in fields.split() if not hasattr(result, field)] == []
    assert relationship.extract(*parents)._fields == ("sire", "dam", "selected", "kept")
    assert relationship.a22_recursion(*parents)._fields[:3] == ("inverse", "t_inverse", "d")


def keys(record, above=""):
    nested = (keys(value, f"{above}{key}.") for key, value in record.items() if type(value) is dict)
    return {above + key for key in record}.union(*nested)


@pytest.mark.parametrize("name", snapshot.RUNS)
def test_a_run_takes_a_released_folder_for_its_own_and_gives_its_results(inputs, name):
    released = RELEASE / "results" / name
    out = shutil.copytree(released, Path("out"))
    for table in out.rglob("*.csv"):  # so that the comparison is with what this run writes
        table.write_text(table.read_text().swapcase())
    assert "warning" not in snapshot.run(name, out).stderr
    files = {path.relative_to(released) for path in released.rglob("*.*")}
    added = {Path("fixed_effects.csv")} if name == "blup" else set()
    assert {path.relative_to(out) for path in out.rglob("*.*")} == files | added
    for file in files:
        old, new = released / file, out / file
        if file.suffix == ".csv":
            tables = (pl.read_csv(path).drop("seconds", strict=False) for path in (old, new))
            assert_frame_equal(*tables, rel_tol=1e-7, abs_tol=1e-7)
        elif file.suffix == ".mtx":
            assert abs(mmread(old, spmatrix=False) - mmread(new, spmatrix=False)).max() < 1e-10
        elif file.suffix == ".json":
            old, new = (json.loads(path.read_text()) for path in (old, new))
            assert new["format_version"] == old["format_version"]
            assert keys(old) - keys(new) <= {"versions.scikit-sparse"}


def test_a_released_batch_is_done_again_once(inputs):
    shutil.copytree(RELEASE / "results" / "batch", "out")
    for status in ("solved", "up to date"):
        result = mace.batch("batch.toml", out="out", workers=1)
        assert result.jobs["status"].to_list() == [status] * 2 and result.out == Path("out")


@pytest.fixture
def measured(tmp_path):
    ZipFile(RELEASE / "measurements.zip").extractall(tmp_path / "released")
    return shutil.copytree(tmp_path / "released", tmp_path / "results")


def figures(page):
    """The numbers in its tables, without those that judge the paper."""
    page = re.sub(
        r"## (The paper's claims|Calibrated and predicted).*?(?=\n## )", "", page, flags=re.S
    )
    cells = [cell for line in page.splitlines() if line[:1] == "|" for cell in line.split(" | ")]
    return {cell.strip("| ") for cell in cells if re.fullmatch(r"[-\d,.e%| ]+", cell)}


def test_released_measurements_render_whole_and_stay_as_they_are(measured, monkeypatch):
    monkeypatch.setattr(plots, "save", lambda figure, path: path.touch())  # drawing is the test
    experiments("all", measured, render_only=True)
    released, names = measured.with_name("released"), set(EXPERIMENTS) - {"orderings", "reml"}
    assert {path.stem for path in measured.glob("*.json")} == names
    # What the pages derived, and no longer do: the gain of the batched algorithms, with the
    # paper's beside it, and their errors; and the errors at the end of Ducrocq's runs.
    dropped = {"faux": {"1.36", "1.17", "1.19", "1e-14", "3e-13", "3e-14"}}
    dropped["ducrocq"] = {"6e-07", "3e-02", "1e-02", "3e-04", "4e-10"}
    for name in names:
        old, new = ((folder / f"{name}.md").read_text() for folder in (released, measured))
        assert (measured / f"{name}.json").read_bytes() == (released / f"{name}.json").read_bytes()
        assert figures(old) - figures(new) <= dropped.get(name, set()) | {"---", "--:"}, name
        assert old.count("![") == new.count("![")
        assert "not measured" in new  # every page has gained rows since


@pytest.mark.parametrize(("population", "carried"), [(1, True), (2, False)])
def test_new_rows_go_beside_released_ones(measured, population, carried):
    file = measured / "misztal.json"
    released = file.read_bytes()
    for key in ("one", "two"):
        Measurements(file, "paper", 1, print, population).row(key, int)
    assert file.read_bytes() == released and not (measured / "misztal-3.json").exists()
    rows = json.loads((measured / "misztal-2.json").read_text())["rows"]
    assert rows == (json.loads(released)["rows"] if carried else {}) | {"one": 0, "two": 0}
