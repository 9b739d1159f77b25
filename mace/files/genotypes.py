"""Genotype files with a row for each animal: a table, a string of digits, and PLINK's .raw.

A file is packed as it is read, so its calls are never held at a byte each. Only its first
fraction turns it into one of dosages.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import polars as pl

from mace.errors import InputError, warn
from mace.files.calls import (
    DOSAGE,
    MINUS_ONE,
    MOST_MISSING,
    WRONG,
    CallFile,
    GenotypeFile,
    id_table,
)
from mace.files.cells import MOST_TITLE_LINES, matches
from mace.files.containers import frame_text, is_pandas
from mace.files.dosages import DosageFile, DosageRows, as_dosages
from mace.files.genotype_layout import find_layout
from mace.files.plink import FAM, read_bed, refuse_shared_ids
from mace.files.sources import Source, as_path, is_path
from mace.files.text import stream_lines
from mace.files.variants import Lines, has_a_row_a_snp, read_variants
from mace.national.genotypes import MISSING, pack, unpack
from ordering.kernel import Array

CODINGS = ("0/1/2", "-1/0/1", DOSAGE)
_FRAME = "the genotypes frame"
_COMMENT = r"\s*#(\s|#|$)"  # an id may begin with #


def read_genotypes(
    source: Source, coding: str | None = None, further: Sequence[str] | None = None
) -> GenotypeFile:
    """`coding` and the names of `further` columns are found out, unless they are given."""
    if not is_path(source):
        name, unit = _FRAME, "row"
        numbered: Iterable[tuple[int, str]] = enumerate(genotypes_text(source).split("\n"), -1)
    elif as_path(source).suffix.lower() == ".bed":
        return read_bed(as_path(source))
    else:
        name, unit, numbered = str(source), "line", enumerate(stream_lines(as_path(source)), 1)
    lines: Lines = (each for each in numbered if re.search(r'[^\s,;"]', each[1]))
    first = list(islice(lines, 1))
    if first and has_a_row_a_snp(first[0][1]):
        return read_variants(name, chain(first, lines), unit, coding)
    return _by_animal(name, chain(first, lines), unit, coding, further)


def genotypes_text(frame: Any) -> str:
    return frame_text(_with_ids(frame), _FRAME)


def _with_ids(frame: Any) -> Any:
    """In a pandas frame without a column of ids they are the index, unless that counts the rows."""
    if not is_pandas(frame) or matches([str(name) for name in frame.columns], "animal"):
        return frame
    if frame.index.name is None and np.array_equal(frame.index, np.arange(len(frame))):
        return frame
    return frame.rename_axis("").reset_index()


def _without_comments(lines: Lines) -> Lines:
    """One that names the ids, and is as wide as the line below it, is the header."""
    above = None
    for number, line in lines:
        if re.match(_COMMENT, line):
            above = number, line.lstrip("# \t")
            continue
        names, cells = (
            re.split(r"[\s,;|]+", text.strip()) for text in (above[1] if above else "", line)
        )
        if (
            above
            and len(names) == len(cells)
            and matches(names[:9], "animal")
            and not matches(cells[:9], "animal")
        ):
            yield above
        yield number, line
        yield from (each for each in lines if not re.match(_COMMENT, each[1]))


def _by_animal(
    name: str, lines: Lines, unit: str, coding: str | None, further: Sequence[str] | None
) -> GenotypeFile:
    """The loop over animals does a line's thousands of calls at once."""
    lines = _without_comments(lines)
    top = list(islice(lines, MOST_TITLE_LINES))
    layout, first_row = find_layout(name, [line for _, line in top], further)
    ids, families, numbers, rows = [], [], [], _Rows()
    dosages, n_snps = DosageRows(name, coding), len(layout.snps)
    for number, line in chain(top[first_row:], lines):
        if whole := not dosages and layout.characters <= 1:
            leading, calls = layout.parse(line)
            whole = len(calls) == n_snps and calls.max() != WRONG
        if not whole:
            leading, calls = layout.parse_dosages(line)
        if not whole and (len(calls) != n_snps or np.isinf(calls).any()):
            if line.lstrip().startswith("#") or (first_row and line == top[first_row - 1][1]):
                continue
            raise InputError(f"{name}, {unit} {number}: {layout.problem(line, calls)}")
        ids.append(leading[layout.id_column])
        families.append(leading[0])
        numbers.append(number)
        if not whole and not dosages:
            rows.move_to(dosages, n_snps)
        (rows if whole else dosages).add(calls, f"{name}, {unit} {number}")
    if not ids:
        raise InputError(f"{name} has no genotypes: it needs a row for each animal")
    table = id_table(name, ids, np.array(numbers), unit)
    if layout.has_families:
        refuse_shared_ids(
            replace(table, header=FAM[:2], columns=[pl.Series(families), *table.columns])
        )
    snps = pl.Series("snp", layout.snps)
    if dosages:
        return DosageFile(
            table, snps, dosages.stacked(None if layout.characters else layout.snps).T
        )
    return CallFile(table, snps, rows.packed(coding))


class _Rows:
    """Packed rows, in a file that may count from -1 or have -1 for a missing call.

    Two bits have no room for both -1 and 2. So until the file's end tells which it is, a row
    without a 2 keeps its -1 in that place.
    """

    def __init__(self) -> None:
        self._rows: list[Array] = []
        self._undecided: list[int] = []
        self._first = {2: "", MINUS_ONE: ""}  # where each call was first seen
        self._minus_ones = self._calls = 0

    def add(self, calls: Array, where: str) -> None:
        minus, has_two = calls == MINUS_ONE, bool((calls == 2).any())
        self._calls += len(calls)
        self._first[2] = self._first[2] or where * has_two
        if count := int(np.count_nonzero(minus)):
            self._minus_ones += count
            self._first[MINUS_ONE] = self._first[MINUS_ONE] or where
            calls = np.where(minus, MISSING if has_two else 2, calls)
            self._undecided += [len(self._rows)] * (not has_two)
        self._rows.append(pack(calls))

    def move_to(self, dosages: DosageRows, n_snps: int) -> None:
        """Among dosages, -1 is a missing call."""
        dosages.minus_ones += self._minus_ones
        for row in self.packed(DOSAGE).T if self._rows else ():
            dosages.add(as_dosages(unpack(row)[:n_snps]), "")
        self._rows.clear()

    def packed(self, coding: str | None) -> Array:
        """Bands x animals."""
        packed = np.stack(self._rows, axis=1)
        if (coding or self._guess()) != CODINGS[1]:
            packed[:, self._undecided] = _recoding(0, 1, MISSING)[packed[:, self._undecided]]
            return packed
        if self._first[2]:
            raise InputError(f'{self._first[2]} has a call of 2: check coding = "{coding}"')
        return _recoding(1, 2, 0)[packed]

    def _guess(self) -> str:
        if not self._minus_ones:
            return CODINGS[0]
        seen = f"{self._first[MINUS_ONE]} has a call of -1 ({self._minus_ones:,} in all)"
        if not self._first[2]:
            warn(
                f"{seen} and no call is 2, so they are read as -1/0/1. Give [genomic] coding = "
                f'"{CODINGS[1]}" to silence this, or "{CODINGS[0]}" if -1 is a missing call'
            )
            return CODINGS[1]
        if self._minus_ones > MOST_MISSING * self._calls:
            raise InputError(
                f"{seen}, and {self._first[2]} one of 2: code all animals alike. If so many calls "
                f'are missing, give [genomic] coding = "{CODINGS[0]}"'
            )
        return CODINGS[0]


def _recoding(*codes: int) -> Array:
    """For each byte, the one whose calls 0, 1 and 2 have become `codes`."""
    calls = unpack(np.arange(256)[:, None])
    return pack(np.array([*codes, MISSING])[calls])[:, 0]
