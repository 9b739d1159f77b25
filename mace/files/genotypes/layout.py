"""Which cells of a genotype table's line are the id, the calls and further columns."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mace.errors import InputError, listed, nearest, warn
from mace.files.genotypes.calls import MINUS_ONE, SIGNED, WRONG, call, calls_of
from mace.files.genotypes.dosages import HAIR, as_dosages, dosages_of, is_count
from mace.files.genotypes.pairs import ALLELES, PAIRS_ADVICE
from mace.files.tables.cells import DESCRIPTIVE, matches
from ordering.kernel import Array

_EDGE = 30  # columns at each end that are looked at for what they hold
_MOST_CODES = 6  # different whole numbers in a row: its id, and 0, 1, 2, 5 and 9
# The calls of one character: between separators, and in a string of digits.
_AS_CELL = np.array([call(chr(byte)) for byte in range(256)], dtype=np.uint8)
_AS_DIGIT = _AS_CELL.copy()
_AS_CELL[1] = MINUS_ONE  # as `parse` shortens it
_AS_DIGIT[list(b"-_/?")] = WRONG  # a - may begin -1 or -9


@dataclass(frozen=True)
class Layout:
    separator: str
    snps: list[str]
    id_column: int
    columns: Array  # of the SNPs, ascending; or the one column that has a string of all
    width: int
    characters: int = 0  # a SNP, in such a string
    has_families: bool = False
    has_snp_rows: bool = False  # `snps` and `columns` are then the animals', and the id a SNP's

    def parse(self, line: str) -> tuple[list[str], Array]:
        """The line's cells, at least as far as its id; and its calls."""
        first, separator = int(self.columns[0]), self.separator
        if not self.characters and self.id_column < first and '"' not in line:
            # The usual case: one character a call.
            *leading, rest = line.split(None if separator == " " else separator, first)
            text = rest.replace("NA", "5").replace("-9", "5").replace("-1", "\1").encode()
            if (
                len(leading) == first
                and len(text) == 2 * (self.width - first) - 1
                and not text[1::2].strip(separator.encode())
            ):
                calls = np.frombuffer(text[::2].translate(_AS_CELL.data), np.uint8)
                every = len(calls) == len(self.columns)
                return leading, calls if every else calls[self.columns - first]
        cells = self._cells(line)
        if self.characters and len(cells) >= self.width:
            text = self._string(cells).encode("ascii", "replace")
            return cells, np.frombuffer(text.translate(_AS_DIGIT.data), np.uint8)
        if len(cells) != self.width:
            return cells, np.empty(0, np.uint8)
        return cells, calls_of(cells)[self.columns]

    def parse_dosages(self, line: str, *, signed: bool = False) -> tuple[list[str], Array]:
        """As `parse`, with infinity for what is no dosage."""
        if self.characters == 1:
            cells, calls = self.parse(line)
            return cells, as_dosages(calls)
        cells = _split(line, self.separator)
        leading = [cell.strip() for cell in cells[: self.id_column + 1]]
        if len(cells) < self.width:
            return leading, np.empty(0)
        if self.characters:
            pieces = self._pieces(self._cells(line))
            dosages = dosages_of(pieces)
            dosages[(pieces.str.len_chars() < self.characters).to_numpy()] = np.inf
            return leading, dosages
        if "".join(cells[self.width :]).strip():
            return leading, np.empty(0)
        of_snps = pl.Series(cells, dtype=pl.String).gather(self.columns)
        return leading, dosages_of(of_snps, signed=signed)

    def problem(self, line: str, dosages: Array, coding: str | None) -> str:
        cells = self._cells(line)
        for snp in np.flatnonzero(np.isinf(dosages))[:1].tolist():
            wrong = self._pieces(cells)[snp] if self.characters else cells[self.columns[snp]]
            whose = f"animal {self.snps[snp]}" if self.has_snp_rows else f"SNP {snp + 1}"
            return f"{whose} has the call '{wrong[:20]}': {self._advice(wrong, coding)}"
        in_cells = max(0, len(cells) - self.width + len(self.snps))
        count = len(dosages) if self.characters else in_cells
        advice = "give every animal the same SNPs"
        across = "animals" if self.has_snp_rows else "SNPs"
        return f"there are {count:,} calls, and {len(self.snps):,} {across}: {advice}"

    def _advice(self, wrong: str, coding: str | None) -> str:
        if coding == SIGNED:
            advice = f'coding = "{SIGNED}" takes -1, 0 or 1, or a fraction between them'
        else:
            advice = "give 0, 1 or 2, or a dosage between them that is neither centred nor scaled"
        advice += ", and 5 for a missing call. "
        if re.fullmatch(ALLELES, wrong):
            advice += f"If the file holds allele pairs, {PAIRS_ADVICE}. "
        if self.has_snp_rows:
            return advice + "For a column that is no animal, give [genomic] further_columns"
        return advice + (
            "A header must name the column of ids animal. For a column that is no SNP, give "
            "[genomic] further_columns"
        )

    def _cells(self, line: str) -> list[str]:
        cells = line_cells(line, self.separator)
        while len(cells) > self.width and not cells[-1]:
            cells.pop()
        return cells

    def _string(self, cells: list[str]) -> str:
        return " ".join([cells[self.columns[0]], *cells[self.width :]])

    def _pieces(self, cells: list[str]) -> pl.Series:
        """The string, cut into its SNPs."""
        pieces = re.findall(f".{{1,{self.characters}}}", self._string(cells))
        return pl.Series(pieces, dtype=pl.String)


def find_layout(name: str, top: list[str], further: Sequence[str] | None) -> tuple[Layout, int]:
    """From a file's first lines; with the place among them of its first animal."""
    at = _header_line(top)
    body = [line for line in top[at + 1 :] if not line.lstrip().startswith("#")] or top[at + 1 :]
    if not body:
        raise InputError(f"{name} has no genotypes: it needs a row for each animal")
    separator = line_separator(body[0])
    rows = [line_cells(line, separator) for line in body]
    header, first = header_cells(top[at], separator, rows) if at >= 0 else [], rows[0]
    width = len(header) or 1 + max(k for k, cell in enumerate(first) if cell or not k)
    if not header and width > 2:
        width = len(first)
    id_column = _id_column(name, header)
    columns = (
        _snp_columns(name, header, rows, id_column, further) if header else list(range(1, width))
    )
    if not columns or len(first) <= columns[0]:
        raise InputError(f"{name} has no SNPs: give each animal's id, and then its calls")
    if header and not header[id_column]:
        _require_sure_ids(name, header, rows, {*range(1, width)} - {*columns}, further)
    only = first[columns[0]]
    characters, count = 0, len(columns)
    if len(columns) == 1 and len(only) > 1 and not is_count(only):
        characters = max(_characters(row[columns[0]]) for row in rows if len(row) > columns[0])
        count = -(-len(only) // characters)
    snps = [header[k] for k in columns] if header and not characters else None
    snps = snps or [str(k + 1) for k in range(count)]
    has_families = id_column > 0 and header[0].lstrip("#") == "FID"
    return Layout(
        separator, snps, id_column, np.array(columns), width, characters, has_families
    ), at + 1


def header_cells(line: str, separator: str, rows: list[list[str]]) -> list[str]:
    """With an empty one above R's row names, for which `write.table` leaves none."""
    header = line_cells(line, separator)
    while header and not header[-1]:
        header.pop()
    has_row_names = len(rows[0]) == len(header) + 1 and any(
        row[-1] for row in rows if len(row) == len(rows[0])
    )
    return ["", *header] if header and has_row_names else header


def counts_up(names: list[str]) -> bool:
    """Whether they only number their places, from 0 or from 1."""
    start = int(names[:1] == ["1"])
    return all(name == str(k) for k, name in enumerate(names, start))


def _characters(string: str) -> int:
    """That a SNP takes. BLUPF90's dosages take four, as in 0.501.252.00."""
    width = string.find(".", 2) - 1
    fixed = width > 2 and re.fullmatch(rf"(?:\d\.\d{{{width - 2}}})+", string)
    return width if fixed else 1


def _id_column(name: str, header: list[str]) -> int:
    """By its name; or else the first, as R's row names and a frame's index have none."""
    found = matches(edge_names(header), "animal")
    if len(found) > 1:
        names = listed(header[k] for k in found)
        raise InputError(f"{name} has the columns {names} for the ids: keep one")
    return found[0] if found else 0


def _require_sure_ids(
    name: str,
    header: list[str],
    rows: list[list[str]],
    others: set[int],
    further: Sequence[str] | None,
) -> None:
    """Row names that are numbers may only count the rows, with the ids in a column beside them."""
    if all(row[0].isdecimal() for row in rows):
        for k in sorted(others):
            cells = {row[k] for row in rows if k < len(row)}
            if len(cells) == len(rows) > 2 and header[k] not in (further or ()):
                raise InputError(
                    f"{name} may have its ids in the row names or in the column {header[k]}: name "
                    "the right one animal, or list that column as further_columns in [genomic]"
                )


def _named_unlike(names: list[str]) -> list[str]:
    """Those at either end, before and after many whose names begin alike or all hold a digit."""
    stems = [re.split(r"[^A-Za-z]", name, maxsplit=1)[0] for name in names]
    usual = Counter(stems).most_common(1)[0][0]
    for alike in ([stem == usual for stem in stems], [bool(re.search(r"\d", n)) for n in names]):
        first, count = alike.index(True) if any(alike) else 0, sum(alike)
        if all(alike[first : first + count]) and 0 < len(names) - count <= min(_EDGE, count / 2):
            return names[:first] + names[first + count :]
    return []


def edge_names(header: list[str]) -> list[str]:
    """Without the names that hold a digit, as the SNPs' do. They are slow to compare."""
    return ["0" if cell[-1:].isdigit() else cell for cell in header]


def require_further(name: str, header: list[str], further: Sequence[str] | None) -> None:
    for each in set(further or ()) - set(header):
        raise InputError(
            f"{name} has no column '{each}'{nearest(each, header)}: check further_columns"
        )


def _snp_columns(
    name: str,
    header: list[str],
    rows: list[list[str]],
    id_column: int,
    further: Sequence[str] | None,
) -> list[int]:
    require_further(name, header, further)
    edges = edge_names(header)
    named = {id_column, *(k for each in ("animal", "sire", "dam") for k in matches(edges, each))}
    columns = [
        k
        for k, cell in enumerate(header)
        if k not in named and cell not in (further or ()) and not DESCRIPTIVE.fullmatch(cell)
    ]
    if header[1:2] == ["IID"]:  # PLINK's --recode AD follows each count by a mark of heterozygotes
        columns = [k for k in columns if not header[k].endswith("_HET")]
    if further is not None or len(columns) < 2:
        return columns

    # Beside counts above 1, a column of negative fractions is a covariate.
    sample = [row[k] for row in rows for k in columns[: 2 * _EDGE] if k < len(row)]
    values = dosages_of(pl.Series(sample, dtype=pl.String))
    signed = not (np.isfinite(values) & (values > 1 + HAIR)).any()

    def holds_calls(k: int) -> bool:
        cells = [row[k] for row in rows if k < len(row)]
        return 2 * sum(not is_count(cell, signed=signed) for cell in cells) <= len(rows)

    advice = "List the columns that are no SNPs as further_columns in [genomic], to settle this"
    start = next((i for i, k in enumerate(columns[:_EDGE]) if holds_calls(k)), None)
    end = next((i for i, k in enumerate(columns[: -_EDGE - 1 : -1]) if holds_calls(k)), None)
    if start is not None and end is not None and 2 * (start + end) <= len(columns) and start + end:
        dropped = [header[k] for k in columns[:start] + columns[len(columns) - end :]]
        columns = columns[start : len(columns) - end]
        warn(f"{name}: the columns {listed(dropped)} hold no calls, and are left out. {advice}")
    if words := _named_unlike([header[k] for k in columns]):
        warn(
            f"{name}: the columns {listed(words)} count as SNPs, though named unlike them. {advice}"
        )
    return columns


def line_separator(line: str) -> str:
    """The commonest, as a name may hold another. Semicolons and tabs go with decimal commas."""
    counts = {mark: line.count(mark) for mark in "\t;,|"}
    mark = max(counts, key=lambda each: counts[each] + 2 * (each in "\t;" and counts[each] > 0))
    blanks = len(line.split()) - 1
    decimal = mark == "," and blanks >= counts[","] and not re.search(r",\s|\s,", line)
    return (
        mark
        if counts[mark] and 3 * counts[mark] >= blanks and not (decimal and blanks > 1)
        else " "
    )


def line_cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in _split(line, separator)]


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    csv.field_size_limit(max(csv.field_size_limit(), len(line)))
    return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))


def _header_line(lines: list[str]) -> int:
    """The first that names a column of ids, or has no cell for them; -1 if calls come before."""
    separator = line_separator(lines[-1]) if lines else " "
    for number, line in enumerate(lines):
        first, *others = cells = line_cells(line, separator) or [""]
        following = line_cells(lines[number + 1], separator) if number + 1 < len(lines) else []
        if _is_above_row_names(line, cells, following):
            return number
        if not others:
            continue
        calls_follow = is_count(others[0])
        is_as_wide = len([*filter(None, cells)]) <= len(following) or not following
        if (first == "FID" or matches([first], "animal")) and not (number and calls_follow):
            return number
        if not first and (number == 0 or not calls_follow):
            return number
        counts = (is_count(c) or c.isdecimal() or _characters(c) > 1 for c in others[:_EDGE])
        if all(counts) and any(others):
            break
        is_short = len(following) == len(cells) + 1 > 3 and is_count(following[-1])
        is_short &= all(call(cell) == WRONG for cell in cells)
        if is_as_wide and (
            is_short or (matches(edge_names(cells), "animal") and len(following) <= len(cells))
        ):
            return number
    return -1


def _is_above_row_names(line: str, cells: list[str], following: list[str]) -> bool:
    """Whether it is R's header by its numbers or its quotes, and no row that lacks a call."""
    if len(following) != len(cells) + 1 or len(set(cells)) < len(cells):
        return False
    if all(cell.isdecimal() for cell in cells):
        return len(cells) > _MOST_CODES or (len(cells) > 2 and counts_up(cells))
    return line.count('"') == 2 * len(cells) and not any(map(is_count, cells[:_EDGE]))
