"""The proofs file: a proof and its weight, for a bull in a country."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mace.errors import InputError, listed, nearest, warn
from mace.files.edits import edited_out
from mace.files.interbull import Choice, chosen_rows, on_scales, read_uncut, with_fields
from mace.files.parameters import Parameters
from mace.files.sources import Source
from mace.files.tables.codes import whole_numbers
from mace.files.tables.table import Table
from mace.options.international import ModelOptions
from mace.options.reading import DataReading
from mace.pedigrees.ids import positions
from ordering.kernel import Array


@dataclass(frozen=True)
class Proofs:
    table: Table  # the rows that are used
    animal: pl.Series
    country: Array  # its row in the parameters
    edc: Array
    value: Array
    national: bool  # the values are national proofs, not yet deregressed
    left_out: dict[str, int]  # rows, by the first reason that holds

    @property
    def trait(self) -> str | None:
        """If the file names it."""
        found = self.table.located("trait")
        return str(self.table.columns[found[0]][0]) if found else None

    @property
    def herds(self) -> Array:
        """NaN where the file has no number. The evaluation itself does not need them."""
        if len(found := self.table.located("herds")) != 1:
            return np.full(len(self.table), np.nan)
        return self.table.columns[found[0]].cast(pl.Float64, strict=False).to_numpy()


def read_proofs_table(source: Source, columns: dict[str, str]) -> Table:
    """With all its breeds and traits."""
    return read_uncut(source, "proofs", "300", ["animal", "country", "edc"], columns)


def read_proofs(
    source: Source | Table,
    parameters: Parameters,
    reading: DataReading,
    options: ModelOptions,
    choice: Choice,
) -> Proofs:
    columns, deregress = reading.columns_of("proofs"), options.deregress
    table = with_fields(source if isinstance(source, Table) else read_proofs_table(source, columns))
    is_interbull = bool(table.record_type)
    table = table.in_order(
        "proofs",
        ["animal", "country", "edc", "proof" if deregress else "drp"],
        usual=len(table.header) == 4,
    )
    if is_interbull and not deregress:
        warn(
            f"{table.name} is a file 300, of national proofs: they are deregressed, as by "
            "--deregress"
        )
    national, column = deregress or is_interbull, "drp"
    if national and (table.has("proof") or not table.has("drp")):
        column = "proof"
    elif not table.has("drp") and table.has("proof"):
        raise InputError(
            f"{table.name} has a column proof and no column 'drp': add --deregress for national "
            "proofs, or rename the column if they are deregressed already"
        )
    table = on_scales(table, parameters.countries, choice)
    # In a table, a column breed may be the bull's own. It counts only when one is asked for.
    table = chosen_rows(
        table,
        _open_choice(choice, table, parameters),
        implied=("breed", "trait") if is_interbull else ("trait",),
    )
    reading.require_columns(["edc", column])
    table, edc, value, left_out = _usable(table, column, reading, options)
    animal, code = table.ids("animal", required=True), table.labels("country")
    if not (known := code.is_in(parameters.countries.implode())).all():
        code = code.zip_with(known, whole_numbers(code))
    country = positions(code, parameters.countries)
    if (country < 0).any():
        suggestion = nearest(code[int(np.argmax(country < 0))], parameters.countries)
        problem = f"is unknown{suggestion}: correct it, or add it to {parameters.source}"
        table.refuse(country < 0, code, problem)
    _refuse_repeats(table, animal, code)
    table.warn_of_outliers("edc", edc, reading.missing_codes("edc"))
    table.warn_of_outliers(column, value, reading.missing_codes(column), within=country)

    if (unused := parameters.countries.filter(~parameters.countries.is_in(code.implode()))).len():
        warn(f"{table.name} has no record for {listed(unused)}: such a country gets a mean of 0")
    return Proofs(table, animal, country, edc, value, national, left_out)


def _usable(
    table: Table, column: str, reading: DataReading, options: ModelOptions
) -> tuple[Table, Array, Array, dict[str, int]]:
    """The rows that count, with their EDC and proofs; and how many others there were."""
    edc, value = (
        table.numbers(name, optional=True, missing=reading.missing_codes(name))
        for name in ("edc", column)
    )
    advice = "must be positive: correct it, or declare it with --missing if it means missing"
    table.refuse(edc < 0, table.text("edc"), advice)
    used, left_out = np.ones(len(table), dtype=bool), {}
    for reason, rows in edited_out(table, edc, options).items():
        left_out[reason], used = int((used & rows).sum()), used & ~rows
    for reason, name, rows, problem in (
        ("no proof", column, np.isnan(value), "is missing"),
        ("no EDC", "edc", np.isnan(edc), "is missing"),
        ("an EDC of 0", "edc", edc == 0, "carries no information"),
    ):
        problem = f"{problem}, so the row is left out"
        left_out[reason], used = table.doubt(used & rows, table.text(name), problem), used & ~rows
    left_out = {reason: count for reason, count in left_out.items() if count}
    if not used.any():
        reasons = listed(f"{count:,} with {reason}" for reason, count in left_out.items())
        raise InputError(f"{table.name} has no row left ({reasons}): check the file and the flags")
    return table.filter(used) if left_out else table, edc[used], value[used], left_out


def _open_choice(choice: Choice, table: Table, parameters: Parameters) -> Choice:
    """Without a column for it, a choice must be made by the file's name or by the trait info."""
    settled = {
        name: None
        for name, value in vars(choice).items()
        if value and not table.has(name) and (name in parameters.chosen_by or value in table.name)
    }
    return replace(choice, **settled)


def _refuse_repeats(table: Table, animal: pl.Series, code: pl.Series) -> None:
    repeated = ~pl.DataFrame([animal, code]).to_struct().is_first_distinct()
    if repeated.any():
        second = int(repeated.arg_true()[0])
        first = int(((animal == animal[second]) & (code == code[second])).arg_true()[0])
        raise InputError(
            f"{table.where(first, second)}: animal {animal[second]} has a repeated record in "
            f"{code[second]}; keep one a country ({repeated.sum():,} repeated in all)"
        )
