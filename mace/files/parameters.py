"""The parameters file: each country's variances, and the genetic correlations."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.linalg import lapack

from mace.errors import InputError, listed
from mace.files.table import Source, Table, read_table
from ordering.kernel import Array

_ROUNDING = 1e-6
_LEAST_EIGENVALUE = 1e-8


@dataclass(frozen=True)
class Parameters:
    source: str
    countries: pl.Series
    genetic_covariance: Array
    residual_variance: Array


def read_parameters(source: Source) -> Parameters:
    table = read_table(source, "parameters", ["country", "sire_sd"])
    countries = table.labels("country")
    table.refuse(~countries.is_first_distinct(), countries, "has a second row: keep one")
    table.refuse(countries == "animal", countries, "is the name of the id column: rename it")
    sire_sd = table.numbers("sire_sd", positive=True)
    covariance = _correlations(table, countries.to_list()) * np.outer(sire_sd, sire_sd)
    return Parameters(table.name, countries, covariance, _residual_variance(table, sire_sd))


def _residual_variance(table: Table, sire_sd: Array) -> Array:
    if table.has("h2") == table.has("residual_variance"):
        raise InputError(f"{table.name} needs one of the columns h2 and residual_variance")
    if table.has("residual_variance"):
        return table.numbers("residual_variance", positive=True)
    h2 = table.numbers("h2", positive=True)
    table.refuse(h2 > 1, table.text("h2"), "is above 1: give it as a fraction, like 0.3")
    return sire_sd**2 * (4 - h2) / h2


def _correlations(table: Table, countries: list[str]) -> Array:
    """From the full matrix or either triangle, with the columns in any order."""
    given = np.column_stack([table.numbers(country, optional=True) for country in countries])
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
    full = np.where(is_diagonal, 1, (full + full.T) / 2)

    _, failed = lapack.dpotrf(full - _LEAST_EIGENVALUE * is_diagonal)
    if failed:
        values, vectors = np.linalg.eigh(full)
        weight = abs(vectors[:, 0])
        involved = [countries[i] for i in np.flatnonzero(weight > 0.3 * weight.max())]
        raise InputError(
            f"{table.name}: the correlations are not positive definite (smallest eigenvalue "
            f"{values[0]:.3g}). Check those among {listed(involved, 8)}, or bend the matrix"
        )
    return full
