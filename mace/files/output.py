"""Writing a folder of results: whole or not at all, and never over an input."""

import hashlib
import json
import os
import platform
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import polars as pl

from mace import __version__
from mace.errors import InputError, listed, warn
from mace.files.swap import move_into_place, new_staging
from mace.phases import Phases

FORMAT_VERSION = 1
Content = pl.DataFrame | Callable[[Path], object]  # a table, or a function that writes a file


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "sparse-mace": __version__}
    for name in ("numpy", "scipy", "numba", "polars", "pymetis", "scikit-sparse"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def describe(sources: Mapping[str, Any]) -> dict[str, str]:
    """The inputs, for a run's record."""
    return {
        role: str(source) if isinstance(source, str | os.PathLike) else type(source).__name__
        for role, source in sources.items()
        if source is not None
    }


def checksums(sources: Mapping[str, Any]) -> dict[str, str]:
    """SHA-256 of those inputs that are ordinary files."""
    found = {}
    for role, source in sources.items():
        with suppress(OSError):  # reading it will say what is wrong
            if isinstance(source, str | os.PathLike) and Path(source).is_file():
                with Path(source).open("rb") as file:
                    found[role] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def for_spreadsheet(table: pl.DataFrame) -> pl.DataFrame:
    """With an apostrophe before any text that a spreadsheet would take for a formula."""

    def inert(text: pl.Series) -> pl.Series:
        return text.zip_with(~_is_formula(text), "'" + text)

    table = table.with_columns(inert(column) for column in table if column.dtype == pl.String)
    return table.rename(dict(zip(table.columns, inert(pl.Series(table.columns)), strict=True)))


def _is_formula(text: pl.Series) -> pl.Series:
    return (text.str.contains(r"^\s*[-+=@]") & ~text.str.contains(r"^-[\d.]*$")).fill_null(False)


def _warn_of_formulas(files: Mapping[str, Content]) -> None:
    """Results that programs read keep their ids as they are."""
    for name, table in files.items():
        if isinstance(table, pl.DataFrame):
            text = pl.concat(
                [pl.Series(table.columns), *(c for c in table if c.dtype == pl.String)]
            )
            if len(formulas := text.filter(_is_formula(text)).unique(maintain_order=True)):
                warn(
                    f"a spreadsheet would take {listed(formulas, 3)} in {name} for a formula: "
                    "import the results as text, and do not open them directly"
                )
                return


def replace_file(path: Path, write: Callable[[Path], object]) -> None:
    """Write a single file beside its place, and move it there once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        write(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Output:
    """The folder `out`, checked before the work begins for the `names` that may be written.

    A record in JSON lists the run's files. It is the last to appear, so a folder with a record is
    complete; and it tells a later run which files are stale results and not the user's own.
    """

    def __init__(
        self, out: Any, names: Iterable[str], inputs: Iterable[Any] = (), record: str = "run.json"
    ) -> None:
        self.folder, self._record = Path(out), record
        self._inputs = [Path(path) for path in inputs if isinstance(path, str | os.PathLike)]
        existing = next(p for p in (self.folder, *self.folder.absolute().parents) if p.exists())
        if not existing.is_dir():
            raise InputError(f"{existing} is a file: give --out a folder")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"cannot write in {existing}: give --out another folder")
        for target in (self.folder / name for name in (*names, record)):
            if self._is_input(target):
                raise InputError(f"{target} is an input of this run: give --out another folder")
            if target.is_dir():
                raise InputError(f"{target} is a folder: remove it, or give --out another folder")

    def write(self, files: Mapping[str, Content], run: Mapping[str, Any], phases: Phases) -> None:
        _warn_of_formulas(files)
        folder, earlier = self.folder.resolve(), [*self._earlier_results(), self._record]
        staging = new_staging(folder, earlier)
        try:
            with phases("writing"):
                for name, content in files.items():
                    if isinstance(content, pl.DataFrame):
                        content.write_csv(staging / name)
                    else:
                        content(staging / name)
            record = {"format_version": FORMAT_VERSION, **run, "files": list(files)}
            record["bytes"] = {name: (staging / name).stat().st_size for name in files}
            text = json.dumps(record, indent=2, default=str) + "\n"
            (staging / self._record).write_text(text, encoding="utf-8")
            move_into_place(staging, folder, [*files, self._record], earlier)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(p.exists() and path.samefile(p) for p in self._inputs)

    def _earlier_results(self) -> list[str]:
        try:
            earlier = json.loads((self.folder / self._record).read_text(encoding="utf-8"))
            names = set(earlier["files"]) if "format_version" in earlier else set()
        except (OSError, ValueError, KeyError, TypeError):
            return []
        found = [path for path in self.folder.iterdir() if path.name in names and path.is_file()]
        return [path.name for path in found if not self._is_input(path)]
