"""Programs written against a release keep working, and what it stored still opens."""

import json
import pickle
import re
import shutil
from functools import cache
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

HERE = Path(__file__).parent
PINNED = {
    file.parent.name: json.loads(file.read_text()) for file in sorted(HERE.glob("*/interface.json"))
}
FILES = ("pedigree.csv", "proofs.csv", "parameters.csv")
interface = cache(snapshot.interface)


def pinned(part):
    return [(version, name) for version, each in PINNED.items() for name in each[part]]


def stored(pattern):
    """The release and the run of each path that matches."""
    return [path.relative_to(HERE).parts[:3:2] for path in sorted(HERE.glob(f"*/{pattern}"))]


@pytest.fixture
def version():
    """Unless a test names others."""
    return "0.1.0"


@pytest.fixture
def inputs(version, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / version / "inputs", tmp_path / "inputs"))


def test_the_version_is_past_every_release():
    def numbers(version):
        return [int(part) for part in version.split(".")]

    assert numbers(mace.__version__) > max(map(numbers, PINNED))
    assert f"version: {mace.__version__}\n" in (snapshot.ROOT / "CITATION.cff").read_text()


def assert_takes(now, released):
    """Every released call means the same, and whatever is new may be left out."""
    released = {name: each for name, each in released.items() if not each[0].startswith("VAR")}
    assert {name: now.get(name) for name in released} == released
    positional = [name for name, (kind, _) in released.items() if kind.startswith("POSITIONAL")]
    assert list(now)[: len(positional)] == positional
    added = [each for name, each in now.items() if name not in released]
    assert all(default is not None or kind.startswith("VAR") for kind, default in added)


@pytest.mark.parametrize(("version", "name"), pinned("names"))
def test_names_and_arguments(version, name):
    released, now = PINNED[version]["names"][name], interface()["names"][name]
    assert set(released.get("values", ())) <= set(now.get("values", ()))
    assert set(released.get("bases", ())) <= set(now.get("bases", ()))
    assert_takes(now.get("arguments", {}), released.get("arguments", {}))
    for member, arguments in released.get("members", {}).items():
        assert_takes(now["members"][member] or {}, arguments or {})


@pytest.mark.parametrize(("version", "command"), pinned("flags"))
def test_flags(version, command):
    released, now = PINNED[version]["flags"][command], interface()["flags"][command]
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


def assert_same_table(old, new, name):
    tolerance = 1e-7
    if name.startswith(("reml", "correlations")):  # their rounds end only near the peak
        tolerance = 1e-4
    elif name.endswith("sampled") and old.stem.startswith(("pev", "reliability")):
        tolerance = 5e-3  # 0.2.0 solved its samples less exactly
    tables = (pl.read_csv(path).drop("seconds", strict=False) for path in (old, new))
    assert_frame_equal(*tables, rel_tol=tolerance, abs_tol=tolerance)


def assert_same_estimates(*folders):
    old, new = (pl.read_csv(folder / "variances.csv") for folder in folders)
    assert ((new["estimate"] - old["estimate"]).abs() < old["standard_error"] / 20).all()


@pytest.mark.parametrize(("version", "name"), stored("results/*"))
def test_a_run_takes_a_released_folder_for_its_own_and_gives_its_results(inputs, version, name):
    released = HERE / version / "results" / name
    out = shutil.copytree(released, Path("out"))
    for table in out.rglob("*.csv"):  # so that the comparison is with what this run writes
        table.write_text(table.read_text().swapcase())
    warned = re.findall("warning: .*", snapshot.invoke(snapshot.RUNS[name], out).stderr)
    assert ["on the boundary" in each for each in warned] == [True] * (name == "correlations")
    files = {path.relative_to(released) for path in released.rglob("*.*")}
    added = {Path("fixed_effects.csv")} if name == "blup" else set()
    if name == "gblup":  # the form "auto" gives these too
        added = {Path("marker_effects.csv"), Path("genotype_weights.csv")}
    if name in ("gblup", "h-inverse", "single-step", "unsymmetric"):
        added.add(Path("predictor.zip"))
    if name.startswith("reml"):
        added = {Path("variance_covariances.csv"), Path("fixed_effects.csv")}
    assert {path.relative_to(out) for path in out.rglob("*.*")} == files | added
    for file in files:
        old, new = released / file, out / file
        if file.suffix == ".csv":
            assert_same_table(old, new, name)
        elif file.suffix == ".mtx":
            assert abs(mmread(old, spmatrix=False) - mmread(new, spmatrix=False)).max() < 1e-10
        elif file.suffix == ".json":
            old, new = (json.loads(path.read_text()) for path in (old, new))
            assert new["format_version"] == old["format_version"]
            assert keys(old) - keys(new) <= {"versions.scikit-sparse"}


@pytest.mark.parametrize(("version", "name"), stored("results/*/model.toml"))
def test_a_model_that_a_release_wrote_gives_its_solutions(inputs, version, name):
    results = HERE / version / "results"
    shutil.copytree(results / name, "stored")
    assert "warning" not in snapshot.invoke("blup stored/model.toml", "out").stderr
    released = results / ("converted" if name == "convert" else name)
    assert_same_table(released / "effects.csv", Path("out/effects.csv"), "blup")


@pytest.mark.parametrize(("version", "name"), stored("results/*/parameters.csv"))
def test_parameters_that_a_release_estimated_are_taken_as_they_stand(inputs, version, name):
    file = HERE / version / "results" / name / "parameters.csv"
    result = mace.solve("bulls/pedigree.csv", "bulls/proofs.csv", file)
    assert result.international.columns[1:] == pl.read_csv(file)["country"].to_list()


@pytest.mark.parametrize(("version", "name"), stored("stopped/*"))
def test_a_half_finished_reml_goes_on_to_the_released_estimates(inputs, version, name):
    out = shutil.copytree(HERE / version / "stopped" / name, Path("out"))
    assert "afresh" not in snapshot.invoke(snapshot.RUNS[name], out).stderr
    assert json.loads((out / "run.json").read_text())["resumed_after"] == 2
    released = HERE / version / "results" / name
    if name.endswith("sampled"):  # its solves begin from those of the round before
        assert_same_estimates(released, out)
    else:
        for table in released.glob("*.csv"):
            assert_same_table(table, out / table.name, name)


@pytest.mark.parametrize(("version", "name"), stored("stopped/*/start.toml"))
def test_the_last_values_of_a_released_reml_are_a_start(inputs, version, name):
    shutil.copytree(HERE / version / "stopped" / name, "stored")
    flags = snapshot.RUNS[name].split(".toml")[1]
    snapshot.invoke(f"reml stored/start.toml {flags}", "out")
    assert_same_estimates(HERE / version / "results" / name, Path("out"))


@pytest.mark.parametrize("version", PINNED)
def test_a_released_batch_is_done_again_once(inputs, version):
    shutil.copytree(HERE / version / "results" / "batch", "out")
    for status in ("solved", "up to date"):
        result = mace.batch("batch.toml", out="out", workers=1)
        assert result.jobs["status"].to_list() == [status] * 2 and result.out == Path("out")


def test_a_pickled_factor():
    f, matrix = pickle.loads((HERE / "0.2.0" / "factor.pickle").read_bytes()), np.eye(12) + 1
    np.testing.assert_allclose(f.solve(matrix), np.eye(12), atol=1e-14)
    assert f.refactor(2 * matrix.ravel()).logdet() == pytest.approx(np.log(13 * 2**12))
    assert f.update(np.ones(12)).logdet() == pytest.approx(np.log(19 * 2**12))


@pytest.fixture
def measured(version, tmp_path):
    ZipFile(HERE / version / "measurements.zip").extractall(tmp_path / "released")
    return shutil.copytree(tmp_path / "released", tmp_path / "results")


def figures(page):
    """The numbers in its tables, without those that judge the paper."""
    page = re.sub(
        r"## (The paper's claims|Calibrated and predicted).*?(?=\n## )", "", page, flags=re.S
    )
    cells = [cell for line in page.splitlines() if line[:1] == "|" for cell in line.split(" | ")]
    return {cell.strip("| ") for cell in cells if re.fullmatch(r"[-\d,.e%| ]+", cell)}


# What the pages derived, and no longer do: the gain of the batched algorithms, with the paper's
# beside it, and their errors; and the errors at the end of Ducrocq's runs. REML's two are now
# rounded otherwise.
DROPPED = {
    ("0.1.0", "faux"): {"1.36", "1.17", "1.19", "1e-14", "3e-13", "3e-14"},
    ("0.1.0", "ducrocq"): {"6e-07", "3e-02", "1e-02", "3e-04", "4e-10"},
    ("0.2.0", "reml"): {"0.0923", "3.94"},
}


@pytest.mark.parametrize("version", PINNED)
def test_released_measurements_render_whole_and_stay_as_they_are(measured, version, monkeypatch):
    monkeypatch.setattr(plots, "save", lambda figure, path: path.touch())  # drawing is the test
    experiments("all", measured, render_only=True)
    released, is_first = measured.with_name("released"), version == "0.1.0"
    names = (
        set(EXPERIMENTS)
        - {"genomic", "bases", "inference"}
        - ({"orderings", "reml"} if is_first else set())
    )
    assert {path.stem for path in measured.glob("*.json")} == names
    for name in names:
        old, new = ((folder / f"{name}.md").read_text() for folder in (released, measured))
        assert (measured / f"{name}.json").read_bytes() == (released / f"{name}.json").read_bytes()
        dropped = DROPPED.get((version, name), set())
        assert figures(old) - figures(new) <= dropped | {"---", "--:"}, name
        assert old.count("![") <= new.count("![")
        assert "not measured" in new or not is_first  # every page has gained rows since


@pytest.mark.parametrize(("population", "carried"), [(1, True), (2, False)])
def test_new_rows_go_beside_released_ones(measured, population, carried):
    file = measured / "misztal.json"
    released = file.read_bytes()
    for key in ("one", "two"):
        Measurements(file, "paper", 1, print, population).row(key, int)
    assert file.read_bytes() == released and not (measured / "misztal-3.json").exists()
    rows = json.loads((measured / "misztal-2.json").read_text())["rows"]
    assert rows == (json.loads(released)["rows"] if carried else {}) | {"one": 0, "two": 0}
