"""What the command does with a folder of results: measure, list and render."""

import warnings
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from experiments.index import write_index
from experiments.measurements import Measurements, matches
from experiments.records import Record, migrated, read_record, series
from factor.iterative import ConvergenceWarning
from mace import InputError
from mace.errors import listed, nearest, warn
from mace.phases import Progress


def _experiment(name: str) -> Any:
    return import_module(f"experiments.{name}")


def stored(out: Path, names: Sequence[str]) -> dict[str, tuple[Path, Record]]:
    """The current file of each experiment that has one, and its record."""
    files = {name: series(out / f"{name}.json") for name in names}
    return {
        name: (each[-1], migrated(read_record(each[-1]))) for name, each in files.items() if each
    }


def require_stored(out: Path, names: Sequence[str]) -> dict[str, tuple[Path, Record]]:
    if not (found := stored(out, names)):
        raise InputError(
            f"{out} holds no {listed([f'{name}.json' for name in names], 6)}: give the folder of "
            "an earlier run as --out, or run the experiment first"
        )
    return found


def row_lines(out: Path, names: Sequence[str]) -> Iterator[list[str]]:
    """Each stored row's experiment, key, processor and commit."""
    for name, (_, record) in require_stored(out, names).items():
        for key in record["rows"]:
            setup = record["setups"][record["setup_of"][key]]
            commit = setup["commit"] or f"version {setup['versions']['sparse-mace']}"
            yield [name, key, setup["hardware"]["processor"], commit]


def require_matches(out: Path, names: Sequence[str], patterns: Sequence[str]) -> None:
    keys = [key for _, record in require_stored(out, names).values() for key in record["rows"]]
    for pattern in patterns:
        if not any(matches(key, pattern) for key in keys):
            raise InputError(
                f"no stored row in {out} matches '{pattern}'{nearest(pattern, keys)}: --list shows "
                "their keys"
            )


def measure(
    name: str,
    out: Path,
    scale: str,
    seed: int,
    pedigrees: list[Path],
    again: Sequence[str],
    progress: Progress,
) -> None:
    experiment, first = _experiment(name), out / f"{name}.json"
    measurements = Measurements(first, scale, seed, progress, experiment.POPULATION, again)
    if (files := series(first)) and measurements.path not in files:
        progress(
            f"{files[-1]} is of another version and stays as it is, so any new rows go to "
            f"{measurements.path.name}"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the rows record it
        experiment.measure(measurements, pedigrees)
    if left := sorted(measurements.outdated):
        warn(
            f"these rows of {name} were not measured again: {listed(left)}. They need a --pedigree "
            "or a package that this run lacks, or this version no longer measures them"
        )


def render(name: str, out: Path) -> Path:
    file, record = require_stored(out, [name])[name]
    return Path(_experiment(name).render(record).write(out, name, file.name))


def render_index(out: Path, studies: Sequence[str]) -> Path | None:
    reports = {}
    for name in studies:
        try:
            for _, record in stored(out, [name]).values():
                reports[name] = _experiment(name).render(record)
        except InputError as error:
            warn(f"the index leaves out {name}, as {error}")
    return write_index(out, reports) if reports else None
