"""Results are whole, whatever happens to the run."""

import errno
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from mace.files import swap
from mace.files.output import Output
from mace.phases import Phases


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

def write(folder, text):
    files = dict.fromkeys("ab", lambda path: path.write_text(text))
    Output(folder, files).write(files, {"text": text}, Phases(None))

for step in range(999):
    write(folder := Path(sys.argv[1]) / str(step) / "out", "old")
    if os.fork() == 0:
        left = iter(range(step, -1, -1))
        sys.addaudithook(lambda *event: next(left, 1) or os._exit(9))
        write(folder, "new")
        os._exit(0)
    if os.wait()[1] == 0:
        break
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux swaps two folders at once")
def test_a_run_killed_at_any_step_leaves_the_old_results_or_the_new(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED_AT_EACH_STEP, tmp_path], check=True)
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
