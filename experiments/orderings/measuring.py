"""Each ordering's fill, flops and time. No factor is computed."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from scipy import sparse

import mace
import ordering
from experiments import solvers, systems
from experiments.measurements import Measurements, pedigree_name
from experiments.timing import shortest
from mace.options.solving import require_installed
from ordering.graph import as_graph
from ordering.peeling import Core
from ordering.plan import plan_and_tree
from ordering.twins import Twins

POPULATION = 1
QUICK_SHARE = 0.05
REPEATING = 0.1  # seconds
Build = Callable[[], systems.System | mace.Equations]


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    require_installed("metis")
    seed, share = measurements.seed, 1.0 if measurements.paper_scale else QUICK_SHARE

    def of_mace(design: str, scale: float = 1.0, reduce: str = "klei") -> Build:
        return partial(systems.mace_system, design, scale * share, seed, reduce)

    builds: dict[str, Build] = {
        f"{pedigree_name(path)}, {traits} trait{'s' * (traits > 1)}": partial(
            systems.animal_model, path, seed, traits
        )
        for path in pedigrees
        for traits in (1, 3)
    }
    builds |= {
        "national": lambda: mace.national_equations(systems.score_model(int(1e5 * share), seed)),
        "3-D grid": partial(systems.grid, round(60 * share ** (1 / 3)), seed),
        "Small, apart": of_mace("small apart"),
        "Small": of_mace("small"),
        "Large x 0.2": of_mace("large", 0.2),
        "Large, absorbed": of_mace("large", reduce="klei+ms+dam"),
        "Large": of_mace("large"),
    }
    solvers.warm_up()
    for name, build in builds.items():
        matrix = cache(partial(_matrix, build))
        measurements.row(f"system | {name}", _describe, matrix)
        for method in ordering.METHODS:
            measurements.row(f"order | {name} | {method}", _order, matrix, method)


def _matrix(build: Build) -> sparse.csr_array:
    return build().matrix


def _describe(matrix: Callable[[], sparse.csr_array]) -> dict[str, int]:
    twins = Twins(graph := as_graph(matrix()))
    return {
        "equations": graph.size,
        "upper_nonzeros": graph.size + len(graph.neighbours) // 2,
        "core": Core(twins.graph, twins.weight).graph.size,
    }


def _order(matrix: Callable[[], sparse.csr_array], method: str) -> dict[str, Any]:
    graph, found = as_graph(matrix()), []
    seconds = shortest(lambda: found.append(plan_and_tree(graph, method, seed=0)), REPEATING)
    plan, tree = found[-1]
    return {
        "chosen": plan.method,
        "factor_nonzeros": plan.factor_nonzeros,
        "flops": plan.flops,
        "longest": int(tree.counts.max()),
        "seconds": seconds,
    }
