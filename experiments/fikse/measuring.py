"""Measuring Fikse's tables on simulated data."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import ordering
from experiments import solvers, systems
from experiments.fikse.published import TABLE_1, TABLE_3
from experiments.measurements import Measurements
from experiments.races import RESIDUAL
from factor import iterative
from factor.cholmod import has_cholmod
from factor.supernodal.symbolic import Symbolic
from mace.options.solving import require_installed
from ordering.graph import as_graph, inverse_permutation
from ordering.kernel import Array
from ordering.plan import plan_and_tree

QUICK_SCALES = {"small": 0.15, "large": 0.04}
BINS = 96  # along a side of a sparsity picture
DECADES = 6  # of density that its nine shades span

# Reduction, ordering and precision of the rows that go under the paper's, on the built-in engine.
OUR_ROWS = {
    "small": [
        ("klei+ms", "metis", "double"),
        ("klei+ms+dam", "metis", "double"),
        ("klei", "auto", "auto"),
        ("klei+ms+dam", "auto", "auto"),
    ],
    "large": [("klei", "auto", "auto"), ("klei+ms+dam", "auto", "auto")],
}


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    require_installed("metis")
    engine = "cholmod" if has_cholmod() else "builtin"
    for design in TABLE_3:
        data = design, 1.0 if measurements.paper_scale else QUICK_SCALES[design], measurements.seed
        measurements.row(f"{design} counts", count_table_1, data)
        for reduce, method in TABLE_3[design]:
            measurements.row(
                f"{design} {reduce} {method}", _solve, data, reduce, method, engine, "double"
            )
        for reduce, method, precision in OUR_ROWS[design]:
            key = f"{design} {reduce} {method} ours"
            measurements.row(key, _solve, data, reduce, method, "builtin", precision)
        for reduce in ("klei", "klei+ms", "klei+dam", "klei+ms+dam"):
            measurements.row(f"pcg | {design} | {reduce}", _iterate, data, reduce)
        if design == "small":
            for method in ordering.METHODS[1:]:
                measurements.row(f"sparsity {method}", _sparsity, data, method)


def count_table_1(data: tuple[str, float, int]) -> dict[str, int]:
    simulation = systems.simulation(*data)
    model, population = simulation.model, simulation.population
    n, male = len(population.male), population.male
    parents = np.concatenate([population.sire, population.dam])
    offspring = np.bincount(parents[parents >= 0], minlength=n)
    records = np.bincount(model.records.node - model.lineage.n_groups, minlength=n)
    counted: list[Any] = [
        *(model.n_countries, model.lineage.n_groups, n, male, ~male),
        *(~male & (offspring == 1), ~male & (offspring > 1)),
        *(records, records > 0, records == 1, records > 1),
        *((records > 0) & (offspring == 0), (records > 0) & (offspring > 0)),
    ]
    return {name: int(np.sum(count)) for name, count in zip(TABLE_1, counted, strict=True)}


def _solve(
    data: tuple[str, float, int], reduce: str, method: str, engine: str, precision: str
) -> dict[str, Any]:
    system = systems.mace_system(*data, reduce)
    options = {"method": method, "engine": engine, "precision": precision}
    sizes = {"rank": len(system.rhs), "upper_nonzeros": sparse.triu(system.matrix).nnz}
    return sizes | solvers.timed(solvers.OURS, systems.store(system), None, **options)


def _iterate(data: tuple[str, float, int], reduce: str) -> dict[str, list[float]]:
    """Rounds and seconds, on the matrix with its diagonal and on the data with the block factor."""
    equations, row = systems.mace_equations(*data, reduce), {}
    for name, matrix, preconditioner in (
        ("diagonal", equations.matrix, iterative.diagonal(equations.matrix)),
        ("block factor", equations.operator, equations.preconditioner),
    ):
        iterative.pcg(matrix, equations.rhs, preconditioner, tolerance=0.5)  # loads the kernels
        began = time.perf_counter()
        rounds = iterative.pcg(matrix, equations.rhs, preconditioner, tolerance=RESIDUAL).rounds
        row[name] = [rounds, time.perf_counter() - began]
    return row


def _sparsity(data: tuple[str, float, int], method: str) -> dict[str, Any]:
    """The density of the permuted Klei equations and of their factor, on a coarse grid."""
    matrix = systems.mace_system(*data, "klei").matrix
    graph, n = as_graph(matrix), matrix.shape[0]
    plan, tree = plan_and_tree(graph, method, seed=0)
    symbolic = Symbolic(tree, merge=False)
    panels, bin_of = symbolic.panels(graph), np.arange(n) * BINS // n

    def tally(first: Array, second: Array) -> sparse.csr_array:
        shape = max(BINS, int(first.max()) + 1), BINS
        return sparse.csr_array((np.ones(len(first)), (first, second)), shape)

    position = inverse_permutation(symbolic.permutation)
    equations = tally(*(bin_of[position[index]] for index in matrix.tocoo().coords)).toarray()
    # Without merging, every column of a supernode has all its rows from the diagonal down.
    leading, supernode = np.unique(panels.leading, return_inverse=True)
    lengths = (panels.row_end - panels.row_start)[leading]
    rows = tally(np.repeat(np.arange(len(leading)), lengths), bin_of[panels.rows])
    factor = np.tril((rows.T @ tally(supernode[panels.of_column], bin_of)).toarray())
    return {
        "size": n,
        "factor_nonzeros": plan.factor_nonzeros,
        "equations": _shades(equations / (n / BINS) ** 2),
        "factor": _shades(factor / (n / BINS) ** 2),
    }


def _shades(density: Array) -> list[str]:
    """A digit a cell: 0 is empty, and 1 to 9 span `DECADES` up to full."""
    level = np.ceil(9 * (1 + np.log10(np.maximum(density, 1e-300)) / DECADES))
    digits = np.where(density > 0, np.clip(level, 1, 9), 0).astype(int)
    return ["".join(map(str, row)) for row in digits]
