"""Looking up ids."""

import numpy as np
import polars as pl

from ordering.kernel import Array


def positions(names: pl.Series, among: pl.Series) -> Array:
    """Where each name stands in `among`, which repeats none; -1 if it is null or not there."""
    index = pl.DataFrame({"name": among}).with_row_index("position")
    joined = pl.DataFrame({"name": names}).join(index, "name", "left", maintain_order="left")
    return joined["position"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)


def names_at(names: pl.Series, index: Array) -> pl.Series:
    """The reverse of `positions`: null for -1."""
    return names.extend_constant(None, 1).gather(np.where(index < 0, len(names), index))
