"""The proofs file: a proof and its weight, for a bull in a country."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mace.errors import InputError, listed, nearest, warn
from mace.files.interbull import Choice, chosen_rows, read_either
from mace.files.parameters import Parameters
from mace.files.sources import Source
from mace.files.table import Table
from mace.pedigrees.ids import positions
from ordering.kernel import Array


@dataclass(frozen=True)
class Proofs:
    source: str
    animal: pl.Series
    country: Array  # its row in the parameters
    edc: Array
    value: Array
    national: bool  # the values are national proofs, not yet deregressed


def read_proofs(
    source: Source,
    parameters: Parameters,
    columns: dict[str, str],
    *,
    deregress: bool,
    choice: Choice,
) -> Proofs:
    table, is_interbull = read_either(
        source, "proofs", "300", ["animal", "country", "edc"], columns
    )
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
    # In a table, a column breed may be the bull's own. It counts only when one is asked for.
    table = chosen_rows(
        table,
        _open_choice(choice, table, parameters),
        implied=("breed", "trait") if is_interbull else ("trait",),
    )
    animal, code = table.ids("animal", required=True), table.labels("country")
    country = positions(code, parameters.countries)
    if (country < 0).any():
        suggestion = nearest(code[int(np.argmax(country < 0))], parameters.countries)
        problem = f"is unknown{suggestion}: correct it, or add it to {parameters.source}"
        table.refuse(country < 0, code, problem)
    _refuse_repeats(table, animal, code)
    edc, value = table.numbers("edc", positive=True), table.numbers(column)

    if (unused := parameters.countries.filter(~parameters.countries.is_in(code.implode()))).len():
        warn(f"{table.name} has no record for {listed(unused)}: such a country gets a mean of 0")
    return Proofs(table.name, animal, country, edc, value, national)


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
