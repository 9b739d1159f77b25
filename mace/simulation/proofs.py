"""Genetic groups, parameters, true merits and records for a simulated population."""

from dataclasses import dataclass

import numpy as np

from factor.relationship.gene_flow import flow_down
from mace.international.model import Model, Records
from mace.pedigrees.lineage import Lineage, with_groups
from mace.simulation.designs import Design
from mace.simulation.draws import equal_groups
from mace.simulation.population import Population, breed, country_shares
from ordering.kernel import Array


@dataclass(frozen=True)
class Simulation:
    """A draw from the MACE model with random groups. Animal i is node `n_groups + i`."""

    population: Population
    model: Model
    sire_sd: Array
    heritability: Array
    correlations: Array
    edc: Array  # of each record
    true_proofs: Array  # animals x countries: country mean + merit


def simulate_design(design: Design, seed: int) -> Simulation:
    rng = np.random.default_rng(seed)
    population = breed(design, rng)
    lineage = _grouped(design, population)
    bull, country, edc = _daughters(design, population, rng)

    sire_sd = rng.uniform(4, 25, design.countries).round(2)
    heritability = rng.uniform(0.2, 0.5, design.countries).round(2)
    correlations = _correlations(design.countries, rng)
    covariance = correlations * np.outer(sire_sd, sire_sd)

    merit = rng.standard_normal((lineage.size, design.countries)) @ np.linalg.cholesky(covariance).T
    merit *= np.sqrt(lineage.variance)[:, None]
    flow_down(lineage.sire, lineage.dam, merit)
    true_proofs = merit[lineage.n_groups :] + sire_sd * rng.standard_normal(design.countries)

    variance = (sire_sd**2 * (4 - heritability) / heritability)[country] / edc
    value = rng.normal(true_proofs[bull, country], np.sqrt(variance)).round(4)
    model = Model(lineage, Records(lineage.n_groups + bull, country, value, variance), covariance)
    return Simulation(population, model, sire_sd, heritability, correlations, edc, true_proofs)


def _correlations(countries: int, rng: np.random.Generator) -> Array:
    """From about 0.75 to 0.95, as for protein: one common factor and two of environment."""
    common = np.sqrt(rng.uniform(0.8, 0.9, countries))
    environment = rng.standard_normal((countries, 2))
    environment *= (np.sqrt(0.94 - common**2) / np.linalg.norm(environment, axis=1))[:, None]
    correlations = (np.outer(common, common) + environment @ environment.T).round(3)
    np.fill_diagonal(correlations, 1)
    return correlations


def _grouped(design: Design, population: Population) -> Lineage:
    parents = np.stack([population.sire, population.dam])
    groups = equal_groups(parents, population.country, design.groups)
    return with_groups(parents, groups, np.zeros_like(population.male), inbreeding=True)


def _daughters(
    design: Design, population: Population, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Bull, country and EDC of each record. The most used sires have daughters in most places."""
    bulls = np.flatnonzero(population.proven)
    known = population.sire[population.sire >= 0]
    sons = np.bincount(known, minlength=len(population.sire))[bulls]
    fame = np.log1p(sons) + rng.exponential(0.5, len(bulls))
    exported = np.argsort(-fame, kind="stable")[: design.proven_abroad]

    abroad = np.ones(len(exported), dtype=int)
    appeal = np.arange(1, len(exported) + 1) ** -0.7
    wanted = min(design.records - design.proven, len(exported) * (design.countries - 1))
    while (missing := wanted - abroad.sum()) > 0:
        chance = appeal * (abroad < design.countries - 1)
        abroad += rng.multinomial(missing, chance / chance.sum())
        np.minimum(abroad, design.countries - 1, out=abroad)

    # Sorting by log size plus Gumbel noise draws countries without replacement.
    draw = np.log(country_shares(design.countries))
    draw = draw + rng.gumbel(size=(len(exported), design.countries))
    draw[np.arange(len(exported)), population.country[bulls[exported]]] = -np.inf
    which, choice = np.nonzero(np.arange(design.countries) < abroad[:, None])
    foreign = np.argsort(-draw, axis=1)[which, choice]

    record_of = np.concatenate([np.arange(len(bulls)), exported[which]])
    country = np.concatenate([population.country[bulls], foreign])
    edc = rng.lognormal(np.log(60 * np.sqrt(1 + sons[record_of])), 0.6).round(1)
    by_bull = np.lexsort((country, record_of))
    return bulls[record_of[by_bull]], country[by_bull], edc[by_bull]
