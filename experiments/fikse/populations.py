"""Other populations that fit Fikse's figures, and his two kinds of pedigree."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

import mace
import ordering
from experiments import systems
from experiments.fikse.orderings import sizes
from experiments.fikse.published import BOTH, KLEI
from mace.simulation.designs import Design
from mace.simulation.proofs import simulate_design
from mace.simulation.tables import as_tables
from ordering.graph import as_graph

Data = tuple[str, float, int]  # design, scale and seed
IMPORTED_SIRES = (0.04, 0.1, 0.2, 0.4, 0.7)
DENSE = 50  # times the mean degree, in his tuning of METIS
_CONCENTRATIONS, _HALVINGS = (1.2, 2.8), 6


def with_imports(data: Data, share: float) -> dict[str, Any]:
    """The sires' concentration is bisected, until Klei's factor is the study's own again.

    Dams are imported no more often than sires. The search uses the package's quick MMD on both
    sides, and the counts use Liu's.
    """
    name, scale, seed = data
    study = systems.DESIGNS[name].scaled(scale)

    def simulated(design: Design) -> mace.SimulatedData:
        return mace.SimulatedData(*as_tables(simulate_design(design, seed)))

    def factor(design: Design) -> int:
        matrix = systems.equations_of(simulated(design), KLEI).matrix
        return ordering.order(matrix, "mmd").factor_nonzeros

    def at(concentration: float) -> Design:
        dams = min(share, study.imported_dams)
        return replace(
            study, imported_sires=share, imported_dams=dams, sire_concentration=concentration
        )

    design, (low, high) = study, _CONCENTRATIONS
    if share != study.imported_sires:
        target = factor(study)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if factor(at(middle)) > target else (low, middle)
        design = at((low + high) / 2)
    tables = simulated(design)
    row: dict[str, Any] = {"concentration": design.sire_concentration}
    for reduce, methods in ((KLEI, ["mmd"]), (BOTH, ["mmd", "metis"])):
        matrix = systems.equations_of(tables, reduce).matrix
        row |= {f"{reduce} {method}": sizes(matrix, method) for method in methods}
    return row


def with_grandsires(data: Data) -> dict[str, Any]:
    """The same bulls and proofs, with each dam replaced by her sire and a group for her dam."""
    tables = systems.tables(*data)
    dams = tables.pedigree.select(dam="animal", mgs="sire", mgs_group="sire_group")
    bulls = (
        tables.pedigree.filter(sex="M")
        .join(dams, on="dam", how="left", maintain_order="left")
        .with_columns(pl.col("mgs_group").fill_null(pl.col("dam_group")))
    )
    # An unknown granddam joins the group of the unknown dams of her grandson's country and year.
    group = pl.col("dam_group").drop_nulls().first().over("country", "birth_year")
    pedigree = bulls.select("animal", "sire", "mgs", "sire_group", "mgs_group", mgd_group=group)
    matrix = systems.equations_of(replace(tables, pedigree=pedigree), KLEI).matrix
    return {"animals": len(pedigree), **sizes(matrix, "mmd")}


def dense_vertices(data: Data) -> int:
    degree = np.diff(as_graph(systems.mace_system(*data, BOTH).matrix).start)
    return int((degree >= DENSE * degree.mean()).sum())
