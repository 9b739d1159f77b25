"""Genotypes with fractional counts, whose centred matrix Z is held whole, in double precision."""

import numpy as np

from mace.relationships.genotypes import Genotypes
from ordering.kernel import Array


class Dosages(Genotypes):
    """`dosages` is SNPs x animals, with NaN for a missing one. It is turned into Z' in place."""

    def __init__(self, dosages: Array) -> None:
        self.n_snps, self.n_animals = dosages.shape
        varies = np.fmax.reduce(dosages, axis=1) > np.fmin.reduce(dosages, axis=1)
        missing = np.isnan(dosages)
        self._called = self.n_animals - missing.sum(axis=1)
        self.without_calls, self.missing_calls = int((self._called == 0).sum()), int(missing.sum())
        dosages[missing] = 0
        self._missing = np.packbits(missing, axis=1)
        del missing  # `_centre` unpacks its own
        self._centred, self.frequency = dosages, np.zeros(self.n_snps)
        self._centre(dosages.sum(axis=1) / np.maximum(2 * self._called, 1), varies)

    def _centre(self, frequency: Array, used: Array) -> None:
        """The zeros of a SNP that does not vary are its true values, so they can be shifted too."""
        centred = self._centred
        centred -= 2 * (frequency - self.frequency)[:, None]
        missing = np.unpackbits(self._missing, axis=1, count=self.n_animals).view(bool)
        centred[missing] = centred[~used] = 0
        self.frequency, self.used = frequency, used
        self.sum_of_squares = float(np.einsum("ij,ij->", centred, centred))

    def as_dominance(self) -> None:
        """A dosage does not tell a heterozygote from a doubt between the two homozygotes."""
        return None

    def times(self, effects: Array) -> Array:
        return self._centred.T @ effects

    def transposed_times(self, values: Array) -> Array:
        return self._centred @ values

    def _fill(self, first: int, block: Array) -> None:
        block[:] = self._centred[first : first + len(block)]
