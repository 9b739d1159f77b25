"""The files that several jobs of a batch have in common are read once, and kept in parts.

The parts lie in a hidden folder among the results, where every worker finds them. So a job holds
only its own rows in memory, and nothing large passes through a scheduler.
"""

import pickle
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mace.files.interbull import Choice
from mace.files.jobs import Job
from mace.files.parameters import read_trait_info
from mace.files.pedigree import pedigree_of, read_pedigree_file
from mace.files.proofs import read_proofs_table
from mace.inputs.shared import Traced, rows_by_choice
from mace.options.definition import option_names
from mace.options.international import ModelOptions
from mace.options.reading import DataReading, Reading

_TABLES = {"proofs": (read_proofs_table, "proofs"), "trait_info": (read_trait_info, "parameters")}
_PEDIGREE, _ROWS = "pedigree", "rows"


class SharedFile(NamedTuple):
    """A file, and the jobs that read it in the same way."""

    role: str
    jobs: list[Job]
    folder: Path  # for its parts

    @property
    def path(self) -> Path:
        return self.jobs[0].sources[self.role]

    def part_of(self, job: Job) -> Path:
        return self.folder / (job.name if self.role in _TABLES else _PEDIGREE)


@dataclass
class Prepared:
    """What has been done for a job before it starts."""

    checksums: dict[str, str]
    parts: dict[str, Path] = field(default_factory=dict)  # by role
    warnings: list[str] = field(default_factory=list)

    def loaded(self) -> dict[str, Any]:
        """They take the place of the files."""
        return {role: _load(path) for role, path in self.parts.items()}


def shared_files(jobs: Sequence[Job], folder: Path) -> Iterator[SharedFile]:
    readers = defaultdict(list)
    for job in jobs:
        for role in {_PEDIGREE, *_TABLES} & job.sources.keys():
            how = [*option_names(Reading), "inbreeding"] if role == _PEDIGREE else ["columns"]
            readers[role, job.sources[role], repr([*map(job.options.get, how)])].append(job)
    for k, ((role, *_), own) in enumerate(readers.items()):
        if len(own) > 1:
            yield SharedFile(role, own, folder / str(k))


def prepare(file: SharedFile) -> None:
    options = file.jobs[0].options
    reading = DataReading.of(options)
    file.folder.mkdir(parents=True, exist_ok=True)
    if file.role == _PEDIGREE:
        pedigree = pedigree_of(rows := read_pedigree_file(file.path, reading))
        lineage = pedigree.lineage(inbreeding=ModelOptions.of(options).inbreeding)
        _store(rows, path := file.folder / _ROWS)
        _store(
            Traced(pedigree, lineage, rows.reading, partial(_load, path)), file.folder / _PEDIGREE
        )
        return
    read, columns = _TABLES[file.role]
    table = read(file.path, reading.columns_of(columns))
    choices = [Choice(job.options.get("breed"), job.options.get("trait")) for job in file.jobs]
    for job, own in zip(file.jobs, rows_by_choice(table, choices), strict=True):
        _store(table.gather(own), file.part_of(job))


def _store(part: object, path: Path) -> None:
    with path.open("wb") as file:
        pickle.dump(part, file, pickle.HIGHEST_PROTOCOL)


def _load(path: Path) -> Any:
    """Only what this batch has just stored."""
    with path.open("rb") as file:
        return pickle.load(file)
