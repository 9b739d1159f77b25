"""Which names of a genotype table are the animals': its rows', or its columns'.

The ids that are known from the other files decide. Numbers can name both animals and SNPs, and
then the name of the first column must say.
"""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from mace.errors import InputError, listed, warn
from mace.files.genotypes.calls import GenotypeFile
from mace.files.genotypes.dosages import is_count
from mace.files.genotypes.layout import (
    Layout,
    counts_up,
    edge_names,
    header_cells,
    line_cells,
    line_separator,
    require_further,
)
from mace.files.tables.cells import matches, trimmed
from mace.files.tables.codes import whole_numbers
from mace.files.tables.table import Table

_SNP = r"(?i)#?(snps?|markers?|locus|loci|variant|probe.?set|rs)[ ._#-]?(name|id)?"
_ABOUT_SNPS = (
    r"(?i)#?(chr|chrom|chromosome|pos|position|bp|cm|map|lg|alleles?.?[12ab]?|ref|alt|"
    r"counted|strand|maf|freq|frequency|name|id|index|row.?names?|unnamed: 0|)"
)
_ALLELE_COLUMNS = ("A0", "A1", "A2")  # as PLINK calls them; animals may be called so too
_ABOUT_ANIMALS = r"(?i)(animal|sample|individual|ind|line|taxa|tag|genotype)s?[ ._-]?(name|id)?"
_EDGE = 12  # columns at each end, among which the SNPs' names are looked for
_SAY_WHICH = "name its first column animal if it has a row for each animal, or snp if for each SNP"


def find_snp_rows(
    name: str, top: list[str], further: Sequence[str] | None, known: pl.Series
) -> tuple[Layout, int] | None:
    """As `find_layout`, if the table has a row for each SNP."""
    if len(top) < 2:
        return None
    separator = line_separator(top[-1])
    width = len(line_cells(top[-1], separator))
    for at, line in enumerate(top[:-1] if width > 2 else ()):
        cells = line_cells(line, separator)
        if len(cells) < width - 1 or not 1 < sum(map(bool, cells)) <= width:
            continue  # a title
        if not _may_name_animals(cells, known):
            return None
        rows = [line_cells(each, separator) for each in top[at + 1 :]]
        layout = _layout(name, separator, header_cells(line, separator, rows), rows, further, known)
        return (layout, at + 1) if layout else None
    return None


def _may_name_animals(cells: list[str], known: pl.Series) -> bool:
    if 2 * len(set(cells)) <= len(cells):  # calls repeat, as names do not
        return False
    if re.fullmatch(_SNP, cells[0]):
        return cells[0] not in known
    return not all(map(is_count, cells[1:])) and bool(_among(cells, known))


def _layout(
    name: str,
    separator: str,
    header: list[str],
    rows: list[list[str]],
    further: Sequence[str] | None,
    known: pl.Series,
) -> Layout | None:
    ours = _among(header, known)
    labelled = _named_snp(header)
    id_column = (labelled or matches(edge_names(header), "animal") or [0])[0]
    row_names = [row[id_column] for row in rows if id_column < len(row)]
    if header[id_column] in ours and all(map(is_count, row_names)):
        row_names = []  # the SNPs have none, and the first column is an animal's
    columns = [
        k
        for k, cell in enumerate(header)
        if (k != id_column or not row_names)
        and cell not in (further or ())
        and (cell in ours or not re.fullmatch(_ABOUT_SNPS, cell))
        and not (cell in _ALLELE_COLUMNS and _holds_bases(rows, k))
    ]
    animals = [header[k] for k in columns]
    found = sum(animal in ours for animal in animals)
    mostly = 2 * found > min(len(animals), known.n_unique())
    if _among(row_names, known):
        if not (labelled and mostly):
            return None
    elif not labelled and (not mostly or _may_number_snps(animals, known)):
        return None
    elif not found:
        such = f", such as {known[0]}" if len(known) else ""
        raise InputError(
            f"{name} seems to have a row for each SNP, but none of its columns {listed(animals)} "
            f"is an animal of the other files{such}: write their ids alike, or give it a row for "
            "each animal"
        )
    require_further(name, header, further)
    return Layout(separator, animals, id_column, np.array(columns), len(header), has_snp_rows=True)


def _named_snp(header: list[str]) -> list[int]:
    ends = sorted({*range(len(header))[:_EDGE], *range(len(header))[-_EDGE:]})
    return [k for k in ends if re.fullmatch(_SNP, header[k])]


def _holds_bases(rows: list[list[str]], column: int) -> bool:
    return all(re.fullmatch("[ABCGT]+", row[column]) for row in rows if column < len(row))


def _may_number_snps(names: list[str], known: pl.Series) -> bool:
    """Numbered SNPs are found in a numbered pedigree too, but would hardly be all of it."""
    numbers = [name for name in names if name.isdecimal()]
    is_numbering = 2 * len(numbers) > len(names) and counts_up(numbers)
    return is_numbering and not len(_among(numbers, known)) == len(numbers) == known.n_unique()


def require_snp_rows(file: GenotypeFile, layout: Layout, header: str, known: pl.Series) -> None:
    """The layout came from the first rows. `file` has them all, in place of its animals."""
    if _named_snp(line_cells(header, layout.separator)):
        return
    if animals := _among(file.ids.columns[0].to_list(), known):
        raise InputError(
            f"{file.ids.name} has animals' ids in its header and in its rows, such as "
            f"{min(animals)}: {_SAY_WHICH}"
        )


def check_animal_rows(file: GenotypeFile, layout: Layout, header: str, known: pl.Series) -> None:
    """Of a table that was read with a row for each animal, unless its header says that it has."""
    if not header or layout.characters or not _among(layout.snps[:1], known):
        return
    if len(_among(layout.snps, known)) < len(layout.snps):
        return
    ids = file.ids.columns[0].to_list()
    in_rows = _among(ids, known)
    if in_rows and matches(edge_names(line_cells(header, layout.separator)), "animal"):
        return
    problem = f"every column of {file.ids.name} has an animal's id, such as {layout.snps[0]}"
    if not in_rows or not all(map(str.isdecimal, layout.snps)):
        raise InputError(
            f"{problem}, so it may have a row for each SNP: if so, name its first column snp. If "
            "not, name it animal, and write the ids in it as the other files do"
        )
    if counts_up(ids) or not counts_up(layout.snps) or len(in_rows) < len(ids):
        warn(f"{problem}, but the columns are read as numbered SNPs: {_SAY_WHICH}")


def doubt_headers(table: Table, first_cells: list[str], known: pl.Series) -> None:
    """A header passes for an animal if it holds small numbers, such as the SNPs' chromosomes.

    `first_cells` are the first line's, if that was read as an animal.
    """
    ids = table.columns[0].alias("animal")
    words = "|".join(f"(?:{each})" for each in (_SNP, _ABOUT_SNPS, _ABOUT_ANIMALS))
    has_digit = ids.str.contains(r"\d").to_numpy()
    doubtful = (ids.str.contains(f"^(?:{words})$") & (ids != "")).to_numpy() & ~has_digit
    if len(first_cells) > 2 and len(ids) > 2 and not has_digit[0] and has_digit[1:].all():
        doubtful[0] |= first_cells[1:] == sorted(first_cells[1:])
    doubtful[1:] &= len(known) > 0  # without other ids, only the first row is suspect
    if doubtful.any():
        ours = known.filter(known.is_in(ids.filter(doubtful).implode()))
        problem = (
            "counts as an animal, but its row looks like a header. If it is one, remove it, or "
            "make it the only header and name its column of ids animal"
        )
        table.doubt(doubtful & ~ids.is_in(ours.implode()).to_numpy(), ids, problem)


def _among(names: list[str], known: pl.Series) -> set[str]:
    """Those that are known, as they are written here."""
    cells = pl.Series(names, dtype=pl.String)
    ids = whole_numbers(trimmed(cells))
    ours = known.filter(known.is_in(ids.implode()))  # a long pedigree is not hashed
    return set(cells.filter(ids.is_in(ours.implode()))) if len(ours) else set()
