"""Timing each solver on each system, and our own steps one by one."""

import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import blas

import factor
import mace
import ordering
from experiments import solvers, systems
from experiments.benchmark import iterative
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from experiments.solvers import OURS, PEERS
from factor.scaled import scaled_copy
from factor.supernodal.engine import Supernodal
from mace.options.solving import require_installed
from ordering.graph import as_graph
from ordering.plan import plan_and_tree

POPULATION = 1
GROWTH = (0.1, 0.2, 0.5)
STEPS_SCALE = 0.5
QUICK_SHARE = {"small": 0.1, "large": 0.03}
LIMIT_IN_OUR_TIMES = 7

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

    def data(design: str, scale: float = 1.0, seed: int = seed) -> tuple[str, float, int]:
        return design, scale * (1 if paper else QUICK_SHARE[design]), seed

    def klei(*which: Any) -> Callable[[], systems.System]:
        return partial(systems.mace_system, *data(*which), "klei")

    measurements.row("gemm", isolated, _gemm, 6000 if paper else 1000)
    compare = partial(_compare, measurements)
    for path in pedigrees:
        compare(f"animal model of {path.name}", partial(systems.animal_model, path, seed))
    compare("3-D grid", partial(systems.grid, 60 if paper else 16, seed))
    compare("Small", klei("small"))
    too_slow: set[str] = set()
    for scale in GROWTH if paper else GROWTH[-1:]:
        too_slow |= compare(f"Large x {scale}", klei("large", scale), too_slow)
    large = {"Large": seed, "Large, second seed": seed + 1} if paper else {"Large": seed}
    for name, each in large.items():
        too_slow |= compare(name, klei("large", 1.0, each), too_slow)

    for name, (reduce, *settings) in STEPS.items():
        system = partial(systems.mace_system, *data("large", STEPS_SCALE), reduce)
        measurements.row(f"step | {name}", _on_stored, system, _step, *settings)
    for name, each in large.items():
        measurements.row(f"inverse | {name}", _on_stored, klei("large", 1.0, each), _inverse)
    measurements.row("reliability | Large", isolated, _reliability, *data("large"))
    for name, each in large.items():
        for design, label in (("small", name.replace("Large", "Small")), ("large", name)):
            for method in ("amd", "metis", "minfill", *["mmd"] * (design == "small")):
                measurements.row(
                    f"ordering | {label} | {method}", _flops, klei(design, 1.0, each), method
                )
    if paper:
        measurements.row("compiling", _compiling)
    iterative.measure(measurements, data("large")[1])


def _compare(
    measurements: Measurements,
    name: str,
    build: Callable[[], systems.System],
    too_slow: set[str] | None = None,
) -> set[str]:
    """Every solver on one system. Returns those that ran out of time."""
    stored = cache(lambda: systems.store(build()))

    def run(solver: str, limit: float | None) -> dict[str, Any]:
        if solver in (too_slow or ()):
            return {"failed": "not run: over the limit above"}
        if solver != "MUMPS":
            return solvers.timed(solver, stored(), limit)
        # MUMPS's own choice of ordering is poor here. On Large, AMF's factor is far the smallest.
        methods = ["amf"] if name.startswith("Large") else ["amf", "qamd", "scotch"]
        tries = [solvers.timed(solver, stored(), limit, method=method) for method in methods]
        return min(tries, key=lambda row: row.get("total", np.inf))

    measurements.row(f"size | {name}", lambda: len(systems.load(stored()).rhs))
    own = measurements.row(f"solve | {name} | {OURS}", run, OURS, None)
    limit = max(30 if measurements.paper_scale else 5, LIMIT_IN_OUR_TIMES * own.get("total", 0))
    return {
        peer
        for peer in filter(solvers.is_installed, PEERS)
        if "limit" in measurements.row(f"solve | {name} | {peer}", run, peer, limit)
    }


def _on_stored(build: Callable[[], systems.System], task: Any, *arguments: Any) -> dict[str, Any]:
    return isolated(task, systems.store(build()), *arguments)


def _flops(build: Callable[[], systems.System], method: Any) -> dict[str, float]:
    plan = ordering.order(build().matrix, method)
    return {"factor_nonzeros": plan.factor_nonzeros, "flops": plan.flops}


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
        _, (matrix, scale) = scaled_copy(system.matrix)
        engine = Supernodal(matrix, tree, np.float64, merge=False)
        engine.factorise(matrix)
    with watch("solve"):
        engine.backward(engine.forward((scale * system.rhs)[engine.permutation, None]))
    return {"flops": plan.flops}


def _inverse(watch: Stopwatch, path: Path) -> dict[str, Any]:
    factor.cholesky(systems.grid(4, seed=0).matrix).selected_inverse()
    matrix = systems.load(path).matrix
    plan = ordering.order(matrix)
    with watch("factor"):
        f = factor.cholesky(matrix, plan, precision="double")
    with watch("inverse"):
        inverse = f.selected_inverse()
    # Every diagonal entry of A A^-1 needs only entries on A's pattern.
    return {"error": float(abs((matrix * inverse).sum(axis=1) - 1).max())}


def _reliability(watch: Stopwatch, design: str, scale: float, seed: int) -> dict[str, Any]:
    """A whole run with `--reliability fast`."""
    data = systems.tables(design, scale, seed)
    with watch("fast"):
        result = mace.solve(data.pedigree, data.proofs, data.parameters, reliability="fast")
    return {"phases": result.run["seconds"], **result.run["sampling"]}


def _compiling() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as empty:
        return isolated(_first_solves, environment={"NUMBA_CACHE_DIR": empty})


def _first_solves(watch: Stopwatch) -> dict[str, Any]:
    with watch("compiling"):
        solvers.warm_up()
    return {}
