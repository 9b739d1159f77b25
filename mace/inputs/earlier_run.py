"""The solutions of an earlier run, matched by id, as the start of an iteration.

Only the random effects are read. The fixed ones follow from those, new levels included. A poor
match costs rounds, and never changes the result.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from mace.errors import InputError, listed
from mace.files.effects import RandomSection
from mace.files.model import ModelFile
from mace.files.output import read_record
from mace.files.sources import FilePath, as_path
from mace.files.tables.table import Table, read_table
from mace.inputs.national import Inputs
from mace.national.solving.forms import Form
from mace.national.solving.start import Start, start_from
from mace.pedigrees.ids import positions
from ordering.kernel import Array

_FILES = ("run.json", "breeding_values.csv", "effects.csv", "genotype_weights.csv")


class _Values(NamedTuple):
    """Solutions, a row each."""

    level: pl.Series
    label: pl.Series
    solution: Array

    def of(self, ids: pl.Series, labels: list[str]) -> Array:
        """Ids x labels, with NaN where there is none."""
        values = np.full((len(ids), len(labels)), np.nan)
        rows, columns = positions(self.level, ids), positions(self.label, pl.Series(labels))
        known = (rows >= 0) & (columns >= 0)
        values[rows[known], columns[known]] = self.solution[known]
        return values


@dataclass(frozen=True)
class EarlierRun:
    folder: Path
    listed: list[str]  # its files
    base: dict[str, float]  # what was taken from its breeding values

    @classmethod
    def at(cls, folder: FilePath) -> "EarlierRun":
        record = read_record(as_path(folder) / _FILES[0], "mace blup or mace reml", "files")
        files = list(record["files"])
        if "effects.csv" not in files:
            raise InputError(
                f"{as_path(folder)} has no run.json of mace blup or mace reml: give --start the "
                "folder that such a run had as its --out"
            )
        return cls(as_path(folder), files, record.get("base", {}).get("means", {}))

    @property
    def files(self) -> list[Path]:
        return [self.folder / name for name in _FILES]

    def matched(self, file: ModelFile, inputs: Inputs) -> "Matched":
        table = self._table("effects.csv", ["kind", "effect", "level", "trait", "solution"])
        kind, effect, level, label = map(table.text, ("kind", "effect", "level", "trait"))
        solution, values, weights = table.numbers("solution"), {}, None
        for section, levels in zip(file.random_effects, inputs.levels, strict=True):
            is_genetic = section is file.genetic

            def part(
                of_kind: str, name: str, ids: pl.Series, section: RandomSection = section
            ) -> Array:
                rows = ((kind == of_kind) & (effect == name)).to_numpy()
                found = _Values(level.filter(rows), label.filter(rows), solution[rows])
                return found.of(ids, section.labels)

            groups = part("group", "group" if is_genetic else section.name, levels.group_names)
            if is_genetic:
                own = self._by_animal("breeding_values.csv", levels.ids, section.labels)
                own += [self.base.get(name, 0) for name in section.labels]
            else:
                own = part("random", section.name, levels.ids)
            values[section.title] = np.vstack([groups, own])
        if (
            file.genetic
            and inputs.genotyped
            and _FILES[-1] in self.listed
            and self.files[-1].exists()
        ):
            ids = inputs.pedigree.ids.gather(inputs.genotyped.animals)
            weights = np.nan_to_num(self._by_animal(_FILES[-1], ids, file.genetic.labels))
        found = {name: int((~np.isnan(each)).any(axis=1).sum()) for name, each in values.items()}
        if found and not any(found.values()):
            raise InputError(
                f"{self.folder} has no solution for any animal or level of this model in "
                f"{listed(file.traits)}: give --start a run with the same ids and traits"
            )
        return Matched(values, weights, found)

    def _table(self, name: str, columns: list[str]) -> Table:
        return read_table(self.folder / name, "earlier results", columns)

    def _by_animal(self, name: str, ids: pl.Series, labels: list[str]) -> Array:
        values = np.full((len(ids), len(labels)), np.nan)
        if name in self.listed:
            table = self._table(name, ["animal"])
            rows = positions(table.text("animal"), ids)
            for k, label in enumerate(labels):
                if label in table.header:
                    values[rows[rows >= 0], k] = table.numbers(label)[rows >= 0]
        return values


class Matched(NamedTuple):
    values: dict[str, Array]  # by effect: levels x coefficients, with NaN for a new one
    weights: Array | None
    found: dict[str, int]  # levels, by effect

    def start(self, form: Form) -> Start:
        return start_from(form, self.values, self.weights)
