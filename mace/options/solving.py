"""The solvers' defaults, and the choices that `ordering` and `factor` offer.

Those packages take a second to load, so the help has its own list. A test keeps the two equal.
"""

from typing import Literal

TOLERANCE = 1e-11
MAX_ROUNDS = 20_000

Ordering = Literal["auto", "natural", "mmd", "amd", "metis", "metis-tuned", "minfill"]
Engine = Literal["auto", "builtin", "cholmod"]
Precision = Literal["auto", "double", "mixed"]
A22Method = Literal["auto", "schur", "pattern", "recursive", "dense"]
Rule = Literal[
    "relative-residual",
    "squared-residual",
    "preconditioned-residual",
    "relative-change",
    "largest-change",
    "estimated-error",
    "residual-change",
    "residual-change-by-effect",
    "relative-residual-by-effect",
]
