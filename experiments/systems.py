"""The systems that are measured, kept on disk for the processes that solve them."""

import pickle
import tempfile
import warnings
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

import mace
from factor.relationship import a_inverse
from mace.files.pedigree import read_pedigree
from mace.international.equations import build_equations
from mace.international.reductions import Reductions
from mace.mixed.equations import MixedEquations
from mace.national.model import genetic_of
from mace.simulation import designs
from mace.simulation.herds import SCORE_VARIANCES, simulate_scores
from mace.simulation.proofs import Simulation, simulate_design
from mace.simulation.tables import as_tables
from ordering.kernel import Array

# The benchmark has the designs of `mace simulate`. Fikse's study also needs as many dams of one
# bull as he had, and then more imports and less favoured sires to keep Large's equations his size.
DESIGNS = {
    "small": (_SMALL := designs.DESIGNS["fikse-small"]),
    "large": (_LARGE := designs.DESIGNS["fikse-large"]),
    "small study": replace(_SMALL, sons_of_single_dams=0.8),
    "large study": replace(
        _LARGE, sons_of_single_dams=1.0, imported_dams=0.8, sire_concentration=2.05
    ),
}
APART = 0.04  # the share of imports in a test of what they do to an ordering
DESIGNS |= {
    f"{name} apart": replace(DESIGNS[f"{name} study"], imported_sires=APART, imported_dams=APART)
    for name in ("small", "large")
}


class System(NamedTuple):
    matrix: sparse.csr_array
    rhs: Array


@lru_cache(maxsize=1)
def simulation(design: str, scale: float, seed: int) -> Simulation:
    return simulate_design(DESIGNS[design].scaled(scale), seed)


def equations_from_arrays(design: str, scale: float, seed: int, reduce: str) -> MixedEquations:
    """For timing the set-up of PCG without the reading of tables."""
    return build_equations(simulation(design, scale, seed).model, Reductions.parse(reduce)).mixed


def mace_equations(design: str, scale: float, seed: int, reduce: Any) -> mace.Equations:
    return equations_of(tables(design, scale, seed), reduce)


def equations_of(data: mace.SimulatedData, reduce: Any) -> mace.Equations:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mace.InputWarning)  # a small scale has empty countries
        return mace.international_equations(
            data.pedigree, data.proofs, data.parameters, reduce=reduce
        )


@lru_cache(maxsize=1)
def tables(design: str, scale: float, seed: int) -> mace.SimulatedData:
    return mace.SimulatedData(*as_tables(simulation(design, scale, seed)))


def write_inputs(data: mace.SimulatedData, folder: Path) -> list[Path]:
    """The three files of `mace.solve`, in its order."""
    files = [folder / f"{table}.csv" for table in ("pedigree", "proofs", "parameters")]
    for file in files:
        getattr(data, file.stem).write_csv(file)
    return files


def mace_system(design: str, scale: float, seed: int, reduce: str) -> System:
    equations = mace_equations(design, scale, seed, reduce)
    return System(equations.matrix, equations.rhs)


def animal_model(pedigree: Path, seed: int, traits: int = 1) -> System:
    """A mean and h2 = 0.25, with simulated records on each animal that has a known parent.

    The traits' genetic correlations are 0.5, and their residual ones 0.2.
    """
    parents = read_pedigree(pedigree).parents
    recorded = sparse.eye_array(parents.shape[1], format="csr")[(parents >= 0).any(axis=0)]
    design = sparse.hstack([np.ones((recorded.shape[0], 1)), recorded], format="csr")
    prior = sparse.block_diag([sparse.csr_array((1, 1)), 3 * a_inverse(*parents)])
    genetic, residual = (np.linalg.inv(r + (1 - r) * np.eye(traits)) for r in (0.5, 0.2))
    matrix = sparse.kron(design.T @ design, residual, "csr") + sparse.kron(prior, genetic, "csr")
    records = np.random.default_rng(seed).standard_normal((design.shape[0], traits))
    return System(sparse.csr_array(matrix), (design.T @ records @ residual).ravel())


def score_model(animals: int, seed: int) -> dict[str, Any]:
    """Misztal's repeatability model as `mace.blup` takes it, with as many records as animals."""
    model = simulate_scores(animals, animals, seed)
    genetic, variances = genetic_of(model), SCORE_VARIANCES
    lineage = genetic.pedigree.lineage
    classes = dict(zip(("herd", "age", "stage"), (each.level for each in model.fixed), strict=True))
    parents = {"sire": lineage.sire + 1, "dam": lineage.dam + 1}
    return {
        "pedigree": pl.DataFrame({"animal": np.arange(animals) + 1} | parents),
        "data": pl.DataFrame({"id": genetic.level[0] + 1, "score": model.observed[:, 0]} | classes),
        "traits": ["score"],
        "residual": [[variances["residual"]]],
        "fixed": {"classes": list(classes)},
        "genetic": {"columns": ["id"], "covariance": [[variances["genetic"]]]},
        "random": [{"column": "id", "covariance": [[variances["permanent"]]]}],
    }


def on_disk(model: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The same model, with files in place of its frames."""
    files = {table: folder / f"{table}.csv" for table in ("pedigree", "data")}
    for table, file in files.items():
        model[table].write_csv(file)
    return model | files


def grid(side: int, seed: int) -> System:
    """The 7-point Laplacian on a cube."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = sparse.csr_array(sparse.kronsum(sparse.kronsum(line, line), line))
    matrix.eliminate_zeros()
    return System(matrix, np.random.default_rng(seed).standard_normal(side**3))


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="sparse-mace-")


def store(system: System) -> Path:
    """Replace the stored system."""
    matrix = system.matrix.sorted_indices()
    matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix)
    path = Path(_folder().name) / "system.pickle"
    with path.open("wb") as file:
        pickle.dump(System(matrix, system.rhs), file, protocol=5)
    return path


def load(path: Path) -> System:
    with path.open("rb") as file:
        return pickle.load(file)
