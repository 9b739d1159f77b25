"""A simulated pedigree of dairy bulls in several countries, traced back as Interbull's is.

Every animal is a proven bull or has offspring. Generations overlap: a sire is used from 5 to 9
years of age, a dam from 2 on.
"""

from dataclasses import dataclass

import numpy as np

from mace.simulation.designs import Design
from ordering.kernel import Array

FIRST_YEAR = 1950
_YEARS = 53
_FIRST_PROVEN = 25  # older bulls are known as ancestors only
_SIRE_AGES = range(5, 10)


@dataclass(frozen=True)
class Population:
    """Animals in order of birth."""

    year: Array  # from FIRST_YEAR
    country: Array
    male: Array
    proven: Array
    sire: Array
    dam: Array


def country_shares(countries: int) -> Array:
    """A few large populations and a tail of small ones: the largest has 30 times the smallest."""
    size = np.geomspace(30, 1, countries) if countries > 12 else np.geomspace(5, 1, countries)
    return size / size.sum()


def breed(design: Design, rng: np.random.Generator) -> Population:
    young_bulls = design.proven - design.proven_sires
    old_sires = design.males - design.proven
    females = design.dams_of_one + design.dams_of_several
    counts = [young_bulls, design.proven_sires, old_sires, females]
    kind = np.repeat(np.arange(4), counts)
    year = np.concatenate(
        [
            _birth_years(rng, young_bulls, _FIRST_PROVEN, _YEARS, growth=0.04),
            _birth_years(rng, design.proven_sires, _FIRST_PROVEN, _YEARS - 6, growth=0.0),
            _birth_years(rng, old_sires, 0, _YEARS - 14, growth=0.06),
            _birth_years(rng, females, 2, _YEARS - 6, growth=0.05),
        ]
    )
    by_birth = np.argsort(year + rng.random(len(year)))
    year, kind = year[by_birth], kind[by_birth]
    country = rng.choice(design.countries, len(year), p=country_shares(design.countries))
    male, proven = kind < 3, kind < 2
    dam = _assign_dams(design, rng, year, country, np.flatnonzero(~male))
    if design.sons_of_single_dams:
        _give_sons(rng, design.sons_of_single_dams, dam, male, year * design.countries + country)
    sires = np.flatnonzero((kind == 1) | (kind == 2))
    sire = _assign_sires(design, rng, year, country, proven, sires)
    return Population(year, country, male, proven, sire, dam)


def _birth_years(rng: np.random.Generator, n: int, first: int, end: int, growth: float) -> Array:
    weight = np.exp(growth * np.arange(end - first))
    return first + rng.choice(end - first, n, p=weight / weight.sum())


def _assign_dams(
    design: Design, rng: np.random.Generator, year: Array, country: Array, females: Array
) -> Array:
    """Give each dam her calvings, and each calving a calf of its year and country."""
    calves = np.ones(len(females), dtype=int)
    several = rng.choice(len(females), design.dams_of_several, replace=False)
    # A geometric number on a skewed mean: a few donors leave dozens of sons.
    mean = (design.family_size - 2) * rng.exponential(size=len(several))
    calves[several] = 1 + rng.geometric(1 / (1 + mean))
    mother = np.repeat(females, calves)
    due = np.minimum(year[mother] + rng.integers(2, 7, len(mother)), _YEARS - 1)
    exported = rng.random(len(mother)) < design.imported_dams
    where = np.where(exported, rng.choice(country, len(mother)), country[mother])

    dam = np.full(len(year), -1)
    for now in range(_YEARS):
        for home in range(design.countries):
            calvings = rng.permutation(np.flatnonzero((due == now) & (where == home)))
            first, end = np.searchsorted(year, [now, now + 1])
            born = first + rng.permutation(np.flatnonzero(country[first:end] == home))
            matched = min(len(born), len(calvings))
            dam[born[:matched]] = mother[calvings[:matched]]
            due[calvings[matched:]] += 1
    # A calving that found no calf at home takes a calf without a dam from any country.
    late = mother[due >= _YEARS]
    late = late[np.argsort(-year[late], kind="stable")]
    _adopt(dam, late, year, youngest=2)
    return dam


def _give_sons(
    rng: np.random.Generator, share: float, dam: Array, male: Array, cohort: Array
) -> None:
    """A heifer who is her dam's only calf trades dams with a bull who is not.

    The two are of one year and country, and every dam keeps her number of calves.
    """
    only_calf = (dam >= 0) & (np.bincount(dam + 1)[dam + 1] == 1)

    def queued(animals: Array) -> tuple[Array, Array]:
        """The animals in random order, and a number for each one's cohort and place in it."""
        animals = rng.permutation(animals)
        animals = animals[np.argsort(cohort[animals], kind="stable")]
        place = np.arange(len(animals)) - np.searchsorted(cohort[animals], cohort[animals])
        return animals, cohort[animals] * len(dam) + place

    heifers, wanted = queued(np.flatnonzero(only_calf & ~male & (rng.random(len(dam)) < share)))
    bulls, offered = queued(np.flatnonzero(~only_calf & male))
    _, heifer, bull = np.intersect1d(wanted, offered, return_indices=True)
    dam[heifers[heifer]], dam[bulls[bull]] = dam[bulls[bull]], dam[heifers[heifer]]


def _adopt(parent_of: Array, parents: Array, year: Array, youngest: int) -> None:
    """Pair the parents, youngest first, with the youngest animals that lack such a parent."""
    orphans = np.flatnonzero(parent_of < 0)[::-1][: len(parents)]
    parents = parents[: len(orphans)]
    possible = year[orphans] - year[parents] >= youngest
    parent_of[orphans[possible]] = parents[possible]


def _assign_sires(
    design: Design,
    rng: np.random.Generator,
    year: Array,
    country: Array,
    proven: Array,
    sires: Array,
) -> Array:
    """Each sire gets one calf; the other calves go to the most popular, by Zipf's law."""
    # Rank within the year of birth, proven bulls ahead of the unproven.
    sires = sires[np.argsort(2 * year[sires] + ~proven[sires] + rng.random(len(sires)))]
    rank = 1 + np.arange(len(sires)) - np.searchsorted(year[sires], year[sires])
    popularity = rank**-design.sire_concentration
    first_calf = np.minimum(year[sires] + rng.choice(_SIRE_AGES, len(sires)), _YEARS - 1)

    sire = np.full(len(year), -1)
    for now in range(_YEARS):
        age = now - year[sires]
        in_use = (age >= _SIRE_AGES.start) & (age < _SIRE_AGES.stop)
        first, end = np.searchsorted(year, [now, now + 1])
        for home in range(design.countries):
            born = first + rng.permutation(np.flatnonzero(country[first:end] == home))
            local = country[sires] == home
            starting = np.flatnonzero((first_calf == now) & local)
            matched = min(len(born), len(starting))
            sire[born[:matched]] = sires[starting[:matched]]
            first_calf[starting[matched:]] += 1

            born = born[matched:]
            imported = rng.random(len(born)) < design.imported_sires
            if not (in_use & local).any():
                imported[:] = True
            for calves, among in ((born[imported], in_use), (born[~imported], in_use & local)):
                if among.any():
                    chance = popularity[among] / popularity[among].sum()
                    sire[calves] = rng.choice(sires[among], len(calves), p=chance)
    return sire
