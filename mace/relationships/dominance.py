"""Dominance relationships by a pedigree, through its full-sib families.

An animal's dominance effect is that of its family plus a deviation of its own (Hoeschele and
VanRaden 1991). The families with the parents s, d and s', d' have the relationship

    (a_ss' a_dd' + a_sd' a_ds') / 4,

and the deviation has the variance that brings the animal's own to 1. An animal with an unknown
parent has no family. The unknowns are those of the families, and then the animals' deviations.
"""

from collections.abc import Iterator
from functools import cached_property, partial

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
from mace.relationships.factored import Factored, SparseFactor, StripFactor
from mace.relationships.given import SparseRoot
from ordering.kernel import Array
from ordering.threads import in_threads

_FAMILIES_AT_ONCE, _STRIP = 16, 512
_FEW_ENTRIES = 8  # in a row of the families' factor, which can then serve as their loadings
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
        families = _Families(lineage, *np.divmod(pairs, n))
        self._families = families.relationship()
        self._own -= self._members @ self._families.variances().own
        if len(too_inbred := np.flatnonzero(self._own < _LEAST_VARIANCE)):
            problem = (
                "the parents of {} are so inbred that dominance by the pedigree does not hold, as "
                "it assumes little inbreeding: take dominance from genotypes, or give its matrix"
            )
            raise LevelError(too_inbred[~lineage.implied[too_inbred]].tolist(), problem)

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

    def relationship(self) -> Relationship:
        """It is well conditioned, as each family keeps what its parents' own deviations give it.

        Few generations leave it sparse. After about six, most families are related.
        """
        n = len(self._first)
        sample = self._rows(np.linspace(0, n - 1, 4 * _FAMILIES_AT_ONCE).astype(int), n)
        density = np.count_nonzero(sample) / sample.size
        advice = "cut the pedigree to the recorded animals and their nearer ancestors"
        require_memory(int(min(6, 200 * density) * n**2), f"dominance in {n:,} families", advice)
        if density > _MOST_DENSITY:
            return Factored(StripFactor(self._strips()))
        strips = [sparse.csr_array(strip) for strip in self._strips()]
        for strip in strips:
            strip.resize(strip.shape[0], n)
        lower = sparse.tril(sparse.vstack(strips), format="csr")
        factor = SparseFactor(sparse.csr_array(lower + sparse.tril(lower, -1).T))
        return SparseRoot(factor.matrix) if factor.entries < _FEW_ENTRIES * n else Factored(factor)

    def _strips(self) -> Iterator[Array]:
        """Rows of the matrix, as far as its diagonal."""
        families = np.arange(len(self._first))
        for top in range(0, len(families), _STRIP):
            strip = families[top : top + _STRIP]
            parts = np.array_split(strip, 1 + (len(strip) - 1) // _FAMILIES_AT_ONCE)
            yield np.vstack(in_threads(partial(self._rows, width=strip[-1] + 1), parts))

    def _rows(self, families: Array, width: int) -> Array:
        parents = np.append(self._first[families], self._second[families])
        columns = np.zeros((self._lineage.size, len(parents)))
        columns[parents, np.arange(len(parents))] = 1
        relate(self._lineage, columns)
        # In each, the relationships with these families' first parents, and with their second.
        of_first = np.hsplit(columns[self._first[:width]], 2)
        of_second = np.hsplit(columns[self._second[:width]], 2)
        return np.asarray(of_first[0] * of_second[1] + of_first[1] * of_second[0]).T / 4
