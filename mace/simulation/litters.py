"""A simulated line of pigs under selection, whose genes have additive and dominance effects.

The loci are unlinked. Each generation's heaviest recorded pigs are the parents of the next, and
each dam has one litter.
"""

from typing import NamedTuple

import numpy as np

from ordering.kernel import Array

VARIANCES = {"genetic": 30.0, "dominance": 15.0, "residual": 55.0}  # among the founders
LITTER, _DAMS_A_SIRE, _PEN = 10, 10, 200
_LOCI = 1000
_UNRECORDED, _SIRE_UNKNOWN = 0.1, 0.01  # shares of the pigs, and of the litters


class Litters(NamedTuple):
    """By animal, with the founders first. They and some others have a weight of NaN."""

    sire: Array
    dam: Array
    generation: Array
    pen: Array
    weight: Array
    additive: Array
    dominance: Array


def simulate_litters(animals: int, generations: int, seed: int) -> Litters:
    """With that many animals beside the founders."""
    rng = np.random.default_rng(seed)
    n_dams = animals // (generations * LITTER)
    n_sires = max(2, n_dams // _DAMS_A_SIRE)
    frequency = rng.uniform(0.1, 0.9, _LOCI)
    heterozygosity = 2 * frequency * (1 - frequency)
    substitution, interaction = rng.standard_normal((2, _LOCI))
    substitution *= np.sqrt(VARIANCES["genetic"] / (heterozygosity @ substitution**2))
    interaction *= np.sqrt(VARIANCES["dominance"] / (heterozygosity**2 @ interaction**2))

    def merits(genes: Array) -> tuple[Array, Array]:
        paternal, maternal = genes - frequency
        return (paternal + maternal) @ substitution, -2 * (paternal * maternal) @ interaction

    def gametes(parents: Array) -> Array:
        is_paternal = rng.integers(2, size=(len(parents), _LOCI), dtype=bool)
        return np.where(is_paternal, genes[0, parents], genes[1, parents])

    genes = rng.random((2, n_sires + n_dams, _LOCI)) < frequency
    none = np.full(n_sires + n_dams, -1)
    cohorts = [Litters(none, none, none + 1, none, np.full(len(none), np.nan), *merits(genes))]
    sires, dams, first = np.arange(n_sires), n_sires + np.arange(n_dams), 0
    for generation in range(generations):
        sire, dam = np.repeat(rng.choice(sires, n_dams), LITTER), np.repeat(dams, LITTER)
        genes = np.stack([gametes(sire), gametes(dam)])
        additive, dominance = merits(genes)
        n, n_pens = len(sire), max(1, len(sire) // _PEN)
        pen = rng.integers(n_pens, size=n)
        weight = additive + dominance + rng.normal(0, np.sqrt(VARIANCES["residual"]), n)
        weight[rng.random(n) < _UNRECORDED] = np.nan
        heaviest = np.argsort(-weight)
        weight += rng.normal(100, 5, n_pens)[pen]
        is_known = np.repeat(rng.random(n_dams) > _SIRE_UNKNOWN, LITTER)
        parents = np.where(is_known, first + sire, -1), first + dam
        first += len(cohorts[-1].sire)
        classes = np.full(n, generation + 1), generation * n_pens + pen
        cohorts.append(Litters(*parents, *classes, weight, additive, dominance))
        is_male = heaviest % 2 == 0
        sires, dams = heaviest[is_male][:n_sires], heaviest[~is_male][:n_dams]
    return Litters(*(np.concatenate(each) for each in zip(*cohorts, strict=True)))
