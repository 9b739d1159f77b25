"""Genotype calls as text, and what every reader of genotypes gives."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl

from mace.files.cells import trimmed
from mace.files.codes import NO_NUMBER
from mace.files.table import Table
from mace.national.genotypes import MISSING
from ordering.kernel import Array

MINUS_ONE, WRONG = 4, 255  # beside 0, 1, 2 and `MISSING`; what -1 means shows only in a whole file
_BY_VALUE = {0: 0, 1: 1, 2: 2, -1: MINUS_ONE} | dict.fromkeys((5, 9, -9, -99, -999), MISSING)


@dataclass(frozen=True)
class GenotypeFile:
    ids: Table  # with the column animal, and perhaps family
    snps: pl.Series
    packed: Array  # bands x animals
    joined_ids: bool = False  # PLINK may have joined each id to its family's, by _


@lru_cache(4096)
def call(cell: str) -> int:
    if re.match(NO_NUMBER, cell):
        return MISSING
    whole = re.fullmatch(r"([-+]?\d{1,3})([.,]0*)?", re.sub("[\u2212\u2013]", "-", cell))
    # 01 and 02 are pairs of alleles, not counts.
    return _BY_VALUE.get(int(whole[1]), WRONG) if whole and not re.match(r"0\d", cell) else WRONG


BY_BYTE = np.array([call(chr(byte)) for byte in range(256)], dtype=np.uint8)
BY_BYTE[[ord(sign) for sign in "-_/"]] = WRONG  # in a string of digits, the - of -1 or -9


def calls_of(cells: list[str]) -> Array:
    known = {cell: call(cell) for cell in set(cells)}
    return np.fromiter(map(known.__getitem__, cells), np.uint8, len(cells))


def id_table(name: str, ids: list[str], lines: Array, unit: str = "line") -> Table:
    return Table(name, ["animal"], [trimmed(pl.Series(ids, dtype=pl.String))], lines, unit)
