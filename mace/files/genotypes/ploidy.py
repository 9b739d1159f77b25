"""Whether a VCF's dosage is of one allele or two, where its call is a lone dot."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from mace.files.genotypes.dosages import HAIR
from mace.genotypes.packing import MISSING
from ordering.kernel import Array

_MAY_BE_HAPLOID = r"(?i)(chr)?([XYZW]|MT?)"


@dataclass
class _Chromosome:
    """Which animals have two alleles at any variant, and which where another animal has one."""

    paired: Array | None = None
    paired_beside_single: Array | None = None
    dots: list[tuple[Array, Array]] = field(default_factory=list)  # a row, and animals in it


class LoneDots:
    """A lone dot is a missing call of one allele, but some programs write it for two as well.

    The animal's other calls on the chromosome tell which it is. A bull has two alleles in the
    pseudoautosomal part of X, so the variants that count are those at which some animal has one.
    """

    def __init__(self) -> None:
        self._chromosomes: dict[str, _Chromosome] = defaultdict(_Chromosome)

    def note(self, chromosome: str, calls: Array, single: Array, row: Array) -> None:
        """`row` holds the variant's dosages or calls, and is changed in place at the end."""
        seen = self._chromosomes[chromosome]
        seen.paired = _either(seen.paired, ~single)
        if not single.any():
            return
        if (single & (calls != MISSING)).any():
            seen.paired_beside_single = _either(seen.paired_beside_single, ~single)
        if len(animals := np.flatnonzero(single & (calls == MISSING) & (row <= 1 + HAIR))):
            seen.dots.append((row, animals))

    def double_the_haploid(self) -> None:
        for name, seen in self._chromosomes.items():
            diploid = seen.paired_beside_single
            if diploid is None and re.fullmatch(_MAY_BE_HAPLOID, name):
                diploid = seen.paired
            if diploid is not None:
                for row, animals in seen.dots:
                    row[animals[~diploid[animals]]] *= 2


def _either(so_far: Array | None, now: Array) -> Array:
    return now if so_far is None else so_far | now
