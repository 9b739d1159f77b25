"""Measuring Fikse's tables on simulated data."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from experiments import solvers, systems
from experiments.fikse import populations, sparsity
from experiments.fikse.orderings import PICTURED, plan_for, sizes
from experiments.fikse.populations import Data
from experiments.fikse.published import BOTH, KLEI, MS, TABLE_1, TABLE_3
from experiments.measurements import Measurements, replicates
from experiments.races import RESIDUAL
from experiments.timing import in_turn, timed
from factor import iterative
from factor.cholmod import has_cholmod
from mace.options.solving import require_installed

POPULATION = 2
QUICK_SCALES = {"small": 0.15, "large": 0.04}
SMALLER = {"small": 0.5, "large": 0.2}  # of the large run's animals
OUR_BOTH = "klei+ms+dam"
# Reduction and ordering of the rows under the paper's: with its solver, and with the built-in one.
WIDER_ROWS = {
    "small": [("klei+ms", "mmd"), ("klei+dam", "mmd"), (OUR_BOTH, "mmd"), (OUR_BOTH, "metis")],
    "large": [],
}
BUILT_IN_ROWS = {"small": [(KLEI, "auto"), (OUR_BOTH, "auto")], "large": [(OUR_BOTH, "auto")]}
SLOWEST, FASTEST = (KLEI, "mmd"), (BOTH, "metis")  # of his rows for Small
SHUFFLED_ROWS = [(KLEI, "mmd"), (MS, "mmd"), (BOTH, "mmd"), (MS, "metis"), (BOTH, "metis")]
REPEATS, SHUFFLES = 3, 5


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    require_installed("metis")
    engine, row = "cholmod" if has_cholmod() else "builtin", measurements.row

    def data_of(design: str, number: int = 0, variant: str = "study") -> Data:
        """The large run's, or a smaller population's."""
        scale = 1.0 if measurements.paper_scale else QUICK_SCALES[design]
        return (
            f"{design} {variant}",
            scale * (SMALLER[design] if number else 1),
            measurements.seed + number,
        )

    for design in TABLE_3:
        data = data_of(design)
        row(f"{design} counts", count_table_1, data)
        for reduce, method in (*TABLE_3[design], *WIDER_ROWS[design]):
            row(f"{design} {reduce} {method}", _solve, data, reduce, method, engine, "double")
        for reduce, method in BUILT_IN_ROWS[design]:
            row(f"{design} {reduce} {method} ours", _solve, data, reduce, method, "builtin", "auto")
        for reduce in (KLEI, BOTH, OUR_BOTH):
            row(f"pcg | {design} | {reduce}", _iterate, data, reduce)
        for number in replicates():
            row(f"smaller | {design} | {number}", _count, data_of(design, number), TABLE_3[design])
    for number in replicates():
        row(
            f"apart | large | {number}", _count, data_of("large", number, "apart"), TABLE_3["large"]
        )
    for share in populations.IMPORTED_SIRES:
        row(f"imports | {share}", populations.with_imports, data_of("small"), share)
    row("grandsires", populations.with_grandsires, data_of("small"))
    row("dense", lambda: [populations.dense_vertices(data_of("large", n)) for n in (0, 1)])
    row("time | small", _repeat, data_of("small"), engine)
    row("shuffled | small", _shuffled, data_of("small", 1))
    for method in PICTURED:
        row(f"sparsity {method}", _pictures, data_of("small"), method)


def count_table_1(data: Data) -> dict[str, float]:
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
    only_calf = (population.dam >= 0) & (offspring[population.dam] == 1)
    table = {name: int(np.sum(count)) for name, count in zip(TABLE_1, counted, strict=True)}
    return {**table, "bulls among only calves": float(male[only_calf].mean())}


def _solve(data: Data, reduce: str, method: str, engine: str, precision: str) -> dict[str, Any]:
    system = systems.mace_system(*data, reduce)
    plan = partial(plan_for, method=method) if method == "mmd" else method
    options = {"method": plan, "engine": engine, "precision": precision}
    counts = {"rank": len(system.rhs), "upper_nonzeros": sparse.triu(system.matrix).nnz}
    return counts | solvers.timed(solvers.OURS, systems.store(system), None, **options)


def _iterate(data: Data, reduce: str) -> dict[str, list[float]]:
    """Rounds and seconds, on the matrix with its diagonal and on the data with the block factor."""
    equations, row = systems.mace_equations(*data, reduce), {}
    for name, matrix, preconditioner in (
        ("diagonal", equations.matrix, iterative.diagonal(equations.matrix)),
        ("block factor", equations.operator, equations.preconditioner),
    ):
        iterative.pcg(matrix, equations.rhs, preconditioner, tolerance=0.5)  # loads the kernels
        solve = partial(iterative.pcg, matrix, equations.rhs, preconditioner, tolerance=RESIDUAL)
        seconds, solution = timed(solve)
        row[name] = [solution.rounds, seconds]
    return row


def _count(data: Data, rows: Iterable[tuple[str, str]]) -> dict[str, Any]:
    return {
        f"{reduce} {method}": sizes(systems.mace_system(*data, reduce).matrix, method)
        for reduce, method in rows
    }


def _shuffled(data: Data) -> list[dict[str, Any]]:
    """Numbering the equations at random changes nothing but how an ordering breaks its ties."""
    shuffles: list[dict[str, Any]] = [{} for _ in range(SHUFFLES)]
    rng = np.random.default_rng(data[2])
    for reduce, method in SHUFFLED_ROWS:
        matrix = systems.mace_system(*data, reduce).matrix
        for counts in shuffles:
            order = rng.permutation(matrix.shape[0])
            counts[f"{reduce} {method}"] = sizes(matrix[order][:, order], method)
    return shuffles


def _repeat(data: Data, engine: str) -> dict[str, list[Any]]:
    def seconds(reduce: str, method: str) -> Any:
        row = _solve(data, reduce, method, engine, "double")
        return {key: row[key] for key in ("seconds", "total", "failed") if key in row}

    return in_turn({" ".join(row): partial(seconds, *row) for row in (SLOWEST, FASTEST)}, REPEATS)


def _pictures(data: Data, method: str) -> dict[str, Any]:
    return sparsity.pictures(systems.mace_system(*data, KLEI).matrix, method)
