"""One solution of a stored system, by our solver or a peer, in a process of its own."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import factor
import ordering
from experiments import systems
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import blas_libraries
from experiments.peers import PEERS, installed
from experiments.systems import System
from factor.refinement import refine
from factor.scaled import scaled_copy
from mace.mixed.solving import relative_residual
from ordering.kernel import Array
from ordering.metis import has_metis

Solved = tuple[Array, dict[str, Any]]
OURS = "sparse-mace"
UNKNOWN_BLAS = "no tuned one was found, so its times may be far too long"


def ours(system: System, watch: Stopwatch, method: Any = "auto", **options: Any) -> Solved:
    """The method may also be a function that makes a plan for the matrix."""
    with watch("factor"):
        chosen = method(system.matrix) if callable(method) else method
        f = factor.cholesky(system.matrix, chosen, **options)
    watch.seconds = {"order": f.plan.seconds, "factor": watch.seconds["factor"] - f.plan.seconds}
    with watch("solve"):
        x = f.solve(system.rhs)
    return x, {
        "ordering": f.plan.method,
        "engine": f.engine,
        "precision": f.precision,
        "factor_nonzeros": f.plan.factor_nonzeros,
        "flops": f.plan.flops,
    }


def theirs(system: System, watch: Stopwatch, name: str, mode: str, precision: str) -> Solved:
    """In mixed precision a peer gets our scaling and our refinement."""
    is_mixed, matrix = precision == "mixed", system.matrix
    if is_mixed:
        scaled = scaled_copy(matrix)[1]
        matrix, scale = scaled.matrix, scaled.scale
    peer = PEERS[name](matrix.astype(np.float32) if is_mixed else matrix, mode)
    if peer.orders_apart:
        with watch("order"):
            peer.order()
    with watch("factor"):
        peer.factor()

    def in_single(b: Array) -> Array:
        return peer.solve(b[:, 0].astype(np.float32))[:, None]

    with watch("solve"), warnings.catch_warnings(action="ignore"):  # of single's condition number
        if not is_mixed:
            x = peer.solve(system.rhs)
        elif (refined := refine(matrix, (scale * system.rhs)[:, None], in_single)) is None:
            raise ArithmeticError("the refinement stalled")
        else:
            x = scale * refined[:, 0]
    return x, {"mode": mode, "precision": precision, "package": peer.versions()}


def timed(solver: str, system: Path, limit: float | None = None, **options: Any) -> dict[str, Any]:
    return isolated(_solve, solver, system, options, limit=limit)


def warm_up() -> None:
    """Compile, or load, every kernel that a timed solve may need."""
    small = systems.grid(6, seed=0)
    star = sparse.eye_array(9) + sparse.coo_array(([1] * 9, (range(9), [0] * 9)), (9, 9))
    method: Any
    for method in ("amd", "minfill", *["multisection"] * has_metis()):
        for matrix in (small.matrix, sparse.kron(star, np.ones((2, 2)))):  # twins, and leaves
            ordering.order(matrix, method)
    ordering.order(systems.grid(11, seed=0).matrix)  # large enough to try its given order
    for precision in ("double", "mixed"):
        f = factor.cholesky(small.matrix, precision=precision)
        f.solve(small.rhs)
        f.solve(np.column_stack([small.rhs] * 2))
    factor.cholesky(systems.grid(24, seed=0).matrix).solve(np.ones(24**3))  # on several threads


def blas_of(solver: str) -> list[str]:
    """Once the solver is loaded. A library of its own cannot link to the BLAS in SciPy's wheel."""
    is_scipys = solver in (OURS, "SuperLU")
    return blas_libraries(without=None if is_scipys else "libscipy_openblas") or [UNKNOWN_BLAS]


def untuned_peers() -> list[str]:
    """Found on a tiny system: on a large one such a peer is stopped before it can name its BLAS."""
    tiny = systems.store(systems.grid(4, seed=0))
    rows = {
        name: timed(name, tiny, mode=next(iter(PEERS[name].modes)), precision="double")
        for name in installed()
    }
    return [name for name, row in rows.items() if row.get("blas") == [UNKNOWN_BLAS]]


def _solve(watch: Stopwatch, solver: str, path: Path, options: dict[str, Any]) -> dict[str, Any]:
    def solve(system: System, watch: Stopwatch) -> Solved:
        if solver == OURS:
            return ours(system, watch, **options)
        return theirs(system, watch, solver, **options)

    if solver == OURS:
        warm_up()
    solve(systems.grid(4, seed=0), Stopwatch())
    system = systems.load(path)
    x, details = solve(system, watch)
    residual = relative_residual(system.matrix, x, system.rhs)
    return details | {"residual": residual, "blas": blas_of(solver)}
