"""OPTION SNP_file and its companions, as a [genomic] section with BLUPF90's H."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from factor.relationship.parents import with_ancestors
from mace.errors import InputError
from mace.files.blupf90.options import Options
from mace.files.genotypes.bed import BedFile
from mace.files.genotypes.calls import CallFile, GenotypeFile
from mace.files.genotypes.reading import read_genotypes
from mace.files.tables.table import read_table
from mace.inputs.blupf90.pedigree import CheckedPedigree
from mace.inputs.blupf90.quality import (
    Cleaned,
    cleaned,
    passing_animals,
    passing_snps,
    refuse_conflicts,
)
from mace.inputs.blupf90.records import integers
from mace.pedigrees.ids import positions
from mace.pedigrees.lineage import Lineage
from mace.pedigrees.pedigree import Pedigree
from mace.relationships.additive import Additive
from mace.relationships.genomic import GenomicMatrix
from ordering.kernel import Array


def genomic_section(
    options: Options, checked: CheckedPedigree, notes: list[str]
) -> tuple[dict[str, Any], Cleaned | None]:
    """With the genotypes that pass the quality control, if some do not."""
    line, pedigree = options.lines["SNP_file"], checked.pedigree
    options.require("SNP_file", len(names := line.words[2:]) in (1, 2), "one or two files")
    paths = [line.file(name) for name in (*names, f"{names[0]}_XrefID")[:2]]
    if len(pedigree.group_names) and "exact_upg" not in options:
        raise line.error(
            "groups in the inverse of A alone, as BLUPF90 has them beside genotypes, are not "
            "supported: add OPTION exact_upg, which puts them in the whole inverse of H"
        )
    alpha, blend = options.numbers("AlphaBeta", 0.95, 0.05)
    is_mixture = abs(alpha + blend - 1) < 1e-9 and 0 <= blend < 1
    options.require("AlphaBeta", is_mixture, "two shares that sum to 1, the first above 0")
    options.require("tunedG", (tuning := options.numbers("tunedG", 2)[0]) in (0, 2), "0 or 2")

    file, clean = read_genotypes(paths[0]), None
    animals = _animals(file, paths[1], pedigree)
    if "no_quality_control" not in options:
        file = file.whole() if isinstance(file, BedFile) else file
        if not isinstance(file, CallFile):
            raise line.error(
                "the quality control of fractional genotypes is not supported: clean the file "
                "first, and add OPTION no_quality_control"
            )
        snps, frequency = passing_snps(file, options)
        kept = passing_animals(file, snps, options)
        if not kept.any():
            raise line.error(
                "no genotype passes the quality control: check the file, or add OPTION "
                "no_quality_control"
            )
        if not kept.all() or not snps.all():
            clean = cleaned(file, kept, snps, frequency)
            file, animals = clean.file, animals[kept]
            notes.append(
                f"Quality control removed {(~snps).sum():,} of the {len(snps):,} SNPs and "
                f"{(~kept).sum():,} of the {len(kept):,} genotyped animals, so the model reads a "
                "copy of the genotypes without them."
            )
            notes += _notes_on_removed_animals(clean, tuned=bool(tuning)) * (not kept.all())
        refuse_conflicts(file, _pairs(pedigree, animals), options)

    lineage = pedigree.lineage(inbreeding=True)
    if not checked.keys["inbreeding"] and _has_inbred_parents(pedigree, lineage, animals):
        raise line.error(
            "BLUPF90 would count inbreeding in A22 and ignore it in the inverse of A, which is not "
            "supported: run renumf90 with INBREEDING pedigree, to count it in both"
        )
    slope = _tuning_slope(file, clean, lineage, animals, options) if tuning else None
    if slope and blend and "no_tunedG_first" not in options:
        # a' + b'((1 - w) G + w A22) must equal (1 - blend)(a + bG) + blend A22. Both have the mean
        # diagonal and off-diagonal of A22, so it is enough that they mix G and A22 in one ratio.
        stated, blend = blend, blend / (blend + (1 - blend) * slope)
        notes.append(
            f"BLUPF90 tunes G and then blends it with {stated:g} of A22. With these genotypes that "
            f"equals a blend of {blend:.4g} before tuning. For the order of its older versions, "
            "add OPTION no_tunedG_first."
        )
    section = {"genotypes": paths[0], "cross_reference": paths[1], "blend": blend}
    return section | {"tune": bool(tuning)}, clean


def _notes_on_removed_animals(clean: Cleaned, *, tuned: bool) -> list[str]:
    of_frequencies = (
        "As in BLUPF90, the allele frequencies for G are those of all animals, with the removed "
        "ones, so the model reads them from a file."
    )
    of_tuning = (
        "In its tutorial, BLUPF90 counts a removed animal in the means by which it tunes G, and we "
        "do not. The solutions differ by more, the larger the share of such animals. To avoid "
        "that, give both programs the files that preGSf90 writes under OPTION saveCleanSNPs."
    )
    return [of_frequencies] * (clean.frequency is not None) + [of_tuning] * tuned


def _animals(file: GenotypeFile, path: Path, pedigree: Pedigree) -> Array:
    """BLUPF90 pairs the two files' rows in their order, and we by their ids."""
    reference, ids = read_table(path, "cross-reference", ["1", "2"]), file.ids.ids("animal")
    theirs = reference.ids("2", required=True)
    problem = "differs from the id in that row of the other file: list the same animals in order"
    for table, own, other in ((file.ids, ids, theirs), (reference, theirs, ids)):
        other = other.extend_constant(None, len(own)).head(len(own))
        table.refuse(own.ne_missing(other), own, f"{problem} in {file.ids.name} and {path}")
    numbers = pl.Series("1", integers(reference, 1)).cast(pl.String)
    animals = positions(numbers, pedigree.ids)
    reference.refuse(animals < 0, numbers, "has no row in the pedigree: give it one")
    for cells in (numbers, theirs):
        reference.refuse(~cells.is_first_distinct(), cells, "is genotyped twice: keep one row")
    return animals


def _pairs(pedigree: Pedigree, animals: Array) -> Array:
    """Rows of the genotypes: an offspring's above its parent's."""
    row = np.full(len(pedigree.ids) + 1, -1)  # the last entry serves the unknown parent
    row[animals] = np.arange(len(animals))
    pairs = np.stack([np.tile(row[animals], 2), row[pedigree.parents[:, animals]].ravel()])
    return pairs[:, pairs[1] >= 0]


def _has_inbred_parents(pedigree: Pedigree, lineage: Lineage, animals: Array) -> bool:
    """Among these animals and their ancestors. Only then does inbreeding change their A."""
    nodes = lineage.n_groups + with_ancestors(pedigree.parents[0], pedigree.parents[1], animals)
    without = pedigree.lineage(inbreeding=False)
    return not np.allclose(lineage.variance[nodes], without.variance[nodes])


def _tuning_slope(
    file: GenotypeFile, clean: Cleaned | None, lineage: Lineage, animals: Array, options: Options
) -> float:
    """The b of a + bG, where G is not blended."""
    rows = np.flatnonzero(file.called)
    rows = rows[np.argsort(animals[rows])]
    genotypes = file.genotypes(rows)
    options.require("SNP_file", genotypes.used.any(), "animals whose genotypes differ")
    if clean and clean.frequency is not None:
        genotypes.centre_on(clean.frequency)
    nodes = lineage.n_groups + animals[rows]
    try:
        return float(GenomicMatrix(Additive(lineage), nodes, genotypes, 0.0, True).tuning[1])
    except InputError:
        raise options.lines["SNP_file"].error(
            "the animals that fail the quality control shift the allele frequencies so far that G "
            "cannot be tuned: remove them from the file, or add OPTION tunedG 0"
        ) from None
