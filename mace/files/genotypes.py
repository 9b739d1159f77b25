"""Genotype files: a table, a string of digits an animal, and PLINK's .raw and .bed.

A file is packed as it is read, so its calls are never held at a byte each.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mace.errors import InputError
from mace.files.cells import MOST_TITLE_LINES, matches, trimmed
from mace.files.containers import frame_text, is_pandas
from mace.files.sources import Source, is_path
from mace.files.table import Table
from mace.files.text import stream_lines
from mace.national.genotypes import MISSING, pack
from ordering.kernel import Array

_RAW = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_SNPS_AT_ONCE = 1024
_NO_CALL = ("5", "9", "", ".", "NA", "NaN", "nan")
_CALLS = {f"{count}{decimals}": count for count in range(3) for decimals in ("", ".0", ",0")}
_CALLS |= dict.fromkeys(_NO_CALL, MISSING) | {"5.0": MISSING, "9.0": MISSING}
_WRONG = 255
_BY_BYTE = np.array([_CALLS.get(chr(byte), _WRONG) for byte in range(256)], dtype=np.uint8)


@dataclass(frozen=True)
class GenotypeFile:
    ids: Table  # with the one column animal
    snps: pl.Series
    packed: Array  # bands x animals


def read_genotypes(source: Source) -> GenotypeFile:
    if not is_path(source):
        name = "the genotypes frame"
        return _from_lines(
            name, enumerate(frame_text(_with_ids(source), name).split("\n"), -1), "row"
        )
    if Path(source).suffix.lower() == ".bed":
        return _from_bed(Path(source))
    return _from_lines(str(source), enumerate(stream_lines(Path(source)), 1), "line")


def _with_ids(frame: Any) -> Any:
    """In a pandas frame without a column of ids they are the index, unless that counts the rows."""
    if not is_pandas(frame) or matches([str(name) for name in frame.columns], "animal"):
        return frame
    if frame.index.name is None and np.array_equal(frame.index, np.arange(len(frame))):
        return frame
    return frame.rename_axis("animal").reset_index()


def _from_bed(path: Path) -> GenotypeFile:
    """Counts the first allele of the .bim file, as PLINK's .raw does."""
    try:
        from bed_reader import open_bed
    except ImportError:
        raise InputError(
            f"{path} needs the package bed-reader: install the extra plink, or export the "
            "genotypes with plink --recode A"
        ) from None
    try:
        with open_bed(path) as bed:
            ids, snps = pl.Series(bed.iid.tolist()), pl.Series("snp", bed.sid.tolist())
            blocks = (
                bed.read(np.s_[:, first : first + _SNPS_AT_ONCE], dtype="int8")
                for first in range(0, len(snps), _SNPS_AT_ONCE)
            )
            packed = np.vstack([pack(np.where(b < 0, MISSING, b)).T for b in blocks])
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {path} ({error}): it needs its own .bim and .fam files beside it, as "
            "PLINK writes them"
        ) from None
    lines = np.arange(len(ids)) + 1
    return GenotypeFile(
        Table(str(path.with_suffix(".fam")), ["animal"], [trimmed(ids)], lines), snps, packed
    )


def _from_lines(name: str, numbered: Iterable[tuple[int, str]], unit: str) -> GenotypeFile:
    """The loop over animals does a line's thousands of calls at once."""
    lines: Iterator[tuple[int, str]] = (
        each for each in numbered if re.search(r'[^\s,;"]', each[1])
    )
    top = list(islice(lines, MOST_TITLE_LINES))
    at = _header_line([line for _, line in top])
    if at + 1 == len(top):
        raise InputError(f"{name} has no genotypes: it needs a row for each animal")
    header, separator = _cells(top[at][1]) if at >= 0 else [], _separator(top[max(at, 0)][1])
    skipped = len(_RAW) if header[: len(_RAW)] == _RAW else 2 if header[:2] == _RAW[:2] else 1
    while header and not header[-1]:
        header.pop()
    snps = header[skipped:]
    first = _cells(top[at + 1][1], separator)
    digits = len(snps) <= 1 and len(first) > 1 and len(first[1]) > 1 and not any(first[2:])
    n_snps = len(first[1]) if digits else len(snps) or len(first) - 1
    if n_snps == 0:
        raise InputError(f"{name} has no SNPs: give each animal's id, and then its calls")

    ids, numbers, rows = [], [], []
    for number, line in chain(top[at + 1 :], lines):
        leading, calls = _parse(line, separator, skipped, n_snps, digits)
        if len(calls) != n_snps or calls.max() == _WRONG:
            problem = _problem(_cells(line, separator)[skipped:], calls, n_snps, digits)
            raise InputError(f"{name}, {unit} {number}: {problem}")
        ids.append(leading[skipped > 1])
        numbers.append(number)
        rows.append(pack(calls))
    names = snps if snps and not digits else [str(k + 1) for k in range(n_snps)]
    table = Table(name, ["animal"], [trimmed(pl.Series(ids))], np.array(numbers), unit)
    return GenotypeFile(table, pl.Series("snp", names), np.stack(rows, axis=1))


def _separator(line: str) -> str:
    return next((mark for mark in "\t;,|" if mark in line), " ")


def _cells(line: str, separator: str | None = None) -> list[str]:
    separator = separator or _separator(line)
    if '"' not in line:
        cells = line.split(None if separator == " " else separator)
    else:
        csv.field_size_limit(max(csv.field_size_limit(), len(line)))
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _header_line(lines: list[str]) -> int:
    """The first that begins with a name for the ids, or with nothing; -1 if calls come before."""
    for number, line in enumerate(lines):
        first, *others = _cells(line[:200])
        if (
            others
            and (first == _RAW[0] or matches([first], "animal"))
            and not (number and others[0] in _CALLS)
        ):
            return number
        if others and not first and (number == 0 or others[0] not in _CALLS):
            return number
        if (
            others
            and others[0].isdecimal()
            and all(c in _CALLS or c.isdecimal() for c in others[:-1])
        ):
            break
    return -1


def _parse(
    line: str, separator: str, skipped: int, n_snps: int, digits: bool
) -> tuple[list[str], Array]:
    if not digits and '"' not in line:  # the usual case: one character a call
        *leading, rest = line.split(None if separator == " " else separator, skipped)
        text = rest.replace("NA", "5").encode()
        if (
            len(leading) == skipped
            and len(text) == 2 * n_snps - 1
            and not text[1::2].strip(separator.encode())
        ):
            return [cell.strip() for cell in leading], _BY_BYTE[np.frombuffer(text[::2], np.uint8)]
    cells = _cells(line, separator)
    while len(cells) > skipped + (1 if digits else n_snps) and not cells[-1]:
        cells.pop()
    if digits:
        text = " ".join(cells[1:]).encode("ascii", "replace")
        return cells[:1], _BY_BYTE[np.frombuffer(text, np.uint8)]
    return cells[:skipped], np.array(
        [_CALLS.get(cell, _WRONG) for cell in cells[skipped:]], np.uint8
    )


def _problem(cells: list[str], calls: Array, n_snps: int, digits: bool) -> str:
    if wrong := np.flatnonzero(calls == _WRONG)[:1].tolist():
        call = (" ".join(cells) if digits else cells)[wrong[0]]
        return (
            f"SNP {wrong[0] + 1} has the call '{call[:20]}': after the id, give 0, 1 or 2, and 5 "
            "for a missing call. A header must name its first column animal"
        )
    return f"there are {len(calls):,} calls, and {n_snps:,} SNPs: give every animal the same SNPs"
