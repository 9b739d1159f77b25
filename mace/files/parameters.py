"""The parameters file: each country's variances, and the genetic correlations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mace.errors import InputError, listed, nearest, warn
from mace.files.interbull import Choice, chosen_rows, on_scales, read_either
from mace.files.parameters_layout import ESTIMATED, OWN_COLUMNS, SOURCE, Layout
from mace.files.sources import Source
from mace.files.tables.codes import NO_NUMBER
from mace.files.tables.table import Table, read_table
from mace.limits import MOST_COUNTRIES, require_at_most
from mace.pedigrees.ids import positions
from ordering.kernel import Array

LEAST_EIGENVALUE = 1e-8
_ROUNDING = 1e-6
_ESTIMATE = "estimate the correlations with `mace correlations`"
_MERITS = {"T+": 1.0, "T-": -1.0, "B+": 2.0, "B-": -2.0}  # proofs, for each unit of sire merit


@dataclass(frozen=True)
class Parameters:
    """In a start, a correlation that was left out is NaN, and such an SD counts as 1."""

    layout: Layout
    correlations: Array
    sire_sd: Array
    merit: Array  # the proofs, for each unit of sire merit
    residual_variance: Array  # on the proofs' scale
    has_sd: Array
    has_correlation: Array
    from_h2: Array  # the residual variance is a multiple of the sire variance
    is_estimated: Array  # the row says that its residual variance is an estimate
    has_trait_info: bool
    chosen_by: tuple[str, ...] = ()  # of breed and trait, those that picked the heritabilities

    @property
    def source(self) -> str:
        return self.layout.table.name

    @property
    def countries(self) -> pl.Series:
        return self.layout.countries

    @property
    def scale(self) -> Array:
        """The standard deviation of the merits as proofs give them, with their sign."""
        return self.sire_sd * self.merit


def read_parameters(
    source: Source,
    columns: dict[str, str],
    *,
    bend: bool,
    trait_info: Source | Table | None,
    choice: Choice,
    as_start: bool = False,
) -> Parameters:
    """`trait_info` is a file 301, or a table of heritabilities.

    A start for REML may lack any of its SDs and correlations, and need not be positive definite.
    """
    layout = _read_layout(source, columns, as_start=as_start)
    table, n = layout.table, len(layout.countries)
    sire_sd, has_sd = np.ones(n), np.full(n, not as_start or table.has("sire_sd"))
    if has_sd.any():
        has_sd &= ~(as_start & table.text("sire_sd").str.contains(NO_NUMBER).to_numpy())
        sire_sd[has_sd] = table.filter(has_sd).numbers("sire_sd", positive=True)
    correlations = _correlations(layout, f"fill it in, or {_ESTIMATE}", as_start=as_start)
    if not bend and not as_start:
        remedy = f", or add --bend, or {_ESTIMATE}"
        _require_definite(table, layout.countries, correlations, "correlations", remedy)

    is_estimated = np.zeros(n, dtype=bool)
    if table.has(SOURCE):
        is_estimated = (table.text(SOURCE).str.to_lowercase() == ESTIMATED).to_numpy()
    merit, residual, own = np.ones(n), np.empty(n), is_estimated | (trait_info is None)
    chosen_by: tuple[str, ...] = ()
    if trait_info is not None:
        info = trait_info if isinstance(trait_info, Table) else read_trait_info(trait_info, columns)
        details = _details(info, layout.countries, choice)
        if (table.has("h2") or table.has("residual_variance")) and not own.any():
            warn(
                f"the heritabilities of {details.name} replace the residual variances of "
                f"{table.name}"
            )
        if details.has("merit"):
            code = details.labels("merit")
            details.refuse(~code.is_in(list(_MERITS)), code, f"is unknown: give {listed(_MERITS)}")
            merit = code.replace_strict(_MERITS).to_numpy()
        column = "h2" if details.has("h2") else choice.trait or "h2"
        chosen_by = (*filter(details.has, vars(choice)), *["trait"] * (column != "h2"))
        residual = _from_h2(details, column, sire_sd * merit)
    if own.any():
        scale = sire_sd * merit
        residual[own] = _residual_variance(table.filter(own), scale[own], is_estimated[own])
    from_h2 = ~own | table.has("h2")
    given = has_sd, ~np.isnan(correlations), from_h2, is_estimated, trait_info is not None
    return Parameters(layout, correlations, sire_sd, merit, residual, *given, chosen_by)


def read_residual_correlations(
    source: Source, columns: dict[str, str], parameters: Parameters
) -> Array:
    """Over all countries of the parameters, with the signs that their proofs have.

    A country that the file leaves out has independent residuals.
    """
    table = read_table(source, "residual correlations", ["country"], _by_name(columns), ragged=True)
    if table.headless:
        table = _below_header(table)
    if table.headless:
        raise InputError(
            f"{table.name} has no header: begin it with a line that has the word country, and "
            "then the countries' names"
        )
    own = table.labels("country")
    table.refuse(~own.is_first_distinct(), own, "has a second row: keep one")
    places = positions(own, parameters.countries)
    for name in own.filter(places < 0).head(1):
        problem = f"is not in {parameters.source}{nearest(name, parameters.countries)}"
        table.refuse(places < 0, own, f"{problem}: correct it, or remove its row and column")
    layout = Layout.of(table, own)
    for name in (name for name in layout.unread if name in parameters.countries):
        raise InputError(f"{table.name} has a column {name}, and no such row: add the row")
    given = _correlations(layout, "fill it in, with 0 if they share no daughters")
    _require_definite(table, own, given, "residual correlations")
    full, sign = np.eye(len(parameters.countries)), np.sign(parameters.merit)
    full[np.ix_(places, places)] = given
    return full * np.outer(sign, sign)


def _read_layout(source: Source, columns: dict[str, str], *, as_start: bool) -> Layout:
    required, expected = (["country"], OWN_COLUMNS[1:]) if as_start else (OWN_COLUMNS[:2], ())
    table = read_table(source, "parameters", required, columns, ragged=True, expected=expected)
    if table.headless:
        table = _below_header(table)
    if table.headless:
        table = _named(table, as_start=as_start)
    countries = table.labels("country")
    require_at_most(
        len(countries),
        MOST_COUNTRIES,
        f"countries in {table.name}",
        "check that it is the right file",
    )
    table.refuse(~countries.is_first_distinct(), countries, "has a second row: keep one")
    names = ["animal", *(OWN_COLUMNS if as_start else OWN_COLUMNS[:1])]
    table.refuse(countries.is_in(names), countries, "is the name of a column: rename it")
    return Layout.of(table, countries)


def _below_header(table: Table) -> Table:
    """A header that has only `country` among our names, or has numbers, has passed for a row."""
    names = ["country", table.given.get("country", "").lower()]
    names = [name for name in names if name and not name.isdecimal()]
    is_name = [cells.str.to_lowercase().is_in(names).to_numpy() for cells in table.columns]
    found = np.flatnonzero(np.any(is_name, axis=0))
    if not found.size or (row := int(found[-1])) == len(table) - 1:
        return table
    header = [cells[row] for cells in table.columns]
    return replace(table.filter(np.arange(len(table)) > row), header=header, headless=False)


def _named(table: Table, *, as_start: bool) -> Table:
    """Without a header, the last columns are the correlations, in the order of the rows."""
    width, leading = len(table.header), len(table.header) - len(table)
    numbered = [place + 1 for name in OWN_COLUMNS for place in table.located(name)]
    # Among two countries, three columns might as well be a name and the correlations.
    is_bare = as_start and (width == max(numbered) if numbered else width == 3 and leading < 1)
    names = ["country", "sire_sd", "h2"]
    table = table.in_order("parameters", names, usual=leading == 3 or is_bare)
    if is_bare:
        return table
    if leading < (max(numbered, default=2) if as_start else 2):
        raise InputError(
            f"{table.name} has no header, and too few columns for the correlations: add a header"
        )
    return replace(table, header=[*table.header[:leading], *table.labels("country")])


def read_trait_info(source: Source, columns: dict[str, str]) -> Table:
    return read_either(source, "trait info", "301", ["country"], _by_name(columns))


def _by_name(columns: dict[str, str]) -> dict[str, str]:
    """The numbers of the parameters' columns say nothing of another file's."""
    return {name: called for name, called in columns.items() if not called.isdecimal()}


def _details(table: Table, countries: pl.Series, choice: Choice) -> Table:
    """A row for each country, in order."""
    table = chosen_rows(on_scales(table, countries, choice), choice.within(table))
    given = table.labels("country")
    table.refuse(~given.is_first_distinct(), given, "has a second row for this trait: keep one")
    rows = positions(countries, given)
    if (rows < 0).any():
        raise InputError(
            f"{table.name} has no row for {listed(countries.filter(rows < 0))}: add one"
        )
    return table.gather(rows)


def _residual_variance(table: Table, sire_sd: Array, is_estimated: Array) -> Array:
    if table.has("h2") == table.has("residual_variance"):
        raise InputError(
            f"{table.name} needs one of the columns h2 and residual_variance, or heritabilities "
            "from --trait-info FILE"
        )
    if table.has("residual_variance"):
        return table.numbers("residual_variance", positive=True)
    return _from_h2(table, "h2", sire_sd, is_estimated)


def _from_h2(table: Table, column: str, sire_sd: Array, is_estimated: Any = False) -> Array:
    """An estimate is 4 x the sire variance over the total, and so may lie anywhere below 4."""
    h2 = table.numbers(column, positive=True)
    too_high = np.where(is_estimated, h2 >= 4, h2 > 1)
    table.refuse(too_high, table.text(column), "is above 1: give it as a fraction, like 0.3")
    return sire_sd**2 * (4 - h2) / h2


def _correlations(layout: Layout, if_missing: str, *, as_start: bool = False) -> Array:
    """From the full matrix or either triangle, with the columns in any order."""
    table, countries = layout.table, layout.countries.to_list()
    given = np.full((len(countries), len(countries)), np.nan)
    for k, country in enumerate(countries):
        if k in layout.places or not as_start:
            given[:, k] = table.numbers(country, optional=True)
    lengths = (~np.isnan(given)).sum(axis=1)
    is_shifted = table.separator == " " and not np.isnan(given[:, 0]).any()
    if is_shifted and (lengths == np.arange(len(given), 0, -1)).all():
        # Between blanks, the rows of an upper triangle have lost their places.
        given = np.array([np.roll(row, shift) for shift, row in enumerate(given)])
    full = np.where(np.isnan(given), given.T, given)
    is_diagonal = np.eye(len(countries), dtype=bool)
    full[is_diagonal & np.isnan(full)] = 1
    for wrong, problem in (
        (np.isnan(full) & (not as_start), f"is missing: {if_missing}"),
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


def _require_definite(
    table: Table, countries: pl.Series, correlations: Array, what: str, remedy: str = ""
) -> None:
    values, vectors = np.linalg.eigh(correlations)
    if values[0] < LEAST_EIGENVALUE:
        weight = abs(vectors[:, 0])
        raise InputError(
            f"{table.name}: the {what} are not positive definite (smallest eigenvalue "
            f"{values[0]:.3g}). Check those among "
            f"{listed(countries.filter(weight > 0.3 * weight.max()), 8)}{remedy}"
        )
