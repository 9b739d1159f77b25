"""Dominance relationships by a pedigree, through its full-sib families.

An animal's dominance effect is that of its family plus a deviation of its own (Hoeschele and
VanRaden 1991). The families with the parents s, d and s', d' have the relationship

    (a_ss' a_dd' + a_sd' a_ds') / 4,

and the deviation has the variance that brings the animal's own to 1. An animal with an unknown
parent has no family. The unknowns are those of the families, and then the animals' deviations.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from factor.memory import require_memory
from factor.relationship import extract
from mace.mixed.coupling import Coupling
from mace.mixed.equations import selection
from mace.pedigrees.lineage import Lineage
from mace.pedigrees.products import relate
from mace.relationships.base import (
    Deviations,
    Identity,
    LevelError,
    Relationship,
    Variances,
    random_signs,
    unrelated,
)
from mace.relationships.given import from_matrix
from ordering.kernel import Array

_FAMILIES_AT_ONCE = 16
_MOST_DENSITY = 0.05  # of the families' matrix, if it is to be kept sparse
_LEAST_VARIANCE = 0.01  # of an animal's own deviation


class Dominance(Relationship):
    symbol = "D"

    def __init__(self, lineage: Lineage) -> None:
        self.n_levels = n = lineage.size
        parents = np.sort([lineage.sire, lineage.dam], axis=0)
        has_family = parents[0] >= 0
        pairs, family = np.unique(
            parents[0, has_family] * n + parents[1, has_family], return_inverse=True
        )
        self._members = selection(np.flatnonzero(has_family), n).T @ selection(family, len(pairs))
        self._own = np.ones(n)
        self._families: Relationship = Identity(0)
        if not len(pairs):
            return
        matrix = _Families(lineage, *np.divmod(pairs, n)).matrix()
        self._own -= self._members @ matrix.diagonal()
        if len(too_inbred := np.flatnonzero(self._own < _LEAST_VARIANCE)):
            problem = (
                "the parents of {} are so inbred that dominance by the pedigree does not hold, as "
                "it assumes little inbreeding: take dominance from genotypes, or give its matrix"
            )
            raise LevelError(too_inbred[~lineage.implied[too_inbred]].tolist(), problem)
        # Each family keeps a large share of its variance, whatever the other families are.
        self._families = from_matrix(matrix, is_well_conditioned=True)

    @property
    def size(self) -> int:
        return self._families.size + self.n_levels

    @cached_property
    def loadings(self) -> sparse.csr_array:
        own = self._families.loadings
        of_families = self._members if own is None else self._members @ own
        return sparse.hstack([of_families, sparse.eye_array(self.n_levels)], format="csr")

    @property
    def coupling(self) -> Coupling | None:
        return self._families.coupling

    def deviations(self) -> Deviations:
        return unrelated(np.append(self._families.deviations().variance, self._own))

    def variances(self) -> Variances:
        return Variances(np.ones(self.n_levels))

    def times(self, x: Array) -> Array:
        return self._members @ self._families.times(self._members.T @ x) + self._own[:, None] * x

    def draw(self, rng: np.random.Generator, columns: int) -> Array:
        own = random_signs(rng, self.n_levels, columns) * np.sqrt(self._own)[:, None]
        return np.vstack([self._families.draw(rng, columns), own])


class _Families:
    """Their relationships, a few rows at a time, from products with A on the parents' ancestors."""

    def __init__(self, lineage: Lineage, first: Array, second: Array) -> None:
        sire, dam, _, kept = extract(lineage.sire, lineage.dam, np.union1d(first, second))
        self._lineage = Lineage(0, sire, dam, lineage.variance[kept], lineage.implied[kept])
        self._first, self._second = np.searchsorted(kept, [first, second])

    def matrix(self) -> Array | sparse.csr_array:
        n = len(self._first)
        sample = self._rows(np.linspace(0, n - 1, 4 * _FAMILIES_AT_ONCE).astype(int))
        density = np.count_nonzero(sample) / sample.size
        advice = "cut the pedigree to the recorded animals and their nearer ancestors"
        require_memory(int(min(16, 100 * density) * n**2), f"dominance in {n:,} families", advice)
        if density < _MOST_DENSITY:
            return sparse.vstack([sparse.csr_array(rows) for _, rows in self._strips()], "csr")
        matrix = np.empty((n, n))
        for some, rows in self._strips():
            matrix[some] = rows
        return matrix

    def _strips(self) -> Iterator[tuple[Array, Array]]:
        families = np.arange(len(self._first))
        for some in np.array_split(families, 1 + len(families) // _FAMILIES_AT_ONCE):
            yield some, self._rows(some)

    def _rows(self, families: Array) -> Array:
        parents = np.append(self._first[families], self._second[families])
        columns = np.zeros((self._lineage.size, len(parents)))
        columns[parents, np.arange(len(parents))] = 1
        relate(self._lineage, columns)
        # In each, the relationships with these families' first parents, and with their second.
        of_first, of_second = (np.hsplit(columns[each], 2) for each in (self._first, self._second))
        return np.asarray(of_first[0] * of_second[1] + of_first[1] * of_second[0]).T / 4
