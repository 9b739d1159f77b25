"""Add the navigation, the Python reference and the commands' help to the pages as they are read.

The files themselves thus stay plain Markdown.
"""

import inspect
import os
import shutil
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path
from typing import Any

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from typer.main import get_command

from mace.cli import app as commands

_REFERENCE = "docs/site/python"


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        navigation = tomllib.loads((app.confdir / "navigation.toml").read_text(encoding="utf-8"))
        parts = [_toctree(f":caption: {title}", *pages) for title, pages in navigation.items()]
    elif page == _REFERENCE:
        parts = [_toctree(":glob:", "python/*")]
    elif page.startswith(f"{_REFERENCE}/"):
        source[0], parts = source[0].splitlines()[0], _reference(Path(page).name)  # keeps the title
    elif page == "docs/site/commands":
        programs = ["mace", *(f"mace {name}" for name in get_command(commands).commands)]
        parts = [_help(program) for program in [*programs, "python -m experiments"]]
    else:
        return
    source[0] = "\n\n".join([source[0], *parts])


def _fenced(kind: str, *lines: str) -> str:
    return "\n".join([f"````{kind}", *lines, "````"])


def _toctree(*lines: str) -> str:
    return _fenced("{toctree}", ":hidden:", *lines)


def _reference(name: str) -> list[str]:
    """The package's own docstring, a table of its functions, and each name of its `__all__`."""
    package = import_module(name)
    sections: dict[str, dict[str, str]] = {
        title: {} for title in ("Functions", "Classes", "Constants", "Errors and warnings")
    }
    for member in package.__all__:
        title, directive = _entry(member, getattr(package, member))
        sections[title][member] = directive
    functions = [f"   {each}" for each in sections["Functions"]]
    summary = [".. autosummary::", "   :signatures: none", "", *functions]
    parts = [_fenced("{eval-rst}", f".. automodule:: {name}", "", *summary)]
    for title, entries in sections.items():
        if entries:
            parts += [f"## {title}", _fenced("{eval-rst}", "\n\n".join(entries.values()))]
    return parts


def _entry(name: str, value: Any) -> tuple[str, str]:
    if inspect.isfunction(value):
        return "Functions", f".. autofunction:: {name}"
    if not inspect.isclass(value):
        return "Constants", f".. py:data:: {name}\n   :value: {value!r}"
    if issubclass(value, Exception):
        return "Errors and warnings", f".. autoexception:: {name}()"
    # Users get these from a function, so the constructor is left out. The docstring has the fields.
    fields = ", ".join(getattr(value, "_fields", ["__init__"]))
    return "Classes", f".. autoclass:: {name}()\n   :members:\n   :exclude-members: {fields}"


def _raise_powers(
    app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """Docstrings write A^-1, so that any terminal can show them."""
    lines[:] = [line.replace("^-1", "⁻¹").replace("^2 ", "² ") for line in lines]


def _help(program: str) -> str:
    """In a process of its own, whose width and colours do not depend on the builder's terminal."""
    forcing = ("FORCE_COLOR", "GITHUB_ACTIONS", "PY_COLORS", "TERMINAL_WIDTH", "TTY_COMPATIBLE")
    environment = {name: value for name, value in os.environ.items() if name not in forcing}
    text = subprocess.check_output(
        [sys.executable, "-m", *program.removeprefix("python -m ").split(), "--help"],
        env=environment | {"COLUMNS": "90", "PYTHONUTF8": "1"},
        encoding="utf-8",
    )
    lines = "\n".join(line.rstrip() for line in text.splitlines()).strip("\n")
    return f"## `{program}`\n\n{_fenced('text', lines)}"


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """Web servers look for index.html."""
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)  # Pygments has none, and an unknown language is a warning
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _raise_powers)
    app.connect("build-finished", _add_index)
