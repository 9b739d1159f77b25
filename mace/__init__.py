"""Animals, records and evaluations. Every subcommand of `mace` is a function here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mace.errors import ConvergenceError, InputError, InputWarning

if TYPE_CHECKING:
    from mace.runs.a22 import SelectedInverse, a22
    from mace.runs.batch import Batch, batch
    from mace.runs.blup import NationalEvaluation, blup
    from mace.runs.convert import Conversion, convert
    from mace.runs.correlations import EstimatedCorrelations, correlations
    from mace.runs.demo import Demo, demo
    from mace.runs.equations import Equations, international_equations, national_equations
    from mace.runs.genotype_operator import GenotypeOperator, genotype_operator
    from mace.runs.order import order
    from mace.runs.pedigree import CheckedPedigree, pedigree
    from mace.runs.predict import Prediction, predict
    from mace.runs.reml import VarianceComponents, reml
    from mace.runs.simulate import (
        SimulatedCountries,
        SimulatedDairy,
        SimulatedData,
        SimulatedFlock,
        simulate,
    )
    from mace.runs.solve import Evaluation, solve
    from mace.runs.submit import Submission, submit
    from mace.runs.validate import Validation, validate

# Raise it whenever a result is corrected: `mace batch` redoes the jobs of any other version.
__version__ = "0.3.0"

__all__ = [
    "Batch",
    "CheckedPedigree",
    "ConvergenceError",
    "Conversion",
    "Demo",
    "Equations",
    "EstimatedCorrelations",
    "Evaluation",
    "GenotypeOperator",
    "InputError",
    "InputWarning",
    "NationalEvaluation",
    "Prediction",
    "SelectedInverse",
    "SimulatedCountries",
    "SimulatedDairy",
    "SimulatedData",
    "SimulatedFlock",
    "Submission",
    "Validation",
    "VarianceComponents",
    "a22",
    "batch",
    "blup",
    "convert",
    "correlations",
    "demo",
    "genotype_operator",
    "international_equations",
    "national_equations",
    "order",
    "pedigree",
    "predict",
    "reml",
    "simulate",
    "solve",
    "submit",
    "validate",
]

# Imported on first use, so that `mace --help` does not wait for NumPy and numba.
_HOMES = {
    "Batch": "batch",
    "CheckedPedigree": "pedigree",
    "Conversion": "convert",
    "Demo": "demo",
    "Equations": "equations",
    "EstimatedCorrelations": "correlations",
    "Evaluation": "solve",
    "GenotypeOperator": "genotype_operator",
    "NationalEvaluation": "blup",
    "Prediction": "predict",
    "SelectedInverse": "a22",
    "SimulatedCountries": "simulate",
    "SimulatedDairy": "simulate",
    "SimulatedData": "simulate",
    "SimulatedFlock": "simulate",
    "Submission": "submit",
    "Validation": "validate",
    "VarianceComponents": "reml",
    "a22": "a22",
    "batch": "batch",
    "blup": "blup",
    "convert": "convert",
    "correlations": "correlations",
    "demo": "demo",
    "genotype_operator": "genotype_operator",
    "international_equations": "equations",
    "national_equations": "equations",
    "order": "order",
    "pedigree": "pedigree",
    "predict": "predict",
    "reml": "reml",
    "simulate": "simulate",
    "solve": "solve",
    "submit": "submit",
    "validate": "validate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mace' has no attribute '{name}'")
    import_module("mace.process").require_address_space()
    return getattr(import_module(f"mace.runs.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
