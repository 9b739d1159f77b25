"""Animals, records and evaluations. Every subcommand of `mace` is a function here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mace.errors import ConvergenceError, InputError, InputWarning

if TYPE_CHECKING:
    from mace.batches.running import batch
    from mace.demonstration import demo
    from mace.international.evaluation import Evaluation, solve
    from mace.national.evaluation import blup
    from mace.orderings import order
    from mace.pedigrees.selected import a22
    from mace.pedigrees.summary import pedigree
    from mace.simulation.files import simulate

# Raise it whenever a result is corrected: `mace batch` redoes the jobs of any other version.
__version__ = "0.2.0"

__all__ = [
    "ConvergenceError",
    "Evaluation",
    "InputError",
    "InputWarning",
    "a22",
    "batch",
    "blup",
    "demo",
    "order",
    "pedigree",
    "simulate",
    "solve",
]

# Imported on first use, so that `mace --help` does not wait for NumPy and numba.
_HOMES = {
    "Evaluation": "international.evaluation",
    "a22": "pedigrees.selected",
    "batch": "batches.running",
    "blup": "national.evaluation",
    "demo": "demonstration",
    "order": "orderings",
    "pedigree": "pedigrees.summary",
    "simulate": "simulation.files",
    "solve": "international.evaluation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mace' has no attribute '{name}'")
    return getattr(import_module(f"mace.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
