"""The proofs file: a deregressed proof and its weight, for a bull in a country."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mace.errors import InputError, listed, nearest, warn
from mace.files.parameters import Parameters
from mace.files.table import Source, read_table
from mace.pedigrees.ids import positions
from ordering.kernel import Array


@dataclass(frozen=True)
class Proofs:
    source: str
    animal: pl.Series
    country: Array  # its row in the parameters
    edc: Array
    drp: Array


def read_proofs(source: Source, parameters: Parameters) -> Proofs:
    table = read_table(source, "proofs", ["animal", "country", "edc", "drp"])
    animal, code = table.ids("animal", required=True), table.labels("country")
    country = positions(code, parameters.countries)
    if (country < 0).any():
        suggestion = nearest(code[int(np.argmax(country < 0))], parameters.countries)
        problem = f"is unknown{suggestion}: correct it, or add it to {parameters.source}"
        table.refuse(country < 0, code, problem)

    repeated = ~pl.DataFrame([animal, code]).to_struct().is_first_distinct()
    if repeated.any():
        second = int(repeated.arg_true()[0])
        first = int(((animal == animal[second]) & (code == code[second])).arg_true()[0])
        raise InputError(
            f"{table.where(first, second)}: animal {animal[second]} has a repeated record in "
            f"{code[second]}; keep one a country ({repeated.sum():,} repeated in all)"
        )
    edc, drp = table.numbers("edc", positive=True), table.numbers("drp")

    if (unused := parameters.countries.filter(~parameters.countries.is_in(code.implode()))).len():
        warn(f"{table.name} has no record for {listed(unused)}: such a country gets a mean of 0")
    return Proofs(table.name, animal, country, edc, drp)
