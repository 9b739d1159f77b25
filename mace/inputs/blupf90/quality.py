"""What BLUPF90's quality control removes from the genotypes, and the file without it."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from mace.files.blupf90.options import Options
from mace.files.genotypes.calls import CallFile
from mace.genotypes.packing import MISSING, pack, unpack
from ordering.kernel import Array

_CALLS_AT_ONCE = 2**22
_FEWEST_PAIRS = 100  # of a parent and its offspring, by which a SNP is judged
_DIGITS = np.frombuffer(b"0125", np.uint8)


class Cleaned(NamedTuple):
    file: CallFile
    frequency: Array | None  # only if animals were removed, as they count in BLUPF90's G


def _calls(file: CallFile, rows: Array) -> Iterator[Array]:
    """Animals x SNPs, for some of these rows at a time."""
    step = 1 + _CALLS_AT_ONCE // len(file.snps)
    for some in np.split(rows, range(step, len(rows), step)):
        yield unpack(file.packed.T[some])[:, : len(file.snps)]


def passing_snps(file: CallFile, options: Options) -> tuple[Array, Array]:
    """Whether each has calls enough and a minor allele, and its frequency, among all animals."""
    called, alleles = np.zeros(len(file.snps)), np.zeros(len(file.snps))
    for calls in _calls(file, np.arange(len(file.ids))):
        known = calls != MISSING
        called, alleles = called + known.sum(axis=0), alleles + (calls * known).sum(axis=0)
    minor = np.minimum(alleles, 2 * called - alleles) / np.maximum(2 * called, 1)
    snps = (minor > 0) & (minor >= options.numbers("minfreq", 0.05)[0])
    snps &= called / len(file.ids) >= options.numbers("callrate", 0.9)[0]
    return snps, alleles / np.maximum(2 * called, 1)


def passing_animals(file: CallFile, snps: Array, options: Options) -> Array:
    """Whether each has calls enough among the `snps` that have passed."""
    rows = np.arange(len(file.ids))
    called = np.concatenate(
        [((calls != MISSING) & snps).sum(axis=1) for calls in _calls(file, rows)]
    )
    least = options.numbers("callrateAnim", 0.9)[0]
    return np.asarray((called > 0) & (called / max(snps.sum(), 1) >= least))


def refuse_conflicts(file: CallFile, pairs: Array, options: Options) -> None:
    """`pairs` has the rows of offspring and of their parents. A conflict is no shared allele."""
    if options.numbers("verify_parentage", 3)[0] < 2 or not pairs.size:
        return
    tested, opposed, shares = np.zeros(len(file.snps)), np.zeros(len(file.snps)), []
    for offspring, parent in zip(*(_calls(file, rows) for rows in pairs), strict=True):
        both = (offspring != MISSING) & (parent != MISSING)
        conflict = both & ((offspring ^ parent) == 2)
        tested, opposed = tested + both.sum(axis=0), opposed + conflict.sum(axis=0)
        shares.append(conflict.sum(axis=1) / np.maximum(both.sum(axis=1), 1))
    wrong = 100 * np.concatenate(shares) > options.numbers("exclusion_threshold", 1)[0]
    advice = (
        "BLUPF90 would remove it, which is not supported: convert with the files that preGSf90 "
        "writes under OPTION saveCleanSNPs, or keep it with OPTION verify_parentage 0"
    )
    file.ids.refuse(
        np.isin(np.arange(len(file.ids)), pairs[0, wrong]),
        file.ids.text("animal"),
        f"has genotypes that conflict with a parent's. {advice}",
    )
    most = options.numbers("exclusion_threshold_snp", 10)[0] / 100 * tested
    for snp in file.snps.filter((tested >= _FEWEST_PAIRS) & (opposed > most)).head(1):
        raise options.lines["SNP_file"].error(
            f"SNP {snp} often conflicts between parents and offspring. {advice}"
        )


def cleaned(file: CallFile, animals: Array, snps: Array, frequency: Array) -> Cleaned:
    packed = [pack(calls[:, snps]) for calls in _calls(file, np.flatnonzero(animals))]
    kept = CallFile(file.ids.filter(animals), file.snps.filter(snps), np.vstack(packed).T)
    has_all = animals[file.called].all()
    return Cleaned(kept, None if has_all else frequency[snps])


def frequency_table(frequency: Array) -> pl.DataFrame:
    """The SNPs go by their numbers in the file that `write_genotypes` writes."""
    return pl.DataFrame({"snp": np.arange(1, len(frequency) + 1), "frequency": frequency})


def write_genotypes(file: CallFile, path: Path) -> None:
    """In BLUPF90's layout, with the ids padded to one width."""
    ids = file.ids.text("animal")
    ids, first = ids.str.pad_end(max(ids.str.len_chars())), 0
    with path.open("wb") as out:
        for calls in _calls(file, np.arange(len(ids))):
            digits = np.ascontiguousarray(_DIGITS[calls]).view(f"S{calls.shape[1]}").ravel()
            text = pl.Series(digits, dtype=pl.Binary).cast(pl.String)
            rows = pl.DataFrame({"row": ids.slice(first, len(calls)) + " " + text})
            rows.write_csv(out, include_header=False, quote_style="never")
            first += len(calls)
