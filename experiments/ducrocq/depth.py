"""The largest eigenvalue under Ducrocq's factor, as a pedigree is traced further back."""

from pathlib import Path

import numpy as np

from experiments.ducrocq.following import largest_eigenvalue, longest_line
from factor.relationship import extract
from mace.files.pedigree import read_pedigree
from mace.national.model import GENETIC, AnimalModel, FixedEffect, RandomEffect, genetic_of
from mace.pedigrees.lineage import with_groups
from mace.relationships.additive import Additive
from mace.simulation.draws import equal_groups
from mace.simulation.type_traits import GROUPS, HERD_CLASSES, HERITABILITY, RECORDS, cut_lines
from ordering.kernel import Array

HERD_SIZE = round(RECORDS / HERD_CLASSES)
SMALLEST_GROUP = 50  # unknown parents


def of_simulated(model: AnimalModel, seed: int) -> dict[str, list[float]]:
    genetic = genetic_of(model)
    lineage = genetic.pedigree.lineage
    n_groups = lineage.n_groups
    parents = np.stack([lineage.sire, lineage.dam])[:, n_groups:] - n_groups
    return _by_depth(np.maximum(parents, -1), genetic.level[0] - n_groups, seed)


def of_real(path: Path, seed: int) -> dict[str, list[float]]:
    """The animals without offspring have the records."""
    parents = read_pedigree(path).parents
    return _by_depth(parents, np.setdiff1d(np.arange(parents.shape[1]), parents), seed)


def _by_depth(parents: Array, recorded: Array, seed: int) -> dict[str, list[float]]:
    """A figure for each number of generations, from 1."""
    herd = np.random.default_rng(seed).permutation(len(recorded)) // HERD_SIZE
    row: dict[str, list[float]] = {"animals": [], "no groups": [], "with groups": []}
    for depth in range(1, longest_line(*extract(parents[0], parents[1], recorded)[:2]) + 1):
        cut = parents.copy()
        cut_lines(cut, recorded, depth)
        sire, dam, nodes, _ = extract(cut[0], cut[1], recorded)
        traced = np.stack([sire, dam])
        count = np.clip((traced < 0).sum() // SMALLEST_GROUP, 1, GROUPS)
        groups = equal_groups(traced, np.zeros(len(sire)), count)
        row["animals"].append(len(sire))
        row["no groups"].append(_eigenvalue(traced, np.full_like(groups, -1), nodes, herd))
        row["with groups"].append(_eigenvalue(traced, groups, nodes, herd))
    return row


def _eigenvalue(parents: Array, groups: Array, recorded: Array, herd: Array) -> float:
    """It does not depend on the records' values, so these are 0."""
    lineage = with_groups(parents, groups, np.zeros(parents.shape[1], bool), inbreeding=False)
    nodes = lineage.n_groups + recorded[None]
    model = AnimalModel(
        observed=np.zeros((len(recorded), 1)),
        weight=np.ones(len(recorded)),
        residual=np.array([[1 - HERITABILITY]]),
        fixed=[FixedEffect(herd, int(herd.max()) + 1)],
        random=[RandomEffect(GENETIC, nodes, Additive(lineage), np.array([[HERITABILITY]]))],
    )
    return largest_eigenvalue(model)
