"""Our PCG, from the model's arrays, against SciPy's CG on the ready matrix."""

import time
from collections.abc import Callable
from typing import Any

from scipy.sparse.linalg import cg

from factor import iterative
from mace.mixed.equations import MixedEquations
from mace.mixed.solving import Operators, relative_residual

RESIDUAL = 1e-9
_REPEATS = 2


def race(
    build: Callable[[], MixedEquations],
    operators: Callable[[MixedEquations], Operators],
) -> dict[str, Any]:
    """The best time of each. The first of our runs also loads the kernels."""
    ours, theirs = [], []
    for _ in range(_REPEATS + 1):
        began = time.perf_counter()
        equations = build()
        (operator, preconditioner), rhs = operators(equations), equations.rhs
        ready = time.perf_counter()
        solution = iterative.pcg(operator, rhs, preconditioner, tolerance=RESIDUAL)
        ours.append((time.perf_counter() - began, ready - began))
    matrix = equations.matrix
    for _ in range(_REPEATS):
        rounds: list[Any] = []  # SciPy passes the same array each time
        began = time.perf_counter()
        x, _ = cg(matrix, rhs, rtol=RESIDUAL, M=iterative.diagonal(matrix), callback=rounds.append)
        theirs.append(time.perf_counter() - began)
    return {
        "equations": equations.size,
        "ours": {
            "seconds": min(ours)[0],
            "set-up": min(ours)[1],
            "rounds": solution.rounds,
            "residual": solution.residual,
        },
        "scipy": {
            "seconds": min(theirs),
            "rounds": len(rounds),
            "residual": relative_residual(matrix, x, rhs),
        },
    }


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
