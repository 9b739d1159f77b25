"""A simulated national evaluation of a type trait, of the size of Ducrocq's (1992).

Cows are scored once, in herds that keep their own dam lines and share AI sires. Their pedigrees
are traced back: up to 12 generations among the bulls' ancestors, and less far in the herds.
"""

import numpy as np

from factor.relationship import extract
from factor.relationship.extraction import distances
from factor.relationship.gene_flow import flow_down
from factor.relationship.parents import generations as generations_of
from mace.national.model import GENETIC, AnimalModel, FixedEffect, RandomEffect
from mace.pedigrees.lineage import with_groups
from mace.relationships.additive import Additive
from mace.simulation.draws import breed_in_herds, equal_groups
from ordering.kernel import Array

ANIMALS, RECORDS, HERD_CLASSES, GROUPS = 955_288, 462_162, 36_420, 66
PHENOTYPIC_SD, HERITABILITY = 1.4, 0.25
_ROUNDS, _YEARS, _REGIONS, _AGES, _STAGES = 4, 5, 8, 10, 15  # a herd has a class for each round
DEEPEST = 12  # generations
_ELITE = 60_000
_OLD = 5  # years before the first scored cow
_HISTORY = 20  # years of cows before the scored ones
_TREND = 0.04  # of the groups, in genetic standard deviations a year


def simulate_type_trait(
    scale: float, seed: int, generations: int = DEEPEST, untraced: float = 0.0
) -> AnimalModel:
    """Without inbreeding in A, and with fixed groups, as in the paper.

    `untraced` is the share of unknown parents among the old elite animals. A larger share makes
    more of the same parents unknown.
    """
    rng = np.random.default_rng(seed)
    records, herds = round(scale * RECORDS), max(_REGIONS, round(scale * HERD_CLASSES / _ROUNDS))
    # Time runs in years from the birth of the first scored cow. Herd -1 is the elite.
    earlier, elite = records * _HISTORY // _YEARS, round(scale * _ELITE)
    born = np.concatenate(
        [
            rng.uniform(0, _YEARS, records),
            rng.uniform(-_HISTORY, 0, earlier),
            -(rng.exponential(12, elite) % 36),
        ]
    )
    herd = np.append(rng.integers(0, herds, records + earlier), np.full(elite, -1))
    by_birth = np.argsort(born)
    born, herd = born[by_birth], herd[by_birth]
    parents, scored = breed_in_herds(rng, born, herd), np.flatnonzero((born >= 0) & (herd >= 0))

    # Tracing stops at the paper's number of animals, by leaving out the oldest herd cows.
    sire, dam = parents
    chance = np.random.default_rng([seed, 1]).random(parents.shape)
    parents[(chance < untraced) & (herd < 0) & (born < -_OLD)] = -1
    first = 0  # the oldest go until no line of descent is longer than the paper's
    while generations_of(*extract(sire, dam, scored)[:2]).max() > DEEPEST:
        first = np.searchsorted(born, born[first] + 1)
        parents[parents < first] = -1
    is_ancestor = distances(sire, dam, scored) < len(born)
    rank = np.where(is_ancestor, np.where(herd < 0, np.inf, born), -np.inf)
    lost = np.argsort(rank, kind="stable")[: -round(scale * ANIMALS)]
    parents[np.isin(parents, lost)] = -1
    if generations < DEEPEST:
        cut_lines(parents, scored, generations)
    sire, dam, scored, kept = extract(sire, dam, scored)
    born, herd, parents = born[kept], herd[kept], np.stack([sire, dam])

    groups = equal_groups(parents, herd < 0, GROUPS)
    lineage = with_groups(parents, groups, np.zeros(len(born), dtype=bool), inbreeding=False)
    genetic, n_groups = PHENOTYPIC_SD**2 * HERITABILITY, lineage.n_groups
    merit = rng.standard_normal(lineage.size) * np.sqrt(lineage.variance)
    path, animal = np.nonzero(groups >= 0)
    merit[:n_groups] = (
        _TREND * np.bincount(groups[path, animal], born[animal]) / np.bincount(groups[path, animal])
    )
    flow_down(lineage.sire, lineage.dam, merit[:, None])

    year_region = born[scored].astype(int) * _REGIONS + herd[scored] % _REGIONS
    levels = [
        herd[scored] * _ROUNDS + (born[scored] * _ROUNDS / _YEARS).astype(int),
        *(year_region * n + rng.integers(0, n, len(scored)) for n in (_AGES, _STAGES)),
    ]
    fixed = [
        FixedEffect(level, int(level.max()) + 1)
        for level in (np.unique(each, return_inverse=True)[1] for each in levels)
    ]
    observed = rng.normal(
        np.sqrt(genetic) * merit[n_groups + scored], np.sqrt(PHENOTYPIC_SD**2 - genetic)
    )
    for effect, sd in zip(fixed, (0.5, 0.2, 0.2), strict=True):
        observed += rng.normal(0, sd, effect.n_levels)[effect.level]
    nodes = (n_groups + scored)[None]
    additive = RandomEffect(GENETIC, nodes, Additive(lineage), np.array([[genetic]]))
    return AnimalModel(
        observed=(observed - observed.mean())[:, None],
        weight=np.ones(len(scored)),
        residual=np.array([[PHENOTYPIC_SD**2 - genetic]]),
        fixed=fixed,
        random=[additive],
    )


def cut_lines(parents: Array, scored: Array, generations: int) -> None:
    """Make unknown the parents of animals that are so many generations above any scored cow."""
    above = scored
    for _ in range(generations):
        above = np.setdiff1d(parents[:, above], [-1])
    parents[:, above] = -1
