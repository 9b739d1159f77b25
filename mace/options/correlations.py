"""The options that only `mace correlations` has."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal

from mace.errors import InputError
from mace.options.definition import OptionSet, Topic, option
from mace.options.international import ModelOptions
from mace.options.reading import DataReading
from mace.options.reml import RemlOptions

Residual = Literal["tied", "free"]


@dataclass(frozen=True)
class CorrelationOptions(OptionSet):
    residual: Residual = option(
        "tied",
        "With tied, each country keeps its given heritability, so its residual variance follows "
        "its sire variance. With free, the residual variances are estimated too.",
        topic=Topic.MODEL,
    )
    factors: int | None = option(
        None,
        "Explain the correlations by this many hidden traits that all countries share, which "
        "takes fewer parameters. It must be less than the number of countries.",
        "K",
        topic=Topic.MODEL,
    )
    report: bool = option(
        False,
        "Also write report.html, a page that shows the estimates as heat maps.",
        topic=Topic.RESULTS,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        k = self.factors
        if k is not None and (isinstance(k, bool) or not isinstance(k, Integral) or k < 1):
            raise InputError(f"--factors must be a whole number of 1 or more, not {k}")

    def require_countries(self, count: int, source: str) -> None:
        if self.factors is not None and self.factors >= count:
            raise InputError(
                f"--factors must be less than the number of countries, and {source} has {count}: "
                f"give fewer than {count}, or drop the flag to estimate every correlation"
            )


SETS = (CorrelationOptions, RemlOptions, ModelOptions, DataReading)
