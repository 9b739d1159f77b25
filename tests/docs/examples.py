"""Running the examples of a page, as a reader would.

`python -m tests.docs.examples` runs the guides, and renews their figures in `docs/figures`.
"""

import io
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import polars as pl
from typer.testing import CliRunner

from mace.cli import app
from tests.docs.pages import GUIDES, ROOT, blocks, figures

_SET_UP = ("make", "python", "python3", "pip", ".", "git", "cd")  # CI's own, and not run here
_TERMINAL = {"COLUMNS": "80", "FORCE_COLOR": ""}


def commands(text):
    """The words of each command in an sh block."""
    lines = text.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def is_one_experiment(command):
    """Any other form may take hours, or need files that only the reader has."""
    match command:
        case ["python", "-m", "experiments", name, "--out", _]:
            return name != "all"
    return False


def run(page, folder):
    """Run its sh and python blocks in `folder`.

    Gives each text block, with all that the nearest of those blocks before it printed.
    """
    shutil.copytree(ROOT / "data" / "example", folder / "data" / "example")
    names, printed, shown = {}, "", []
    # A page may change how tables and plots look, which must not outlast it.
    with chdir(folder), pl.Config(), plt.rc_context():
        for kind, text in blocks(page):
            if kind == "python":
                with redirect_stdout(io.StringIO()) as stream:
                    exec(text, names)
                printed = stream.getvalue()
            elif kind == "sh":
                printed = "".join(map(_output, commands(text)))
            elif kind == "text":
                shown.append((text, printed))
    plt.close("all")
    return shown


def _output(command):
    program, *arguments = command
    if program == "mace":
        result = CliRunner().invoke(app, arguments, env=_TERMINAL, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output
    if is_one_experiment(command):
        return _in_a_process([sys.executable, *arguments])
    if program in ("cat", "head"):
        return _in_a_process(command)
    assert program in _SET_UP, f"the tests cannot run {shlex.join(command)}"
    return ""


def _in_a_process(command):
    environment = os.environ | _TERMINAL | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8"
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def renew_figures(guide):
    with tempfile.TemporaryDirectory() as folder:
        run(guide, Path(folder))
        for figure in figures(guide):
            shutil.copyfile(Path(folder, figure.name), figure)


if __name__ == "__main__":
    for each in GUIDES:
        renew_figures(each)
        print("Renewed the figures of", each.name)
