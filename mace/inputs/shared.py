"""The large files of MACE in a form that many runs can share: read, checked and traced once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from mace.files.interbull import Choice
from mace.files.pedigree import PedigreeFile, pedigree_of
from mace.files.placeholders import names_no_animal
from mace.files.tables.table import Table
from mace.options.reading import Reading
from mace.pedigrees.lineage import Lineage, with_variances
from mace.pedigrees.pedigree import Pedigree
from ordering.kernel import Array


class Traced(NamedTuple):
    """A pedigree with its inbreeding, before any run has added the bulls that it lacks."""

    pedigree: Pedigree
    lineage: Lineage
    reading: Reading
    file: Callable[[], PedigreeFile]

    def with_founders(self, ids: pl.Series) -> "Traced":
        """They come last, and change no animal's inbreeding. But they join the made groups."""
        if not len(ids := ids.filter(~names_no_animal(ids, self.reading))):
            return self
        if self.reading.make_groups:
            pedigree = pedigree_of(self.file(), ids)
        else:
            pedigree = self.pedigree.with_founders(ids.unique(maintain_order=True))
        own = self.lineage.variance[self.lineage.n_groups :]
        variance = np.pad(own, (0, pedigree.n_added), constant_values=1)
        implied = pedigree.ids.is_null().to_numpy()
        lineage = with_variances(pedigree.parents, pedigree.groups, implied, variance)
        return self._replace(pedigree=pedigree, lineage=lineage)


def rows_by_choice(table: Table, choices: Sequence[Choice]) -> list[Array]:
    """For each, all rows from which it might choose, or else enough to say what there is."""
    names = [name for name in vars(Choice()) if len(table.located(name)) == 1]
    if not names:
        return [np.arange(len(table))] * len(choices)
    cells = pl.DataFrame({name: table.columns[table.located(name)[0]] for name in names})
    kinds = cells.with_row_index("row").group_by(names, maintain_order=True).agg("row")
    found = []
    for choice in choices:
        wanted = {name: each for name in names if (each := getattr(choice, name))}
        own = kinds
        for name, value in wanted.items():
            own = own.filter(pl.col(name).str.to_lowercase() == value.lower())
        rows = pl.concat(list(own["row"])) if len(own) else kinds["row"].list.first()
        found.append(np.sort(rows.to_numpy()))
    return found
