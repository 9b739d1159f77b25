"""The largest eigenvalue under Ducrocq's factor, as a pedigree is traced further back."""

from pathlib import Path

import numpy as np

from experiments.ducrocq.following import largest_eigenvalue, longest_line
from factor.relationship import extract
from mace.files.pedigree import read_pedigree
from mace.national.model import AnimalModel, Effect
from mace.pedigrees.lineage import with_groups
from mace.simulation.type_traits import HERD_CLASSES, HERITABILITY, RECORDS, cut_lines
from ordering.kernel import Array

HERD_SIZE = round(RECORDS / HERD_CLASSES)


def of_simulated(model: AnimalModel, seed: int) -> dict[str, list[float]]:
    n_groups = model.lineage.n_groups
    parents = np.stack([model.lineage.sire, model.lineage.dam])[:, n_groups:] - n_groups
    return _by_depth(np.maximum(parents, -1), model.nodes[0] - n_groups, seed)


def of_real(path: Path, seed: int) -> dict[str, list[float]]:
    """The animals without offspring have the records."""
    parents = read_pedigree(path).parents
    return _by_depth(parents, np.setdiff1d(np.arange(parents.shape[1]), parents), seed)


def _by_depth(parents: Array, recorded: Array, seed: int) -> dict[str, list[float]]:
    """The eigenvalue does not depend on the records' values, so there are none."""
    herd = np.random.default_rng(seed).permutation(len(recorded)) // HERD_SIZE
    row: dict[str, list[float]] = {"generations": [], "animals": [], "eigenvalue": []}
    for depth in range(1, longest_line(*extract(parents[0], parents[1], recorded)[:2]) + 1):
        cut = parents.copy()
        cut_lines(cut, recorded, depth)
        sire, dam, nodes, _ = extract(cut[0], cut[1], recorded)
        no_groups, none = np.full((2, len(sire)), -1), np.zeros(len(sire), dtype=bool)
        model = AnimalModel(
            observed=np.zeros((len(nodes), 1)),
            weight=np.ones(len(nodes)),
            residual=np.array([[1 - HERITABILITY]]),
            fixed=[Effect(herd, int(herd.max()) + 1)],
            random=[],
            lineage=with_groups(np.stack([sire, dam]), no_groups, none, inbreeding=False),
            nodes=nodes[None, :],
            genetic_covariance=np.array([[HERITABILITY]]),
            fixed_groups=True,
        )
        for values, value in zip(
            row.values(), (depth, len(sire), largest_eigenvalue(model)), strict=True
        ):
            values.append(value)
    return row
