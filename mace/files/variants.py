"""Genotype files with a row for each SNP: VCF, and PLINK's .traw."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from mace.errors import InputError, warn
from mace.files.calls import MINUS_ONE, WRONG, GenotypeFile, calls_of, id_table
from mace.national.genotypes import MISSING, pack
from ordering.kernel import Array

Lines = Iterator[tuple[int, str]]

_VCF = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_TRAW = ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT"]
_ALLELES = np.full(256, WRONG)
_ALLELES[list(b"01.")] = 0, 1, MISSING


def has_a_row_a_snp(first_line: str) -> bool:
    return first_line.startswith(("##fileformat=VCF", _VCF[0])) or first_line.split()[:6] == _TRAW


def read_variants(name: str, lines: Lines, unit: str) -> GenotypeFile:
    """A VCF counts the alternative allele, and a .traw the one that it says."""
    number, header = next(((n, line) for n, line in lines if not line.startswith("##")), (0, ""))
    separator = "\t" if "\t" in header else None
    names = header.rstrip().split(separator)
    leading, read = (_TRAW, _traw_row) if names[:6] == _TRAW else (_VCF, _vcf_row)
    if names[: len(leading)] != leading or len(names) == len(leading):
        raise InputError(f"{name} names no animals in its header: export it with its genotypes")
    animals = names[len(leading) :]
    snps, bands = _packed(name, lines, unit, separator, len(leading), read, len(animals))
    ids = id_table(name, animals, np.full(len(animals), number), unit)
    return GenotypeFile(ids, pl.Series("snp", snps), np.stack(bands), joined_ids=True)


def _packed(
    name: str,
    lines: Lines,
    unit: str,
    separator: str | None,
    n_leading: int,
    read: Callable[[list[str], str], tuple[str, Array | None]],
    n_animals: int,
) -> tuple[list[str], list[Array]]:
    snps, bands, waiting, skipped = [], [], [], []
    for number, line in lines:
        *leading, rest = line.rstrip().split(separator, n_leading)
        if len(leading) < n_leading:
            raise InputError(f"{name}, {unit} {number} has no calls: copy or export the file again")
        snp, calls = read(leading, rest if separator else "\t".join(rest.split()))
        if calls is None:
            skipped.append(number)
            continue
        if len(calls) != n_animals or calls.max() >= MINUS_ONE:
            raise InputError(
                f"{name}, {unit} {number}: SNP {snp} needs a call of two alleles, or a count of 0, "
                f"1 or 2, for each of the {n_animals:,} animals: export it again"
            )
        snps.append(snp)
        waiting.append(calls)
        if len(waiting) == 4:
            bands.append(pack(np.column_stack(waiting))[:, 0])
            waiting.clear()
    if waiting:
        bands.append(pack(np.column_stack(waiting))[:, 0])
    if skipped:
        warn(
            f"{name}, {unit} {skipped[0]}: variants with over two alleles or without the field GT "
            f"are left out ({len(skipped):,} in all)"
        )
    if not snps:
        raise InputError(f"{name} has no SNPs with calls: check that it is the right file")
    return snps, bands


def _traw_row(leading: list[str], rest: str) -> tuple[str, Array]:
    return leading[1], calls_of(rest.split("\t"))


def _vcf_row(leading: list[str], rest: str) -> tuple[str, Array | None]:
    chromosome, position, snp, _, alternative, *_, fields = leading
    snp = snp if snp != "." else f"{chromosome}:{position}"
    if "," in alternative or fields.split(":")[0] != "GT":
        return snp, None
    text = np.frombuffer(f"\t{rest}\t\0\0\0".encode(), np.uint8)
    tabs = np.flatnonzero(text == ord("\t"))[:-1]
    first, between, second, after = (text[tabs + k] for k in range(1, 5))
    ends, joins = list(b"\t:"), list(b"/|")
    # A single allele, as of a bull's X, counts twice, as it does in PLINK.
    single, pair = np.isin(between, ends), np.isin(between, joins) & np.isin(after, ends)
    alleles = _ALLELES[np.stack([first, np.where(single, first, second)])]
    calls = np.where(alleles.max(axis=0) > 1, alleles.max(axis=0), alleles.sum(axis=0))
    return snp, np.where(single | pair, calls, WRONG).astype(np.uint8)
