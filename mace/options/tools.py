"""The options of the smaller commands."""

import math
from dataclasses import dataclass
from typing import Literal

from mace.errors import InputError, require_seed
from mace.options.definition import OptionSet, Topic, option
from mace.options.solving import A22Method

Format = Literal["npy", "mtx", "triplets"]
MaceDesign = Literal["fikse-small", "fikse-large"]
Design = Literal[MaceDesign, "flock", "dairy", "countries"]
DEMO_FOLDER = "mace-demo"
_LEAST_SCALE = 0.001


@dataclass(frozen=True)
class PedigreeOptions(OptionSet):
    inverse: bool = option(
        False,
        "Also compute the inverse of the relationship matrix. It counts inbreeding, and has no "
        "genetic groups.",
    )
    repair: bool = option(
        False, "Mend the pedigree's faults, list each change, and keep the file's further columns."
    )


@dataclass(frozen=True)
class A22Options(OptionSet):
    format: Format = option(
        "npy", "Write the inverse for NumPy, for Matrix Market, or as a table of its entries."
    )
    method: A22Method = option(
        "auto",
        "Compute the inverse by this algorithm. All give the same result. auto takes schur, "
        "which eliminates the other animals, and dense inverts A22 as it stands. The rest are "
        "Faux and Gengler's.",
        topic=Topic.SOLVER,
    )


@dataclass(frozen=True)
class OrderOptions(OptionSet):
    seed: int = option(
        0, "The seed of the random numbers in the orderings that use the library METIS."
    )

    def __post_init__(self) -> None:
        require_seed(self.seed)


@dataclass(frozen=True)
class DemoOptions(OptionSet):
    scale: float = option(1.0, "Simulate this many times the usual 109,000 animals.")

    def __post_init__(self) -> None:
        if not _LEAST_SCALE <= self.scale < math.inf:
            raise InputError(
                f"the scale must be a number of at least {_LEAST_SCALE}, not {self.scale}"
            )


@dataclass(frozen=True)
class SimulationOptions(DemoOptions):
    scale: float = option(1.0, "Simulate this many times the design's usual number of animals.")
    seed: int = option(1, "The seed of the random numbers. The same seed gives the same data.")
    national_proofs: bool = option(
        False,
        "For a MACE design, also give the proofs that each country would submit, before they are "
        "deregressed.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_seed(self.seed)


@dataclass(frozen=True)
class Resources(OptionSet):
    """What a batch may use. Its file may say so too."""

    workers: int | None = option(
        None, "Run the jobs in this many local processes. The default is one for each core."
    )
    memory: float | None = option(
        None,
        "Let all running jobs together take this much memory, in GB. The default is 90% of what "
        "is free.",
        "GB",
    )

    def __post_init__(self) -> None:
        if any(each is not None and not each > 0 for each in (self.workers, self.memory)):
            raise InputError("the workers and the memory must be positive")


@dataclass(frozen=True)
class BatchOptions(Resources):
    scheduler: str | None = option(
        None, "Run the jobs on the cluster of the Dask scheduler at this address.", "ADDRESS"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheduler and self.workers is not None:
            raise InputError("a Dask cluster has its own workers: drop --workers")
