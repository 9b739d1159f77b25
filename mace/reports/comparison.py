"""A run's values beside those of an earlier run, for the animals that both have."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mace.errors import InputError, listed
from mace.files.tables.table import Table
from mace.pedigrees.ids import positions
from ordering.kernel import Array


@dataclass(frozen=True)
class Comparison:
    source: str  # the earlier run's file
    ids: pl.Series
    values: dict[str, tuple[Array, Array]]  # by column: the earlier ones, and today's
    n_new: int  # animals that the earlier run lacks

    @classmethod
    def of(cls, earlier: Table, now: pl.DataFrame) -> "Comparison":
        ids = earlier.text("animal")
        earlier.refuse(~ids.is_first_distinct(), ids, "has a second row: keep one")
        rows = positions(now["animal"], ids)
        both, earlier = now.filter(rows >= 0), earlier.gather(rows[rows >= 0])
        values = {
            column.name: (earlier.numbers(column.name), column.to_numpy())
            for column in both.get_columns()[1:]
            if column.name in earlier.header
        }
        return cls(earlier.name, both["animal"], values, len(now) - len(both))

    def table(self, kind: str) -> pl.DataFrame:
        """`kind` is what the values' columns are. The slope is that of today's on the earlier."""
        rows = []
        for name, (before, now) in self.values.items():
            (of_before, crossed), (_, of_now) = np.cov(before, now, bias=True)
            rows.append(
                {
                    kind: name,
                    "animals": len(now),
                    "correlation": crossed / (np.sqrt(of_before * of_now) or np.nan),
                    "slope": crossed / (of_before or np.nan),
                    "mean_change": (now - before).mean(),
                    "sd_of_change": (now - before).std(),
                }
            )
        return pl.DataFrame(rows).fill_nan(None)


def require_common(earlier: Table, ids: pl.Series, columns: list[str]) -> None:
    """Before the work."""
    if not {*columns} & {*earlier.header}:
        raise InputError(
            f"{earlier.name} has none of the columns {listed(columns)}: give --compare a run with "
            "some of the same"
        )
    if not earlier.text("animal").is_in(ids.implode()).any():
        raise InputError(
            f"{earlier.name} has none of this run's animals: give --compare a run with the same ids"
        )
