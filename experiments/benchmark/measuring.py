"""The benchmark's rows in their order, and those that time our own steps one by one."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import blas

import factor
import ordering
from experiments import solvers, systems
from experiments.benchmark import (
    general,
    iterative,
    lactations,
    large,
    real,
    reliabilities,
    rounding,
    routine,
)
from experiments.isolation import Stopwatch, compiling, isolated
from experiments.measurements import Measurements
from factor.scaled import scaled_copy
from factor.supernodal.engine import Supernodal
from mace.errors import warn
from mace.options.solving import require_installed
from ordering.graph import as_graph
from ordering.plan import plan_and_tree

POPULATION = 2
STEPS_SCALE = 0.2  # of Large, for the steps and for the selected inverse
QUICK_SHARE = {"small": 0.1, "large": 0.03}

# Each step adds one thing to the step before it: reduction, ordering, merging, single precision.
STEPS = {
    "Klei, METIS, double": ("klei", "metis", False, False),
    "+ both absorptions": ("klei+ms+dam", "metis", False, False),
    "+ minfill": ("klei+ms+dam", "auto", False, False),
    "+ merging by cost": ("klei+ms+dam", "auto", True, False),
    "+ mixed precision": ("klei+ms+dam", "auto", True, True),
}


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    require_installed("metis")
    seed, paper = measurements.seed, measurements.paper_scale

    def data(design: str, scale: float = 1.0) -> tuple[str, float, int]:
        return design, scale * (1 if paper else QUICK_SHARE[design]), seed

    def klei(*which: Any) -> Callable[[], systems.System]:
        return partial(systems.mace_system, *data(*which), "klei")

    for peer in solvers.untuned_peers():
        warn(f"{peer} seems to lack a tuned BLAS, which makes it far too slow: install OpenBLAS")
    general.measure(measurements)
    real.measure(measurements, pedigrees)
    measurements.row("gemm", isolated, _gemm, 6000 if paper else 1000)
    large.Comparison(measurements).run("3-D grid", partial(systems.grid, 60 if paper else 16, seed))
    growing = large.Comparison(measurements)
    growing.run("Small", klei("small"))
    for scale in large.GROWTH if paper else large.GROWTH[-1:]:
        growing.run(f"Large x {scale}", klei("large", scale))
    growing.run("Large", klei("large"))
    rounding.measure(measurements, klei("large"))

    for name, (reduce, *settings) in STEPS.items():
        system = partial(systems.mace_system, *data("large", STEPS_SCALE), reduce)
        measurements.row(f"step | {name}", _on_stored, system, _step, *settings)
    inverting = _on_stored, klei("large", STEPS_SCALE), _inverse
    measurements.row(f"inverse | Large x {STEPS_SCALE}", *inverting)
    reliabilities.measure(measurements, data("small"), data("large"))
    if paper:
        measurements.row("compiling", compiling, solvers.warm_up)
    iterative.measure(measurements, data("large")[1])
    lactations.measure(measurements)
    routine.measure(measurements)


def _on_stored(build: Callable[[], systems.System], task: Any, *arguments: Any) -> dict[str, Any]:
    return isolated(task, systems.store(build()), *arguments)


def _gemm(watch: Stopwatch, n: int) -> dict[str, float]:
    """Flops a second in each precision: the best of two products of square matrices."""
    rates = {}
    for name, gemm, dtype in (("double", blas.dgemm, "d"), ("single", blas.sgemm, "f")):
        square = np.ones((n, n), dtype, order="F")
        for repeat in "12":
            with watch(name + repeat):
                gemm(1.0, square, square, trans_a=True)
        rates[name] = 2 * n**3 / min(watch.seconds[name + repeat] for repeat in "12")
    return rates


def _step(watch: Stopwatch, path: Path, method: str, merge: bool, single: bool) -> dict[str, Any]:
    solvers.warm_up()
    system = systems.load(path)
    if merge:
        return solvers.ours(system, watch, method, precision="mixed" if single else "double")[1]
    # `Factor` always merges, so this step drives the engine itself.
    with watch("order"):
        graph = as_graph(system.matrix)
        plan, tree = plan_and_tree(graph, method, seed=0)
    with watch("factor"):
        _, scaled = scaled_copy(system.matrix)
        engine = Supernodal(scaled, tree, np.float64, merge=False)
        engine.factorise(scaled)
    with watch("solve"):
        engine.solve(system.rhs[:, None], scaled.scale)
    return {"flops": plan.flops}


def _inverse(watch: Stopwatch, path: Path) -> dict[str, Any]:
    factor.cholesky(systems.grid(4, seed=0).matrix).selected_inverse()
    matrix = systems.load(path).matrix
    plan = ordering.order(matrix)
    with watch("factor"):
        f = factor.cholesky(matrix, plan, precision="double")
    with watch("inverse"):
        inverse = f.selected_inverse()
    return {"error": real.inverse_error(matrix, inverse)}
