"""Genetic groups for unknown parents, by path of selection, origin and year of birth."""

import numpy as np
import polars as pl

from mace.errors import InputError
from mace.pedigrees.ids import INTERNATIONAL_ID, names_at, positions
from mace.pedigrees.links import Links
from ordering.kernel import Array, kernel

_PATHS = ("SS", "SD", "DS", "DD")  # a sire or a dam, of a sire or a dam
_GENERATION = 5  # years
_POOLED = "other"


def with_made_groups(links: Links, order: Array, least: int) -> Links:
    """Give a group to each unknown parent that has none. `order` has parents first."""
    year, origin = _years_and_origins(links, order)
    female = links.sex_by_role == 1
    side, animal = np.nonzero((links.parents < 0) & (links.groups < 0))
    unknown = pl.DataFrame(
        {
            "path": pl.Series(_PATHS).gather(2 * side + female[animal]),
            "origin": origin.gather(animal),
            "year": year[animal],
        }
    )
    cells = unknown.group_by(unknown.columns).len().sort(unknown.columns)
    named = (
        pl.concat(_merged(path, least) for path in cells.partition_by("path"))
        if len(cells)
        else cells.with_columns(group=pl.lit(""))
    )
    made = unknown.join(named, on=unknown.columns, maintain_order="left")["group"]
    names = pl.concat([links.group_names, made]).unique().sort()
    links = links.with_groups_named(names)
    links.groups[side, animal] = positions(made, names)
    return links


def _merged(cells: pl.DataFrame, least: int) -> pl.DataFrame:
    """The cells of one path, with their group.

    An origin too small for one group, even with all its years, is pooled with others like it. A
    pool that is still too small joins the largest origin.
    """
    small = pl.col("len").sum().over("origin") < least
    total = cells.group_by("origin").agg(pl.col("len").sum()).sort("len", "origin")
    pooled = cells.filter(small)["len"].sum()
    pool = total["origin"][-1] if pooled < least <= total["len"][-1] else _POOLED
    cells = cells.with_columns(pool=pl.when(small).then(pl.lit(pool)).otherwise("origin"))
    years = cells.group_by("path", "pool", "year").agg(pl.col("len").sum()).sort("pool", "year")
    period = np.concatenate(
        [_periods(each["len"].to_list(), least) for each in years.partition_by("pool")]
    )
    first, last = (
        end.over("pool", "period") for end in (pl.col("year").min(), pl.col("year").max())
    )
    years = years.with_columns(period=period).select(
        "pool", "year", group=pl.format("{}:{}:{}-{}", "path", "pool", first, last)
    )
    return cells.join(years, on=["pool", "year"])


def _periods(counts: list[int], least: int) -> Array:
    """Years join until they have `least`. Those left at the end join the period before them."""
    periods, current, size = [], 0, 0
    for count in counts:
        periods.append(current)
        current, size = (current + 1, 0) if size + count >= least else (current, size + count)
    return np.minimum(periods, max(current - 1, 0))


def _years_and_origins(links: Links, order: Array) -> tuple[Array, pl.Series]:
    year = links.born.copy()
    if np.isnan(year).all():
        raise InputError(
            "making groups needs years of birth: give the pedigree a column birth_year, with "
            "years like 1987, and a column country for the origins"
        )
    year[links.n_named :] = np.nan
    in_id = links.ids.str.extract(f"^({INTERNATIONAL_ID})$").str.slice(3, 3)
    origins = links.column("country").fill_null(in_id)
    names = origins.drop_nulls().unique().sort()
    origin = positions(origins, names)
    _from_offspring(links.parents, order, np.isnan(year), year, origin)
    year[np.isnan(year)] = np.nanmedian(year)
    return year.astype(int), names_at(names, origin).fill_null(_POOLED)


def dated_by_offspring(parents: Array, born: Array) -> Array:
    """The years of a pedigree that has parents first, with those that the offspring imply."""
    year, n = born.astype(float), len(born)
    _from_offspring(parents, np.arange(n), np.isnan(year), year, np.zeros(n, dtype=int))
    return year


@kernel
def _from_offspring(
    parents: Array, order: Array, undated: Array, year: Array, origin: Array
) -> None:
    """A parent without a year was born a generation before its eldest, and has its origin."""
    for animal in order[::-1]:
        for parent in (parents[0, animal], parents[1, animal]):
            if parent >= 0:
                if (
                    undated[parent]
                    and not np.isnan(year[animal])
                    and not year[parent] <= year[animal] - _GENERATION
                ):
                    year[parent] = year[animal] - _GENERATION
                if origin[parent] < 0:
                    origin[parent] = origin[animal]
