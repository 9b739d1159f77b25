"""The signs that a table has two alleles a SNP, where it should have one count."""

import re

import numpy as np

from mace.errors import warn
from mace.files.genotypes.calls import COUNTS, CallFile
from mace.genotypes.packing import MISSING, unpack
from ordering.kernel import Array

ALLELES = r"(?i)[34ABCDGIT]|[0-4ABCDGIT][/|:_ -]?[0-4ABCDGIT]"  # a cell with one, or with two
PAIRS_ADVICE = "give one count a SNP, or give it as a .ped file of PLINK, with that ending"
_ANIMALS, _BANDS = 200, 512  # that are looked at
_FEWEST_CALLS = 40  # so many true counts are unlikely to lack a 0 by chance
_SURE = 3.7  # standard deviations, which chance passes about once in 5,000 times


def warn_of_pairs(file: CallFile) -> None:
    every = -(-len(file.ids) // _ANIMALS)
    calls = unpack(file.packed[:_BANDS, ::every].T)[:, : len(file.snps)]
    seen = {value for value in range(MISSING) if (calls == value).any()}
    sign = ""
    if {1, 2} <= seen and len(file.snps) % 2 == 0 and _are_ones_and_twos(calls):
        sign = "its calls are 1 and 2, and no 0 stands alone"
    elif seen in ({0, 1}, {1, 2}) and _are_named_in_twos(file.snps.head(4 * _BANDS).to_list()):
        sign = f"its columns are named in twos, as {file.snps[0]} and {file.snps[1]} are"
    elif seen in ({0, 1}, {1, 2}) and _go_in_twos(calls - min(seen) * (calls != MISSING)):
        sign = f"its calls are {min(seen)} and {max(seen)}, and its columns go together in twos"
    if sign:
        warn(
            f"{file.ids.name} seems to hold allele pairs, as {sign}. Yet each allele is read as a "
            f"SNP: {PAIRS_ADVICE}. If the calls are counts, give [genomic] coding = "
            f'"{COUNTS}" to silence this'
        )


def _are_ones_and_twos(calls: Array) -> bool:
    """Among such alleles, 0 0 is a missing call."""
    zero = calls == 0
    enough = np.isin(calls, (1, 2)).sum() >= _FEWEST_CALLS
    return bool(enough and np.array_equal(zero[:, ::2], zero[:, 1::2]))


def _are_named_in_twos(names: list[str]) -> bool:
    """As snp7 and snp7.1 are, or snp7_a and snp7_b."""
    if len(names) < 4 or len(names) % 2:
        return False
    firsts, seconds = names[::2], names[1::2]
    stems = [re.sub(r"(?i)([._-](allele|a)?[01]|[._-]?a)$", "", name) for name in firsts]
    endings = {
        (first.removeprefix(stem), second.removeprefix(stem))
        for stem, first, second in zip(stems, firsts, seconds, strict=True)
    }
    return len(endings) == 1


def _go_in_twos(calls: Array) -> bool:
    """For calls of 0 and 1, which inbred lines may have as well as alleles.

    A SNP is as like its left neighbour as its right one, on average. An allele is more like its
    partner: the two have the same frequency, or always come in one order, and are missing together.
    So this is a sign test between each column's two sides.
    """
    left, right = calls[:, :-1], calls[:, 1:]
    rises = ((left == 0) & (right == 1)).sum(axis=0)
    falls = ((left == 1) & (right == 0)).sum(axis=0)
    half_missing = ((left == MISSING) != (right == MISSING)).sum(axis=0)
    for unlike in (abs(rises - falls), np.minimum(rises, falls), half_missing):
        signs = np.sign(np.diff(unlike)[::2])
        if abs(signs.sum()) > _SURE * np.sqrt(np.count_nonzero(signs)):
            return True
    return False
