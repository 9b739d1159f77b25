"""The files of measurements: reading them, and which of several is the current one.

A record has `rows` by key. `setups` lists each combination of hardware, libraries and commit that
has measured a row, and `setup_of` gives each row's place in that list. `population` numbers the
versions of a study's simulation, so that rows of two versions never meet in one file.
"""

import json
from pathlib import Path
from typing import Any

from mace import InputError

FORMAT_VERSION = 2
Record = dict[str, Any]  # the JSON file
Row = dict[str, Any]  # the figures of one measurement
_SETUP_OF_VERSION_1 = ("hardware", "blas", "versions")


class NotMeasured(LookupError):
    """A figure that the stored rows cannot give. The message stands in its place on the page."""

    def __init__(self, reason: str = "not measured") -> None:
        super().__init__(reason)


class Rows(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise NotMeasured

    def finished(self, key: str) -> Any:
        """The row of a process of its own, which may have failed."""
        if "failed" in (row := self[key]):
            raise NotMeasured(row["failed"])
        return row


def under(rows: dict[str, Any], prefix: str) -> Rows:
    """The rows whose key begins with this part, by the rest of their key."""
    start = f"{prefix} | "
    return Rows({k.removeprefix(start): row for k, row in rows.items() if k.startswith(start)})


def migrated(record: Record) -> Record:
    """Version 1 had one setup for the whole file, without its commit."""
    if record["format_version"] != 1:
        return record
    return {
        "format_version": FORMAT_VERSION,
        "scale": record["scale"],
        "seed": record["seed"],
        "population": 1,
        "setups": [{key: record[key] for key in _SETUP_OF_VERSION_1} | {"commit": None}],
        "setup_of": dict.fromkeys(record["rows"], 0),
        "rows": record["rows"],
    }


def read_record(path: Path) -> Record:
    """As it is stored, in any version up to ours."""
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        is_later = stored["format_version"] > FORMAT_VERSION
        if not is_later:
            _check(migrated(stored))
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} holds no measurements: give another --out") from None
    if is_later:
        raise InputError(
            f"{path} has the format {stored['format_version']}, which is a later version's: "
            "update sparse-mace, or give another --out"
        )
    return stored


def _check(record: Record) -> None:
    setups = [record["setups"][record["setup_of"][key]] for key in record["rows"].keys()]  # noqa: SIM118
    has_all = all(setup.keys() >= {*_SETUP_OF_VERSION_1, "commit"} for setup in setups)
    if not (has_all and record.keys() >= {"scale", "seed", "population"}):
        raise ValueError("incomplete")


def series(first: Path) -> list[Path]:
    """NAME.json, and the NAME-2.json, NAME-3.json and so on that have followed it."""
    later = {
        int(number): path
        for path in first.parent.glob(f"{first.stem}-*.json")
        if (number := path.stem.removeprefix(f"{first.stem}-")).isdecimal()
    }
    return [first] * first.exists() + [later[number] for number in sorted(later)]


def following(first: Path, last: Path) -> Path:
    number = 1 if last == first else int(last.stem.rpartition("-")[2])
    return first.with_stem(f"{first.stem}-{number + 1}")
