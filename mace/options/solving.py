"""The solvers' defaults, and the choices that `ordering` and `factor` offer.

Those packages take a second to load, so the help has its own list. A test keeps the two equal.
"""

from importlib import import_module
from typing import Literal

from mace.errors import InputError

TOLERANCE = 1e-11
MAX_ROUNDS = 20_000

Ordering = Literal[
    "auto", "natural", "mmd", "amd", "metis", "metis-tuned", "minfill", "multisection"
]
NEED_METIS = ("metis", "metis-tuned", "multisection")
Engine = Literal["auto", "builtin", "cholmod"]
Precision = Literal["auto", "double", "mixed"]
A22Method = Literal["auto", "schur", "pattern", "recursive", "dense", "faux-a", "faux-b"]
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


def require_installed(ordering: str, engine: str = "auto") -> None:
    """Before the work, as these choices need packages that may be missing."""
    try:
        if ordering in NEED_METIS:
            import_module("ordering.metis").require_metis()
        if engine == "cholmod":
            import_module("factor.cholmod").require_cholmod()
    except ImportError as error:
        raise InputError(str(error)) from None
