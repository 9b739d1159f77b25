"""The solvers' defaults, and the choices that `ordering` and `factor` offer.

Those packages take a second to load, so the help has its own list. A test keeps the two equal.
"""

from importlib import import_module
from numbers import Integral
from typing import Literal

from mace.errors import InputError

TOLERANCE = 1e-11
MAX_ROUNDS = 20_000
SAMPLES = 256
SAMPLES_HELP = (
    f"Draw this many samples for --reliability sampled, in place of {SAMPLES}, which are "
    "doubled if they leave genotyped animals too much noise. The number is rounded up to a "
    "multiple of 32. Four times as many halve the standard errors."
)
WITHOUT_GROUPS_HELP = (
    "Give the reliability of each merit less its share from the random genetic groups. Then it is "
    "near 1 for a bull with thousands of daughters, and 0 for an animal without information."
)
NEEDS_FACTOR = "these reliabilities need the factor: use --solver direct, or --reliability sampled"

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


def require_samples(samples: int | None, *, are_used: bool) -> None:
    if samples is None:
        return
    if isinstance(samples, bool) or not isinstance(samples, Integral) or samples < 1:
        raise InputError(f"--samples must be a whole number of 1 or more, not {samples}")
    if not are_used:
        raise InputError("--samples needs --reliability sampled")


def require_reliabilities(*, without_groups: bool, are_computed: bool) -> None:
    if without_groups and not are_computed:
        raise InputError("--reliability-without-groups needs --reliability or --report")


def require_installed(ordering: str, engine: str = "auto") -> None:
    """Before the work, as these choices need packages that may be missing."""
    try:
        if ordering in NEED_METIS:
            import_module("ordering.metis").require_metis()
        if engine == "cholmod":
            import_module("factor.cholmod").require_cholmod()
    except ImportError as error:
        raise InputError(str(error)) from None
