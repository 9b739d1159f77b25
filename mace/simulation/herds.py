"""Simulated national evaluations for the single-step studies: final scores, and growth."""

from dataclasses import dataclass, replace

import numpy as np

from factor.relationship.gene_flow import flow_down
from mace.genotypes.matrix import Genotypes
from mace.national.model import GENETIC, AnimalModel, FixedEffect, RandomEffect, genetic_of
from mace.pedigrees.lineage import Lineage, with_groups
from mace.relationships.additive import Additive
from mace.relationships.base import Identity
from mace.relationships.genomic import GenomicMatrix
from mace.relationships.single_step import Genomic
from mace.simulation.draws import breed_in_herds, equal_groups
from mace.simulation.genomes import drop_genes
from ordering.kernel import Array

BLEND = 0.05
_YEARS, _RECORDED_YEARS, _GENOTYPED_YEARS = 36, 28, 6
_ELITE = 0.02  # of the animals
_HERD_SIZE = 700  # animals in all those years

SCORE_VARIANCES = {"genetic": 0.3, "permanent": 0.3, "residual": 0.4}
_AGES, _STAGES = 12, 10

# Birth weight, weaning weight and gain, in kg. Gain has no maternal effects.
_GROWTH_MEANS = np.array([38.0, 250.0, 150.0])
_DIRECT_SD, _MATERNAL_SD = np.array([2.8, 12.0, 14.0]), np.array([1.3, 10.0, 0.0])
_DIRECT_CORRELATIONS, _MATERNAL_CORRELATIONS = (
    {(0, 1): 0.5, (0, 2): 0.3, (1, 2): 0.4},
    {(0, 1): 0.2},
)
_PERMANENT_SD, _RESIDUAL_SD = np.array([0.8, 9.0, 0.0]), np.array([3.0, 20.0, 22.0])
_RESIDUAL_CORRELATIONS = {(0, 1): 0.3, (0, 2): 0.1}
_WEIGHED = np.array([0.9, 0.85, 0.4])


@dataclass(frozen=True)
class Genotyped:
    model: AnimalModel  # on its pedigree alone
    nodes: Array
    genotypes: Genotypes

    def single_step(self) -> AnimalModel:
        genetic = genetic_of(self.model)
        g = GenomicMatrix(genetic.pedigree, self.nodes, self.genotypes, BLEND, tune=False)
        return self.model.with_effect(replace(genetic, relationship=Genomic(genetic.pedigree, g)))


@dataclass(frozen=True)
class Herds:
    """Animals in order of birth."""

    lineage: Lineage
    born: Array
    herd: Array
    steer: Array

    @property
    def recorded(self) -> Array:
        return np.flatnonzero((self.herd >= 0) & (self.born > _YEARS - _RECORDED_YEARS))

    def draw_genotyped(self, rng: np.random.Generator, count: int) -> Array:
        """The most used sires, up to a fifth of the count, and then young animals at random."""
        sire = self.lineage.sire
        offspring = np.bincount(sire[sire >= 0], minlength=len(sire))
        priority = rng.random(len(sire)) + (self.born > _YEARS - _GENOTYPED_YEARS)
        priority[np.argsort(-offspring)[: min(count // 5, np.count_nonzero(offspring))]] = 2
        return np.sort(np.argsort(-priority)[:count])


def draw_herds(
    rng: np.random.Generator, animals: int, *, steers: float, inbreeding: bool, n_groups: int = 0
) -> Herds:
    born = np.sort(rng.uniform(0, _YEARS, animals))
    herd = rng.integers(0, max(2, animals // _HERD_SIZE), animals)
    herd[rng.random(animals) < _ELITE] = -1
    steer = (herd >= 0) & (rng.random(animals) < steers)
    parents = breed_in_herds(rng, born, herd, steer)
    groups = equal_groups(parents, herd < 0, n_groups) if n_groups else np.full_like(parents, -1)
    lineage = with_groups(parents, groups, np.zeros(animals, dtype=bool), inbreeding=inbreeding)
    return Herds(lineage, born, herd, steer)


def _classes(labels: Array) -> FixedEffect:
    """A label of -1 has no level."""
    levels = np.unique(labels[labels >= 0])
    level = np.where(labels < 0, -1, np.searchsorted(levels, labels))
    return FixedEffect(level, len(levels))


def _permanent(classes: FixedEffect, covariance: Array) -> RandomEffect:
    return RandomEffect("permanent", classes.level[None], Identity(classes.n_levels), covariance)


def _draw(rng: np.random.Generator, effect: FixedEffect, sd: Array) -> Array:
    return (
        rng.normal(0, sd, (effect.n_levels, len(sd)))[effect.level] * (effect.level >= 0)[:, None]
    )


def simulate_scores(animals: int, records: int, seed: int, n_groups: int = 0) -> AnimalModel:
    """Misztal's repeatability model, without inbreeding in A. Groups leave the parents alone."""
    rng = np.random.default_rng(seed)
    herds = draw_herds(rng, animals, steers=0, inbreeding=False, n_groups=n_groups)
    merits = rng.normal(0, np.sqrt(SCORE_VARIANCES["genetic"] * herds.lineage.variance))[:, None]
    flow_down(herds.lineage.sire, herds.lineage.dam, merits)
    return _scored(rng, herds, records, merits)


def simulate_genotyped_scores(animals: int, genotyped: int, n_snps: int, seed: int) -> Genotyped:
    """The same model, with inbreeding, genotypes, and as many records as animals."""
    rng = np.random.default_rng(seed)
    herds = draw_herds(rng, animals, steers=0, inbreeding=True)
    nodes, variance = herds.draw_genotyped(rng, genotyped), np.array([[SCORE_VARIANCES["genetic"]]])
    genotypes, merits = drop_genes(rng, herds.lineage, nodes, n_snps, variance, BLEND)
    return Genotyped(_scored(rng, herds, animals, merits), nodes, genotypes)


def _scored(rng: np.random.Generator, herds: Herds, records: int, merits: Array) -> AnimalModel:
    """Every recorded cow is scored once, and some again in later years."""
    cows = herds.recorded
    cow = np.sort(np.append(cows, rng.choice(cows, records - len(cows))))
    repeat = np.arange(records) - np.searchsorted(cow, cow)
    year = herds.born[cow].astype(int) + repeat
    genetic, permanent, residual = (np.array([[each]]) for each in SCORE_VARIANCES.values())
    fixed = [
        _classes(year * (herds.herd.max() + 1) + herds.herd[cow]),
        _classes(np.minimum(2 * repeat + rng.integers(0, 2, records), _AGES - 1)),
        _classes(rng.integers(0, _STAGES, records)),
    ]
    own, node = _classes(cow), herds.lineage.n_groups + cow
    observed = rng.normal(merits[node], np.sqrt(residual)) + _draw(rng, own, np.sqrt(permanent[0]))
    for effect, sd in zip(fixed, (0.5, 0.3, 0.1), strict=True):
        observed += _draw(rng, effect, np.array([sd]))
    additive = RandomEffect(GENETIC, node[None], Additive(herds.lineage), genetic)
    random = [_permanent(own, permanent), additive]
    return AnimalModel(observed - observed.mean(), np.ones(records), residual, fixed, random)


def simulate_growth(animals: int, genotyped: int, n_snps: int, seed: int) -> Genotyped:
    """Garrick's three traits, with their means.

    The dam has a permanent effect, and a maternal genetic one that follows the pedigree alone.
    """
    rng = np.random.default_rng(seed)
    herds = draw_herds(rng, animals, steers=0.5, inbreeding=True)
    genetic = _covariance(_DIRECT_SD, _DIRECT_CORRELATIONS)
    maternal = _covariance(_MATERNAL_SD, _MATERNAL_CORRELATIONS)
    residual = _covariance(_RESIDUAL_SD, _RESIDUAL_CORRELATIONS)
    nodes = herds.draw_genotyped(rng, genotyped)
    genotypes, merits = drop_genes(rng, herds.lineage, nodes, n_snps, genetic, BLEND)

    weighed = rng.random((len(herds.recorded), 3)) < _WEIGHED
    calf, weighed = herds.recorded[weighed.any(axis=1)], weighed[weighed.any(axis=1)]
    dam, year = herds.lineage.dam[calf], herds.born[calf].astype(int)
    age_of_dam = np.where(dam < 0, 0, herds.born[calf] - herds.born[dam]).astype(int)
    fixed = [
        _classes(2 * (year * (herds.herd.max() + 1) + herds.herd[calf]) + herds.steer[calf]),
        _classes(age_of_dam),
    ]
    permanent = _classes(dam)
    mothering = rng.multivariate_normal(np.zeros(3), maternal, animals)
    mothering *= np.sqrt(herds.lineage.variance)[:, None]
    flow_down(herds.lineage.sire, herds.lineage.dam, mothering)
    observed = _GROWTH_MEANS + merits[calf] + mothering[dam] * (dam >= 0)[:, None]
    observed += rng.multivariate_normal(np.zeros(3), residual, len(calf))
    for effect, sd in zip(
        [*fixed, permanent], (_RESIDUAL_SD, _RESIDUAL_SD / 3, _PERMANENT_SD), strict=True
    ):
        observed += _draw(rng, effect, sd)
    observed[~weighed] = np.nan
    pedigree = Additive(herds.lineage)
    random = [
        _permanent(permanent, np.diag(_PERMANENT_SD**2)),
        RandomEffect("maternal", dam[None], pedigree, maternal),
        RandomEffect(GENETIC, calf[None], pedigree, genetic),
    ]
    model = AnimalModel(observed, np.ones(len(calf)), residual, fixed, random)
    return Genotyped(model, nodes, genotypes)


def _covariance(sd: Array, correlations: dict[tuple[int, int], float]) -> Array:
    matrix = np.eye(len(sd))
    for (i, j), correlation in correlations.items():
        matrix[i, j] = matrix[j, i] = correlation
    return matrix * np.outer(sd, sd)
