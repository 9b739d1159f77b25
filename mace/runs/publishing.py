"""Before results are published: their base, and their comparison with an earlier run."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mace.errors import InputError, InputWarning, noting_warnings
from mace.files.conditions import are_conditions
from mace.files.model import ModelFile
from mace.files.pedigree import PedigreeFile, read_pedigree_file
from mace.files.sources import AnimalList, FilePath, Source, as_path, is_path
from mace.files.tables.table import Table, read_table
from mace.inputs.base import base_animals
from mace.inputs.national import Inputs
from mace.inputs.shared import Traced
from mace.options.reading import Reading
from mace.pedigrees.pedigree import Pedigree
from mace.reports.comparison import require_common
from ordering.kernel import Array

BREEDING_VALUES = "breeding_values.csv"


class Publishing(NamedTuple):
    """Its files, as they were read."""

    base: Array | None = None  # the animals' positions
    earlier: Table | None = None

    def means(self, of_animals: Array) -> Array:
        """What the base takes from each column."""
        if self.base is None:
            return np.zeros(of_animals.shape[1])
        return np.asarray(of_animals[self.base].mean(axis=0))

    def record(self, columns: list[str], means: Array) -> dict[str, Any]:
        if self.base is None:
            return {}
        by_column = dict(zip(columns, means.tolist(), strict=True))
        return {"base": {"animals": len(self.base), "means": by_column}}


@dataclass(frozen=True)
class Asked:
    """The arguments `base` and `compare`. `main` is the file of results that is compared."""

    base: AnimalList | None
    compare: FilePath | None
    main: str

    @property
    def sources(self) -> dict[str, Any]:
        return {"base": None if are_conditions(self.base) else self.base, "compare": self._earlier}

    @property
    def options(self) -> dict[str, str]:
        return {"base": self.base} if are_conditions(self.base) else {}

    @property
    def _earlier(self) -> Path | None:
        if self.compare is None:
            return None
        if not is_path(self.compare):
            raise InputError("compare takes the folder of an earlier run's results")
        path = as_path(self.compare)
        return path if path.suffix == ".csv" else path / self.main

    def read(
        self,
        pedigree: Pedigree,
        compared: Array,
        columns: list[str],
        source: Source | Traced | None,
        reading: Reading,
    ) -> Publishing:
        """The `compared` animals are positions in the pedigree, which is from `source`."""
        base = earlier = None
        if self.base is not None:
            base = base_animals(self.base, pedigree, _read_again(source, reading))
        if (path := self._earlier) is not None:
            earlier = read_table(path, "earlier results", ["animal"])
            require_common(earlier, pedigree.ids.gather(compared), columns)
        return Publishing(base, earlier)


def read_national(asked: Asked, file: ModelFile, inputs: Inputs) -> Publishing:
    if file.genetic is None:
        if asked.base is not None or asked.compare is not None:
            raise InputError("--base and --compare are for breeding values: add [genetic]")
        return Publishing()
    pedigree, stated = inputs.pedigree, file.genetic.relationship
    source = file.pedigree if stated.source is None else stated.source
    columns = [*file.genetic.labels, *file.indexes]
    return asked.read(
        pedigree, pedigree.listed, columns, source if file.has_sires else None, inputs.reading
    )


def _read_again(
    source: Source | Traced | None, reading: Reading
) -> Callable[[], PedigreeFile] | None:
    """A run keeps none of the pedigree's further columns. Its warnings have been given."""
    if isinstance(source, Traced):
        return source.file

    def read() -> PedigreeFile:
        assert source is not None
        with noting_warnings([]), warnings.catch_warnings(action="ignore", category=InputWarning):
            return read_pedigree_file(source, reading)

    return None if source is None else read
