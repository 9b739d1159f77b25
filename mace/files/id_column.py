"""A pedigree with two columns of ids, whose parents are given by the one that is not read."""

import shlex

import numpy as np
import polars as pl

from mace.errors import warn
from mace.files.tables.codes import NO_ID, whole_numbers
from mace.files.tables.table import Table
from mace.options.reading import ANCESTORS

_NEARLY_ALL = 0.9  # of the rows, since a column of ids may have its faults
_TOP = 1000  # rows


def warn_of_other_ids(
    table: Table, rows: pl.DataFrame, parents: pl.Series, rowless: pl.Series
) -> None:
    """Of the column that holds most of the distinct `parents`, and more than the animals' does."""
    if rowless.is_empty():
        return
    read = {k for name in ("animal", *ANCESTORS) for k in table.located(name)}
    with_row, counts = len(parents) - len(rowless), {}
    for k in (k for k in range(len(table.columns)) if k not in read):
        top = table.columns[k].head(_TOP)
        if 2 * top.n_unique() < len(top):  # which spares a search of the sexes, years and breeds
            continue
        ids = whole_numbers(table.columns[k])
        if not ids.is_in(rowless.implode()).any():
            continue
        count = int(parents.is_in(ids.implode()).sum())
        if count > max(with_row, len(parents) / 2, 1) and _can_be_ids(ids, rows):
            counts[k] = count
    if counts:
        other = max(counts, key=counts.__getitem__)
        own, called = (table.header[k] or str(k + 1) for k in (table.located("animal")[0], other))
        warn(
            f"{table.name}: the ids are read from the column '{own}', which has {with_row:,} of "
            f"the {len(parents):,} parents, while the column '{called}' has {counts[other]:,}. If "
            f"the ids are in that one, say --columns {shlex.quote(f'pedigree.animal={called}')}"
        )


def _can_be_ids(ids: pl.Series, rows: pl.DataFrame) -> bool:
    """They differ from one another, and from the parents of their own row."""
    if np.array_equal(ids.cast(pl.Int64, strict=False).to_numpy(), np.arange(1, len(ids) + 1)):
        # The rows' numbers hold any small number by chance, so there the parents must come first.
        numbers = rows.select(pl.col(ANCESTORS).cast(pl.Int64, strict=False)).to_numpy()
        return not (numbers > np.arange(len(ids))[:, None]).any()
    own_parent = rows.select(pl.any_horizontal(pl.col(ANCESTORS) == ids)).to_series()
    fit = ids.is_first_distinct() & ~ids.str.contains(NO_ID) & ~own_parent.fill_null(False)
    return fit.sum() >= _NEARLY_ALL * len(ids)
