"""Results are whole, whatever happens to the run."""

import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

from mace.files import lock, swap
from mace.files.jobs import read_jobs
from mace.files.output import Output
from mace.phases import Phases
from mace.runs import job
from mace.runs.sharing import Prepared

SOLVE = "solve --pedigree pedigree.csv --proofs proofs.csv --parameters parameters.csv"
A22 = "a22 --pedigree pedigree.csv --selected selected.txt"
LONG = "x" * 300


def write(folder, value, second=None):
    files = {"a.csv": pl.DataFrame({"x": [value]}), "b.csv": second or pl.DataFrame({"x": [value]})}
    Output(folder, files).write(files, {"value": value}, Phases(None))


def visible(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize("shared", [False, True])
def test_a_full_disk_harms_no_earlier_result(tmp_path, monkeypatch, shared):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = tmp_path / "out"
    write(folder, 1)
    if shared:
        (folder / "notes.txt").write_text("mine")
    before, identity = visible(folder), folder.stat().st_ino
    with pytest.raises(OSError, match="No space"):
        write(folder, 2, full)
    assert visible(folder) == before and not list(tmp_path.rglob(".partial*"))

    replace, calls = Path.replace, iter(range(99))
    with monkeypatch.context() as patch:
        patch.setattr(swap, "_exchange", lambda *paths: False)
        patch.setattr(
            Path, "replace", lambda *paths: full() if next(calls) == 4 else replace(*paths)
        )
        with pytest.raises(OSError, match="No space"):
            write(folder, 2)
    assert visible(folder) == before
    write(folder, 3)
    assert visible(folder)["b.csv"] == "x\n3\n" and visible(folder).keys() == before.keys()
    assert folder.stat().st_ino == identity


KILLED_AT_EACH_STEP = """
import os, sys
from pathlib import Path
from mace.files.output import Output, Phases

def write(folder, text, how="write"):
    files = dict.fromkeys("ab", lambda path: path.write_text(text))
    getattr(Output(folder, files), how)(files, {"text": text}, Phases(None))

for step in range(999):
    write(folder := Path(sys.argv[1]) / str(step) / "out", "old")
    if os.fork() == 0:
        left = iter(range(step, -1, -1))
        sys.addaudithook(lambda *event: next(left, 1) or os._exit(9))
        write(folder, "new", sys.argv[2])
        os._exit(0)
    if os.wait()[1] == 0:
        break
"""


@pytest.mark.filterwarnings("ignore:.*another command")
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux swaps two folders at once")
def test_a_run_killed_at_any_step_leaves_the_old_results_or_the_new(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED_AT_EACH_STEP, tmp_path, "write"], check=True)
    (tmp_path / "x").mkdir()
    if not swap._exchange(tmp_path / "x", tmp_path / "x"):
        pytest.skip("this file system cannot swap two folders")
    states = set()
    for folder in tmp_path.glob("*/out"):
        files = visible(folder)
        assert files["a"] == files["b"] and f'"{files["a"]}"' in files["run.json"]
        states.add(files["a"])
        write(folder, 1)
    assert states == {"old", "new"} and not list(tmp_path.rglob(".partial*"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_a_failed_run_killed_at_any_step_leaves_the_earlier_results_whole(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED_AT_EACH_STEP, tmp_path, "write_start"], check=True)
    places = set()
    for folder in tmp_path.glob("*/out"):
        files = visible(place := next(folder.glob("earlier-*"), folder))
        assert files["a"] == files["b"] == "old" and '"old"' in files["run.json"]
        places.add(place.name)
    assert places == {"out", "earlier-1"}


def test_a_file_that_no_record_lists_is_kept(example, run):
    (example / "out").mkdir()
    for k, command in enumerate(["simulate fikse-small --scale 0.002", "pedigree pedigree.csv"], 1):
        Path("out/pedigree.csv").write_text(f"mine {k}")
        assert f"kept as pedigree.kept-{k}.csv" in run(f"{command} --out out").stderr
        assert "warning" not in run(f"{command} --out out").stderr
    assert [Path(f"out/pedigree.kept-{k}.csv").read_text() for k in (1, 2)] == ["mine 1", "mine 2"]


@pytest.mark.parametrize(
    ("first", "second", "lost"),
    [
        ("blup model.toml", SOLVE, "breeding_values.csv"),
        ("simulate fikse-small --scale 0.002", "pedigree pedigree.csv", "pedigree.csv"),
        (f"{A22} --format mtx", A22, None),
        (f"{SOLVE} --reliability exact", SOLVE, None),
        (A22, SOLVE, None),
    ],
)
def test_a_run_says_when_it_removes_another_commands_results(example, run, first, second, lost):
    run(f"{first} --out out")
    said = run(f"{second} --out out").stderr
    assert f"replaced or removed {lost}" in said if lost else "warning" not in said


def test_a_second_run_waits_for_the_folder(tmp_path, monkeypatch):
    folder, waiting = tmp_path / "out", threading.Event()
    monkeypatch.setattr(lock, "warn", lambda message: waiting.set())
    with ThreadPoolExecutor(1) as pool:

        def meanwhile(path):
            path.write_text("x\n1\n")
            pool.submit(write, folder, 2)
            assert waiting.wait(60) and not folder.exists()

        write(folder, 1, meanwhile)
    assert visible(folder)["a.csv"] == visible(folder)["b.csv"] == "x\n2\n"
    assert list(tmp_path.iterdir()) == [folder]


def test_a_folder_that_cannot_be_written_is_refused_before_the_work(example, run, monkeypatch):
    def read_only(**arguments):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr("tempfile.TemporaryFile", read_only)
    result = run(f"{SOLVE} --out out")
    assert result.exit_code == 2 and "Read-only" in result.stderr and "reading" not in result.stderr


@pytest.fixture(params=["as installed", "as in Python 3.14"])
def any_pathlib(request, monkeypatch):
    if request.param == "as in Python 3.14":  # which answers False to any fault
        monkeypatch.setattr(Path, "exists", lambda path, **_: os.access(path, os.F_OK))
        monkeypatch.setattr(Path, "is_dir", lambda path, **_: os.path.isdir(path))  # noqa: PTH112
        monkeypatch.setattr(Path, "is_file", lambda path, **_: os.path.isfile(path))  # noqa: PTH113


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has other limits, and few links")
@pytest.mark.parametrize("out", [LONG, f"{LONG}/a", f"new/{LONG}", "loop", "loop/a"], ids=len)
def test_a_path_that_no_folder_can_have_is_refused_before_the_work(example, run, any_pathlib, out):
    Path("loop").symlink_to("loop")
    result = run(f"{SOLVE} --out {out}")
    assert result.exit_code == 2 and "give --out another folder" in result.stderr
    assert "reading" not in result.stderr and not Path("new").exists()


def test_an_input_out_of_reach_is_blamed_and_not_the_folder(example, run, any_pathlib):
    write(Path("out"), 1)
    result = run(f"{SOLVE.replace('proofs.csv', LONG)} --out out")
    assert result.exit_code == 2 and "cannot read" in result.stderr
    files = {"pedigree": "pedigree.csv", "proofs": LONG, "parameters": "parameters.csv"}
    [due] = read_jobs(files | {"job": [{"name": "a"}]}).jobs
    assert job.least_memory(due, Prepared({})) > job.PROCESS
    assert "cannot read" in job.attempt(due, Path("out/a"), Prepared({}), 1e9)["message"]


def test_writing_as_on_windows(tmp_path, monkeypatch):
    taken = []
    msvcrt = SimpleNamespace(LK_NBLCK=2, locking=lambda handle, *how: taken.append(how))
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    for module in (lock, swap):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delattr(Path, "is_mount")
    for value in (1, 2):
        write(tmp_path / "out", value)
    assert visible(tmp_path / "out")["b.csv"] == "x\n2\n" and taken == [(2, 1)] * 2
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
