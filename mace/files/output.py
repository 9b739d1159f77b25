"""Writing a folder of results: whole or not at all, and never over an input."""

import hashlib
import json
import os
import platform
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mace import __version__
from mace.errors import InputError, listed, warn
from mace.files.earlier import KEPT_IN, keep_results
from mace.files.lock import locked
from mace.files.sources import as_path, file_size, is_path, status_of
from mace.files.swap import move_into_place, new_staging
from mace.options.definition import OptionSet
from mace.phases import Phases
from mace.process import stopping_cleanly

FORMAT_VERSION = 1
_RECORDS = (
    "run.json",
    "pedigree.json",
    "simulation.json",
    "a22.json",
    "orderings.json",
    "batch.json",
    "convert.json",
    "submit.json",
)
Content = pl.DataFrame | Callable[[Path], object]  # a table, or a function that writes a file


def versions() -> dict[str, str]:
    return dict(_installed())


@cache
def _installed() -> dict[str, str]:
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
        role: str(source) if is_path(source) else type(source).__name__
        for role, source in sources.items()
        if source is not None
    }


def checksums(sources: Mapping[str, Any]) -> dict[str, str]:
    """SHA-256 of those inputs that are ordinary files."""
    found = {}
    for role, source in sources.items():
        with suppress(OSError):  # reading it will say what is wrong
            if is_path(source) and file_size(as_path(source)) is not None:
                with as_path(source).open("rb") as file:
                    found[role] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def provenance(
    sources: Mapping[str, Any], *options: OptionSet, known: dict[str, str] | None = None
) -> dict[str, Any]:
    """The beginning of a run's record, by which a batch knows whether it is up to date.

    A batch has the sources' checksums `known` already.
    """
    return {
        "options": {name: value for each in options for name, value in asdict(each).items()},
        "inputs": describe(sources),
        "checksums": checksums(sources) if known is None else known,
        "versions": versions(),
    }


def read_record(path: Path, command: str, key: str) -> dict[str, Any]:
    """That of an earlier run of the `command`, which is known by having this key."""
    try:
        record = dict(json.loads(path.read_text(encoding="utf-8")))
        version, _ = int(record["format_version"]), (record["files"], record[key])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path.parent} has no {path.name} of {command}: give the folder that such a run had "
            "as its --out"
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} is from a later release of sparse-mace: install that one")
    return record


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


def set_aside(path: Path) -> None:
    """Make room for a file of ours, where a file that may be the user's own has its name."""
    names = (path.with_stem(f"{path.stem}.kept-{k}") for k in count(1))
    path.rename(kept := next(each for each in names if not os.path.lexists(each)))
    warn(f"{path} is not as a run of ours left it, so it is kept as {kept.name}")


class Output:
    """The folder `out`, checked before the work begins for the `names` that may be written.

    A record in JSON lists the run's files. It is the last to appear, so a folder with a record is
    complete; and it tells a later run which files are stale results and not the user's own.
    """

    def __init__(
        self, out: Any, names: Iterable[str], inputs: Iterable[Any] = (), record: str = "run.json"
    ) -> None:
        self.folder, self._record, self._names = as_path(out), record, {*names, record}
        self._inputs = [as_path(path) for path in inputs if is_path(path)]
        try:
            _require_writable(self.folder)
            for name in sorted(self._names):
                self._require_room(self.folder / name)
        except OSError as error:
            raise InputError(
                f"cannot write in {self.folder} ({error.strerror}): give --out another folder"
            ) from None

    def _require_room(self, target: Path) -> None:
        if self._is_input(target):
            raise InputError(f"{target} is an input of this run: give --out another folder")
        if _is_folder(target):
            raise InputError(f"{target} is a folder: remove it, or give --out another folder")

    def write(self, files: Mapping[str, Content], run: Mapping[str, Any], phases: Phases) -> None:
        self._write(files, run, phases, keep_earlier=False)

    def write_start(
        self, files: Mapping[str, Content], run: Mapping[str, Any], phases: Phases
    ) -> Path | None:
        """For a run that has not converged. It returns the subfolder of the earlier results."""
        kept = self._write(files, run, phases, keep_earlier=True)
        return self.folder / kept if kept else None

    def remove(self) -> None:
        """The results that the record lists, and the folder if nothing else is in it."""
        with suppress(OSError):
            for name in reversed(_records(self.folder).get(self._record, [])):
                (self.folder / name).unlink()
            self.folder.rmdir()

    def _write(
        self,
        files: Mapping[str, Content],
        run: Mapping[str, Any],
        phases: Phases,
        *,
        keep_earlier: bool,
    ) -> str | None:
        _warn_of_formulas(files)
        folder, new = self.folder.resolve(), [*files, self._record]
        with stopping_cleanly(), locked(folder):
            records = _records(folder)
            listed_before = records.get(self._record, [])
            earlier = [name for name in listed_before if not self._is_input(folder / name)]
            staging = new_staging(folder, earlier)
            try:
                with phases("writing"):
                    for name, content in files.items():
                        if isinstance(content, pl.DataFrame):
                            content.write_csv(staging / name)
                        else:
                            content(staging / name)
                kept = keep_results(folder, listed_before, staging) if keep_earlier else None
                record = {"format_version": FORMAT_VERSION, **run, "files": list(files)}
                record["bytes"] = {name: (staging / name).stat().st_size for name in files}
                record |= {KEPT_IN: kept} if kept else {}
                text = json.dumps(record, indent=2, default=_for_json) + "\n"
                (staging / self._record).write_text(text, encoding="utf-8")
                self._keep_users_files(new, records)
                move_into_place(staging, folder, new, earlier)
            finally:
                shutil.rmtree(staging, ignore_errors=True)
        self._warn_of_replaced(new, [] if keep_earlier else earlier, records)
        return kept

    def _is_input(self, path: Path) -> bool:
        for given in self._inputs:
            with suppress(OSError, ValueError):  # no file, or one that its reader will refuse
                if path.samefile(given):
                    return True
        return False

    def _keep_users_files(self, new: list[str], records: dict[str, list[str]]) -> None:
        ours = {name for names in records.values() for name in names}
        for path in (self.folder / name for name in new if name not in ours):
            if os.path.lexists(path):
                set_aside(path)

    def _warn_of_replaced(
        self, new: list[str], earlier: list[str], records: dict[str, list[str]]
    ) -> None:
        """Two commands may have one name for their record, or for a table."""
        lost = set(earlier) if set(earlier) - self._names else set()
        for record, names in records.items():
            lost |= (set(names) & set(new)) - set(earlier) if record != self._record else set()
        if lost:
            warn(
                f"{self.folder} held another command's results, and this run has replaced or "
                f"removed {listed(sorted(lost), 12)}: give each command its own --out"
            )


def _for_json(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _require_writable(folder: Path) -> None:
    """By trying, as permissions do not tell of a disk that is full or only for reading."""
    existing, missing = Path(os.path.realpath(folder)), list[str]()
    while status_of(existing) is None and existing != existing.parent:
        existing, missing = existing.parent, [*missing, existing.name]
    if not _is_folder(existing):
        typed = (p for p in (folder, *folder.parents) if file_size(p) is not None)
        raise InputError(f"{next(typed, existing)} is a file: give --out a folder")
    for name in missing:  # the system checks no name below a folder that is missing
        status_of(existing / name)
    with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
        probe.write(b"0")


def _is_folder(path: Path) -> bool:
    return (status := status_of(path)) is not None and stat.S_ISDIR(status.st_mode)


def _records(folder: Path) -> dict[str, list[str]]:
    """Each of our records in the folder, with its files and then itself.

    A file whose size has changed since has become the user's.
    """
    records = {}
    for name in _RECORDS:
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads((folder / name).read_text(encoding="utf-8"))
            if "format_version" in record:
                found = [
                    path
                    for path in folder.iterdir()
                    if path.name in record["files"]
                    and path.stat().st_size == record["bytes"][path.name]
                ]
                records[name] = [*(path.name for path in found), name]
    return records
