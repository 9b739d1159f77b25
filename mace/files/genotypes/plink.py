"""PLINK's families, and its genotypes in .ped files."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from mace.errors import InputError, warn
from mace.files.genotypes.alleles import AlleleGrid, pair_codes
from mace.files.genotypes.calls import CallFile
from mace.files.sources import as_path
from mace.files.tables.cells import split, trimmed
from mace.files.tables.codes import numbers_to
from mace.files.tables.table import Table
from mace.files.tables.text import Lines, TextStream, read_lines

FAM = ["FID", "animal", "sire", "dam", "sex", "phenotype"]
_PED = r"(?i)\.ped(\.b?gz)?$"
_ANIMAL = r"\s*(\S+\s+){4}"  # its family, its id and its parents


def refuse_shared_ids(table: Table) -> None:
    """To PLINK, one id in two families is two animals. Our ids have no family."""
    columns = [k for k, name in enumerate(table.header) if name.lstrip("#") == FAM[0]]
    if not columns or table.located("animal") == columns:
        return
    family, animal = table.columns[columns[0]], table.text("animal")
    table.refuse(
        pl.DataFrame({"family": family, "animal": animal}).to_struct().is_first_distinct()
        & ~animal.is_first_distinct(),
        animal,
        "is in two families, which makes it two animals to PLINK: give each an id of its own, "
        "such as FAMILY_ID, here and in your other files",
    )
    for name in (name for name in ("sire", "dam") if table.has(name) and (family != animal).any()):
        links = pl.DataFrame({"family": family, "parent": table.ids(name)}).drop_nulls()
        rowless = links.filter(~pl.col("parent").is_in(animal.implode())).unique(
            maintain_order=True
        )
        if len(shared := rowless.filter(pl.col("parent").is_duplicated())):
            warn(
                f"{table.name}: the {name} '{shared['parent'][0]}' has no row, and is named in "
                "several families. It counts as one animal: if there are several, give each its id"
            )


def is_ped(first_line: str, name: str) -> bool:
    """Alleles that are numbers could be counts, so they need the file's name to say so."""
    if re.search(_PED, name):
        return bool(re.match(rf"{_ANIMAL}\S+\s+(?i:[-+.\de]+|NA)\s+\S", first_line))
    alleles = r"(\s+0)*(\s+[ABCGT])(\s+[ABCDGIT0])+\s*$"
    return bool(re.match(rf"{_ANIMAL}(-9|[012])\s+[-.\d]+{alleles}", first_line))


def read_ped(text: TextStream, lines: Lines) -> CallFile:
    """A row has the cells of a .fam file, and then two alleles a SNP."""
    grid, width = AlleleGrid(text.name), 0
    families: list[str] = []
    animals: list[str] = []
    numbers: list[int] = []
    for number, line in (each for each in lines if not each[1].startswith("#")):
        *leading, alleles = line.rstrip().split(None, len(FAM))
        codes = pair_codes(alleles, None, text.where(number)) if len(leading) == len(FAM) else ()
        width = width or len(codes)
        if len(codes) != width or not width:
            raise InputError(
                f"{text.where(number)} has {len(codes):,} pairs of alleles after its first six "
                f"cells, and the first row {width:,}: give every animal the same SNPs"
            )
        grid.reserve(len(animals) + 1, width)[len(animals)] = codes
        families.append(leading[0])
        animals.append(leading[1])
        numbers.append(number)
    if not animals:
        raise InputError(f"{text.name} has no genotypes: it needs a row for each animal")
    columns = [trimmed(pl.Series(cells)) for cells in (families, animals)]
    ids = Table(text.name, FAM[:2], columns, np.array(numbers), text.unit)
    refuse_shared_ids(ids)
    return grid.counted(ids, _mapped_snps(text.name, width))


def _mapped_snps(ped: str, count: int) -> pl.Series:
    """By the .map file, or else by their numbers."""
    stem = re.sub(_PED, "", ped)
    for path in (as_path(stem + end) for end in (".map", ".MAP", ".map.gz")):
        if path.is_file():
            snps = read_names(path, 3).columns[1]
            if len(snps) != count:
                raise InputError(
                    f"{path} names {len(snps):,} SNPs, and {ped} has {count:,} pairs of alleles in "
                    "a row: export both files again, or remove the .map file"
                )
            return snps
    return numbers_to(count)


def read_names(path: Path, least_cells: int) -> Table:
    """The first two columns. PLINK takes spaces and tabs alike."""
    lines = read_lines(path)
    rows = split(lines["text"], " ")
    for line in lines["line"].filter(rows.list.len() < least_cells).head(1):
        raise InputError(f"{path}, line {line} has too few cells")
    columns = [trimmed(rows.list.get(k)) for k in (0, 1)]
    return Table(str(path), FAM[:2], columns, lines["line"].to_numpy())
