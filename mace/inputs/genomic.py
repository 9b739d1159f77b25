"""A model file's [genomic] section, joined to the pedigree."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mace.errors import InputError, listed, warn
from mace.files.genotypes.calls import GenotypeFile
from mace.files.genotypes.frequencies import read_frequencies
from mace.files.genotypes.reading import Reader
from mace.files.model import Genomic
from mace.files.pedigree import read_animals
from mace.files.tables.table import Table, read_table
from mace.genotypes.matrix import Genotypes
from mace.pedigrees.ids import positions
from mace.pedigrees.pedigree import Pedigree
from mace.relationships.additive import Additive
from mace.relationships.genomic import GenomicMatrix
from mace.relationships.single_step import Changed
from ordering.kernel import Array


@dataclass(frozen=True)
class Genotyped:
    section: Genomic
    animals: Array  # their places in the pedigree, ascending
    genotypes: Genotypes
    snps: pl.Series
    summary: dict[str, Any]  # for run.json

    def matrix(self, pedigree: Additive) -> GenomicMatrix:
        """G, on that pedigree with or without its groups. The summary notes its tuning."""
        nodes, section = pedigree.n_groups + self.animals, self.section
        g = GenomicMatrix(pedigree, nodes, self.genotypes, section.blend, section.tune)
        self.summary["tuning"] = g.tuning
        return g


class Calls(NamedTuple):
    """The genotyped animals, with their ids as the other files have them."""

    file: GenotypeFile
    called: Array  # for each of the file's rows
    table: Table
    ids: pl.Series


def read_calls(section: Genomic, known: pl.Series, read: Reader) -> Calls:
    assert section.genotypes is not None
    reference = None
    if section.cross_reference is not None:
        columns = {"animal": "1", "genotype_id": "2"}
        reference = read_table(section.cross_reference, "cross-reference", ["1", "2"], columns)
        known = reference.ids("genotype_id")
    file = read(section.genotypes, section.coding, section.further_columns, known)
    table, called = file.ids, file.called
    ids = _without_families(file, table.ids("animal", required=True), known)
    if reference is not None:
        ids = _translated(table, ids, reference)
    table.doubt(~called, ids, "has no calls, and counts as not genotyped")
    if not called.any():
        raise InputError(f"{table.name} has no calls at all: check that it is the right file")
    table, ids = table.filter(called), ids.filter(called)
    table.refuse(~ids.is_first_distinct(), ids, "is genotyped twice: keep one row")
    return Calls(file, called, table, ids)


def require_genotyped(data: Table, recorded: pl.Series, calls: Calls) -> None:
    """Without a pedigree, only its genotype relates an animal to any other."""
    lacking = positions(recorded, calls.ids) < 0
    if lacking.all():
        raise InputError(
            f"no animal of {data.name}, such as {recorded[0]}, is in {calls.table.name}, which has "
            f"{listed(calls.ids.head(3))}: write their ids alike"
        )
    problem = (
        f"is not in {calls.table.name}, so without a pedigree it is related to no other animal. "
        "If it is genotyped, write its ids alike"
    )
    data.doubt(lacking, recorded, problem)


def genotyped(section: Genomic, calls: Calls, pedigree: Pedigree) -> Genotyped:
    file, called, table, ids = calls
    animals = positions(ids, pedigree.ids)
    table.refuse(
        animals < 0,
        ids,
        "is genotyped but not in the pedigree: correct its id, or add it to the pedigree, with 0 "
        "for unknown parents",
    )
    order = np.argsort(animals)
    genotypes = file.genotypes(np.flatnonzero(called)[order])
    if not genotypes.used.any():
        raise InputError(f"no SNP of {table.name} varies: G needs animals whose genotypes differ")
    if section.frequencies is not None:
        genotypes.centre_on(read_frequencies(section.frequencies, file.snps, genotypes))
    dropped = int((~genotypes.used).sum())
    summary = {
        "genotyped": len(animals),
        "animals_without_calls": int((~called).sum()),
        "snps_used": genotypes.n_snps - dropped,
        "snps_without_calls": genotypes.without_calls,
        "snps_without_variation": dropped - genotypes.without_calls,
        "missing_calls": genotypes.missing_calls,
        "blend": section.blend,
    }
    if dropped:
        warn(
            f"{dropped:,} of the {genotypes.n_snps:,} SNPs are dropped: "
            f"{genotypes.without_calls:,} have no calls, and the others no variation"
        )
    return Genotyped(section, animals[order], genotypes, file.snps, summary)


def _without_families(file: GenotypeFile, ids: pl.Series, known: pl.Series) -> pl.Series:
    """PLINK writes an id as FAMILY_ID. Either may hold a _, so the known ids tell where to cut."""
    among = known.drop_nulls().implode()
    if not file.joined_ids or ids.is_in(among).any():
        return ids
    cuts = range(1, 1 + max(ids.str.count_matches("_")))
    tails = [ids.str.extract(f"^(?:[^_]*_){{{k}}}(.+)$") for k in cuts]
    found = [tail.set(~tail.is_in(among).fill_null(False), None) for tail in tails]
    file.ids.refuse(
        sum(tail.is_not_null().to_numpy().astype(int) for tail in found) > 1,
        ids,
        "may be cut into a family and an id in several ways: export the ids alone",
    )
    return pl.select(pl.coalesce(*found, ids).alias("animal")).to_series()


def _translated(table: Table, ids: pl.Series, reference: Table) -> pl.Series:
    known = reference.ids("genotype_id", required=True)
    reference.refuse(~known.is_first_distinct(), known, "is repeated: keep one row")
    rows = positions(ids, known)
    table.refuse(rows < 0, ids, f"is not in the second column of {reference.name}: add it there")
    return reference.ids("animal", required=True).gather(rows)


def changed(section: Genomic, pedigree: Pedigree, additive: Additive) -> Changed:
    nodes = additive.n_groups + read_animals(section.animals, pedigree)
    try:
        delta = np.array(section.delta, dtype=float)
    except (TypeError, ValueError):
        delta = np.empty(0)
    if delta.shape != (len(nodes), len(nodes)) or not np.allclose(delta, delta.T):
        raise InputError(
            f"[genomic] delta must be a symmetric matrix of numbers, with a row for each of its "
            f"{len(nodes):,} animals"
        )
    return Changed(additive, nodes, delta)
