"""Our PCG, from the model's arrays, against SciPy's CG at its best on the ready matrix."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from experiments.records import Row
from experiments.timing import in_turn
from factor import iterative
from mace.mixed.equations import MixedEquations
from mace.mixed.solving import Operators, relative_residual
from ordering.kernel import Array

RESIDUAL = 1e-9
_REPEATS = 5  # on a shared machine a short run on all cores varies by half
_DIAGONAL = "the diagonal"
Choice = Callable[[], Any]  # it builds a preconditioner for SciPy


class _Beaten(Exception):
    pass


def race(
    build: Callable[[], MixedEquations],
    operators: Callable[[MixedEquations], Operators],
) -> Row:
    """The best time of each, after a first run that loads the kernels."""

    def ours() -> Row:
        began = time.perf_counter()
        equations = build()
        (operator, preconditioner), rhs = operators(equations), equations.rhs
        ready = time.perf_counter()
        solution = iterative.pcg(operator, rhs, preconditioner, tolerance=RESIDUAL)
        return {
            "seconds": time.perf_counter() - began,
            "set-up": ready - began,
            "rounds": solution.rounds,
            "residual": solution.residual,
        }

    ours()
    equations = build()
    choices = preconditioners(equations)
    best = fastest_preconditioner(equations, choices)
    runs = in_turn({"ours": ours, "scipy": lambda: scipy_cg(equations, choices[best])[1]}, _REPEATS)
    fastest = {name: min(each, key=lambda run: run["seconds"]) for name, each in runs.items()}
    settings = {"preconditioner": best, "tried": [*choices], "runs": _REPEATS}
    return {"equations": equations.size, **fastest, **settings}


def preconditioners(equations: MixedEquations) -> dict[str, Choice]:
    """Those that a user of SciPy would write, with the likely winner first."""
    matrix, widths = equations.matrix, equations.widths
    choices: dict[str, Choice] = {}
    if widths.max() > 1:
        animals = np.repeat(np.arange(len(widths)), widths)
        choices["a block for each animal"] = partial(iterative.block_diagonal, matrix, animals)
    choices[_DIAGONAL] = partial(iterative.diagonal, matrix)
    choices["symmetric Gauss-Seidel"] = partial(_gauss_seidel, matrix)
    return choices


def fastest_preconditioner(equations: MixedEquations, choices: dict[str, Choice]) -> str:
    """Each is tried for as long as it can still win."""
    best, limit = _DIAGONAL, np.inf
    for name, choice in choices.items():
        with suppress(_Beaten):
            limit, best = scipy_cg(equations, choice, limit)[1]["seconds"], name
    return best


def _gauss_seidel(matrix: sparse.csr_array) -> LinearOperator:
    """A triangle is its own factor. An empty equation gets a 1, so that it has one."""
    diagonal = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1)
    triangle = sparse.csc_array(sparse.tril(matrix, -1) + sparse.diags_array(diagonal))
    lower = splu(triangle, permc_spec="NATURAL", diag_pivot_thresh=0)
    return LinearOperator(matrix.shape, lambda r: lower.solve(diagonal * lower.solve(r), "T"))


def scipy_cg(equations: MixedEquations, choice: Choice, limit: float = np.inf) -> tuple[Array, Row]:
    """Its preconditioner is not timed. It gives up after `limit` seconds."""
    matrix, rhs, preconditioner, rounds = equations.matrix, equations.rhs, choice(), 0

    def count(x: Array) -> None:
        nonlocal rounds
        rounds += 1
        if time.perf_counter() - began > limit:
            raise _Beaten

    began = time.perf_counter()
    x, _ = cg(matrix, rhs, rtol=RESIDUAL, M=preconditioner, callback=count)
    seconds = time.perf_counter() - began
    return x, {"seconds": seconds, "rounds": rounds, "residual": relative_residual(matrix, x, rhs)}


def about_scipy(row: Row) -> str:
    """The rows of version 0.2.0 name only their `blocks`, and nothing for the diagonal."""
    earlier = f"a block for {row['blocks']}" if "blocks" in row else _DIAGONAL
    best = row.get("preconditioner", earlier)
    text = f"SciPy's CG starts from the ready matrix and a ready preconditioner, which is {best}."
    if others := [name for name in row.get("tried", ()) if name != best]:
        *first, last = (f"with {name}" for name in others)
        text += (
            f" It was slower {', '.join(first)} and {last}." if first else f" It was slower {last}."
        )
    return text


RACE_HEADER = [
    "Equations",
    "Our rounds",
    "Ours (s)",
    "Of that, set-up (s)",
    "SciPy's rounds",
    "SciPy (s)",
    "SciPy / ours",
]


def race_cells(row: dict[str, Any]) -> list[str]:
    ours, theirs = row["ours"], row["scipy"]
    return [
        *(
            f"{row['equations']:,}",
            f"{ours['rounds']:,}",
            f"{ours['seconds']:.2f}",
            f"{ours['set-up']:.2f}",
        ),
        *(
            f"{theirs['rounds']:,}",
            f"{theirs['seconds']:.2f}",
            f"{theirs['seconds'] / ours['seconds']:.1f}",
        ),
    ]
