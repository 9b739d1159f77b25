"""Our solver and its peers behind one call, each with its best ordinary settings."""

from collections.abc import Callable
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from scipy import sparse
from scipy.sparse.linalg import splu

import factor
import ordering
from experiments import systems
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import blas_libraries
from experiments.systems import System
from factor.cholmod import Library
from mace.mixed.solving import relative_residual
from ordering.kernel import Array

Solved = tuple[Array, dict[str, Any]]
OURS = "sparse-mace"


def ours(system: System, watch: Stopwatch, method: Any = "auto", **options: Any) -> Solved:
    with watch("factor"):
        f = factor.cholesky(system.matrix, method, **options)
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


def cholmod(system: System, watch: Stopwatch) -> Solved:
    """Supernodal, with the better of its AMD and METIS."""
    lower = sparse.tril(system.matrix, format="csc")
    with watch("order"):
        library = Library(lower, "default", wide=lower.nnz > 4e6)
    with watch("factor"):
        library.factorise(lower)
    with watch("solve"):
        return library.solve(system.rhs, "A"), {"package": _version("scikit-sparse")}


def pardiso(system: System, watch: Stopwatch) -> Solved:
    """Positive definite mode. pypardiso has no public call for a single phase."""
    import pypardiso

    solver = pypardiso.PyPardisoSolver(mtype=2)
    upper = sparse.csr_matrix(sparse.triu(system.matrix, format="csr"))
    for name, phase in (("order", 11), ("factor", 22), ("solve", 33)):
        solver.set_phase(phase)
        with watch(name):
            x = solver._call_pardiso(upper, system.rhs)
    return x, {"package": f"{_version('pypardiso')}, {_version('mkl')}"}


def mumps(system: System, watch: Stopwatch, method: str) -> Solved:
    """Positive definite mode, which python-mumps offers only through its lower layer."""
    import mumps as library

    context = library.Context()
    context.mumps_instance, context.dtype = library._mumps.dmumps(False, 1), "d"
    context.set_matrix(system.matrix, symmetric=True)
    with watch("order"):
        context.analyze(ordering=method)
    with watch("factor"):
        context.factor(reuse_analysis=True)
    with watch("solve"):
        return context.solve(system.rhs), {"package": _version("python-mumps"), "ordering": method}


def superlu(system: System, watch: Stopwatch) -> Solved:
    """Symmetric mode without pivoting. It orders inside its factorisation."""
    matrix = sparse.csc_array(system.matrix)
    with watch("factor"):
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    with watch("solve"):
        return lu.solve(system.rhs), {"package": _version("scipy")}


_SOLVERS: dict[str, tuple[Callable[..., Solved], str]] = {
    OURS: (ours, "factor"),
    "CHOLMOD": (cholmod, "sksparse"),
    "PARDISO": (pardiso, "pypardiso"),
    "MUMPS": (mumps, "mumps"),
    "SuperLU": (superlu, "scipy"),
}
PEERS = tuple(_SOLVERS)[1:]


def is_installed(solver: str) -> bool:
    return find_spec(_SOLVERS[solver][1]) is not None


def timed(solver: str, system: Path, limit: float | None = None, **options: str) -> dict[str, Any]:
    """Solve a stored system in a process of its own."""
    return isolated(_solve, solver, system, options, limit=limit)


def warm_up() -> None:
    """Compile, or load, every kernel that a timed solve may need."""
    small = systems.grid(4, seed=0)
    ordering.order(small.matrix, "amd")
    for precision in ("double", "mixed"):
        factor.cholesky(small.matrix, precision=precision).solve(small.rhs)


def _solve(watch: Stopwatch, solver: str, path: Path, options: dict[str, str]) -> dict[str, Any]:
    solve, ours_loaded = _SOLVERS[solver][0], blas_libraries()
    if solver == OURS:
        warm_up()
    solve(systems.grid(4, seed=0), Stopwatch(), **options)
    system = systems.load(path)
    x, details = solve(system, watch, **options)
    blas = [each for each in blas_libraries() if each not in ours_loaded] or ours_loaded
    return details | {"residual": relative_residual(system.matrix, x, system.rhs), "blas": blas}


def _version(package: str) -> str:
    return f"{package} {metadata.version(package)}"
