"""The parameters file: each country's variances, and the genetic correlations."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mace.errors import InputError, listed, warn
from mace.files.interbull import Choice, chosen_rows, read_either
from mace.files.sources import Source
from mace.files.table import Table, read_table
from mace.limits import MOST_COUNTRIES, require_at_most
from mace.pedigrees.ids import positions
from ordering.kernel import Array

LEAST_EIGENVALUE = 1e-8
_ROUNDING = 1e-6
_MERITS = {"T+": 1.0, "T-": -1.0, "B+": 2.0, "B-": -2.0}  # proofs, for each unit of sire merit


@dataclass(frozen=True)
class Parameters:
    source: str
    countries: pl.Series
    correlations: Array
    scale: Array  # the standard deviation of the merits as proofs give them, with their sign
    residual_variance: Array
    chosen_by: tuple[str, ...] = ()  # of breed and trait, those that picked the heritabilities


def read_parameters(
    source: Source,
    columns: dict[str, str],
    *,
    bend: bool,
    trait_info: Source | None,
    choice: Choice,
) -> Parameters:
    """`trait_info` is a file 301, or a table of heritabilities."""
    table = read_table(source, "parameters", ["country", "sire_sd"], columns, ragged=True)
    if table.headless:
        table = _named(table)
    countries = table.labels("country")
    require_at_most(
        len(countries),
        MOST_COUNTRIES,
        f"countries in {table.name}",
        "check that it is the right file",
    )
    table.refuse(~countries.is_first_distinct(), countries, "has a second row: keep one")
    table.refuse(
        countries.is_in(["animal", "country"]), countries, "is the name of a column: rename it"
    )
    scale, correlations = (
        table.numbers("sire_sd", positive=True),
        _correlations(table, countries.to_list()),
    )
    if not bend:
        _require_definite(table, countries, correlations)
    if trait_info is None:
        return Parameters(
            table.name, countries, correlations, scale, _residual_variance(table, scale)
        )

    details = _details(
        trait_info, countries, {k: v for k, v in columns.items() if not v.isdecimal()}, choice
    )
    if table.has("h2") or table.has("residual_variance"):
        warn(f"the heritabilities of {details.name} replace the residual variances of {table.name}")
    if details.has("merit"):
        merit = details.labels("merit")
        details.refuse(~merit.is_in(list(_MERITS)), merit, f"is unknown: give {listed(_MERITS)}")
        scale = scale * merit.replace_strict(_MERITS).to_numpy()
    column = "h2" if details.has("h2") else choice.trait or "h2"
    chosen_by = (*filter(details.has, vars(choice)), *["trait"] * (column != "h2"))
    return Parameters(
        table.name, countries, correlations, scale, _from_h2(details, column, scale), chosen_by
    )


def _named(table: Table) -> Table:
    """Without a header, the last columns are the correlations, in the order of the rows."""
    leading = len(table.header) - len(table)
    table = table.in_order("parameters", ["country", "sire_sd", "h2"], usual=leading == 3)
    if leading < 2:
        raise InputError(
            f"{table.name} has no header, and too few columns for the correlations: add a header"
        )
    return replace(table, header=[*table.header[:leading], *table.labels("country")])


def _details(
    source: Source, countries: pl.Series, columns: dict[str, str], choice: Choice
) -> Table:
    """A row for each country, in order."""
    table = read_either(source, "trait info", "301", ["country"], columns)
    table = chosen_rows(table, choice.within(table))
    given = table.labels("country")
    table.refuse(~given.is_first_distinct(), given, "has a second row for this trait: keep one")
    rows = positions(countries, given)
    if (rows < 0).any():
        raise InputError(
            f"{table.name} has no row for {listed(countries.filter(rows < 0))}: add one"
        )
    return replace(
        table, columns=[column.gather(rows) for column in table.columns], lines=table.lines[rows]
    )


def _residual_variance(table: Table, sire_sd: Array) -> Array:
    if table.has("h2") == table.has("residual_variance"):
        raise InputError(
            f"{table.name} needs one of the columns h2 and residual_variance, or heritabilities "
            "from --trait-info FILE"
        )
    if table.has("residual_variance"):
        return table.numbers("residual_variance", positive=True)
    return _from_h2(table, "h2", sire_sd)


def _from_h2(table: Table, column: str, sire_sd: Array) -> Array:
    h2 = table.numbers(column, positive=True)
    table.refuse(h2 > 1, table.text(column), "is above 1: give it as a fraction, like 0.3")
    return sire_sd**2 * (4 - h2) / h2


def _correlations(table: Table, countries: list[str]) -> Array:
    """From the full matrix or either triangle, with the columns in any order."""
    given = np.column_stack([table.numbers(country, optional=True) for country in countries])
    lengths = (~np.isnan(given)).sum(axis=1)
    if table.separator == " " and (lengths == np.arange(len(given), 0, -1)).all():
        # Between blanks, the rows of an upper triangle have lost their places.
        given = np.array([np.roll(row, shift) for shift, row in enumerate(given)])
    full = np.where(np.isnan(given), given.T, given)
    is_diagonal = np.eye(len(countries), dtype=bool)
    full[is_diagonal & np.isnan(full)] = 1
    for wrong, problem in (
        (np.isnan(full), "is missing: fill it in"),
        (is_diagonal & (abs(full - 1) > _ROUNDING), "is {}: it must be 1"),
        (abs(full) > 1 + _ROUNDING, "is {}: it must lie between -1 and 1"),
        (abs(full - full.T) > _ROUNDING, "is {} here and {} across the diagonal: make them equal"),
    ):
        for i, j in np.argwhere(wrong)[:1]:
            raise InputError(
                f"{table.where(i)}: the correlation of {countries[i]} with {countries[j]} "
                + problem.format(full[i, j], full[j, i])
            )
    return np.where(is_diagonal, 1, (full + full.T) / 2)


def _require_definite(table: Table, countries: pl.Series, correlations: Array) -> None:
    values, vectors = np.linalg.eigh(correlations)
    if values[0] < LEAST_EIGENVALUE:
        weight = abs(vectors[:, 0])
        raise InputError(
            f"{table.name}: the correlations are not positive definite (smallest eigenvalue "
            f"{values[0]:.3g}). Check those among "
            f"{listed(countries.filter(weight > 0.3 * weight.max()), 8)}, or add --bend"
        )
