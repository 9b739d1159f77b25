"""Compiled kernels on disk are never stale, and a bad cache harms no run."""

import errno
import sys
from importlib import import_module
from pathlib import Path

import numba
import pytest

from ordering import cache

KERNEL = "from ordering.kernel import kernel\n{}\n@kernel\ndef f(x):\n    return {}\n"
SOURCES = {
    "__init__": "",
    "constants": "STEP = 1\n",
    "callee": KERNEL.format("from toy.constants import STEP", "x + STEP"),
    "caller": KERNEL.format("from toy import (\n    callee,\n)", "callee.f(x)"),
    "unrelated": "",
}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A package of kernels. Each call imports it as a new process would."""
    (folder := tmp_path / "toy").mkdir()
    for name, text in SOURCES.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def start():
        for name in [name for name in sys.modules if name.split(".")[0] == "toy"]:
            del sys.modules[name]
        cache._fingerprint.cache_clear()
        cache._read.cache_clear()
        return import_module("toy.caller").f

    return start


def loaded(kernel):
    return sum(kernel.stats.cache_hits.values())


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [("callee", "x +", "x -", 0), ("constants", "1", "5", 6), ("unrelated", "", "x = 1", 2)],
)
def test_a_change_in_what_a_kernel_reaches_is_noticed(toy, tmp_path, file, old, new, expected):
    assert toy()(1) == 2
    (tmp_path / "toy" / f"{file}.py").write_text(SOURCES[file].replace(old, new))
    assert (f := toy())(1) == expected and loaded(f) == (file == "unrelated")
    assert len(list(tmp_path.rglob("*.kernel"))) == 2


@pytest.mark.parametrize("harm", [lambda code: code[:-99], lambda code: b"", bytes.swapcase])
def test_a_damaged_entry_is_compiled_again(toy, tmp_path, harm):
    toy()(1)
    for path in tmp_path.rglob("*.kernel"):
        path.write_bytes(harm(path.read_bytes()))
    assert (f := toy())(1) == 2 and loaded(f) == 0
    assert (f := toy())(1) == 2 and loaded(f) == 1


def test_a_full_disk_leaves_the_run_whole_and_nothing_behind(toy, tmp_path, monkeypatch):
    def fill(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert toy()(1) == 2
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_a_run_that_saves_while_another_does_keeps_its_own_signature(toy, monkeypatch):
    one, other, replace = toy(), toy(), Path.replace

    def after_the_other(*paths):
        monkeypatch.setattr(Path, "replace", replace)
        assert other(0.5) == 1.5
        return replace(*paths)

    monkeypatch.setattr(Path, "replace", after_the_other)
    assert one(1) == 2
    assert ((f := toy())(1), f(0.5), loaded(f)) == (2, 1.5, 2)
