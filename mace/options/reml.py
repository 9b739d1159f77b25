"""The options of REML, which `mace reml` and `mace correlations` share."""

from dataclasses import dataclass
from typing import Literal

from mace.errors import InputError, require_seed
from mace.options.definition import OptionSet, option
from mace.options.solving import require_samples

Method = Literal["auto", "exact", "sampled"]
Structure = Literal["unstructured", "diagonal", "held"]
SAMPLES = 64


@dataclass(frozen=True)
class RemlOptions(OptionSet):
    method: Method = option(
        "auto",
        "exact factors the equations in each round, and gives the likelihood. sampled needs no "
        "factor and suits any size, but adds a little noise. auto takes exact unless it is costly.",
    )
    samples: int | None = option(
        None,
        f"The number of samples of the sampled method, {SAMPLES} by default. It is rounded up to a "
        "multiple of 32. Four times as many halve the noise.",
    )
    seed: int = option(0, "The seed of the samples.")
    max_rounds: int = option(200, "The most rounds of REML that this run may take.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_seed(self.seed)
        require_samples(self.samples, are_used=True)
        if self.samples and self.method == "exact":
            raise InputError("the exact method takes no samples: drop --samples or --method exact")
        if self.max_rounds < 1:
            raise InputError(f"the most rounds must be at least 1, not {self.max_rounds}")
