"""The options of the smaller commands."""

import math
from dataclasses import dataclass
from typing import Literal

from mace.errors import InputError, require_seed
from mace.options.definition import OptionSet, option
from mace.options.solving import A22Method

Format = Literal["npy", "mtx", "triplets"]
MaceDesign = Literal["fikse-small", "fikse-large"]
Design = Literal[MaceDesign, "flock"]
DEMO_FOLDER = "mace-demo"
_LEAST_SCALE = 0.001


@dataclass(frozen=True)
class PedigreeOptions(OptionSet):
    inverse: bool = option(
        False, "Also make the inverse of the relationship matrix, with inbreeding and no groups."
    )
    repair: bool = option(
        False, "Mend the faults, list each change, and keep the file's further columns."
    )


@dataclass(frozen=True)
class A22Options(OptionSet):
    format: Format = option(
        "npy", "Write the inverse for NumPy, for Matrix Market, or as a table of its entries."
    )
    method: A22Method = option(
        "auto", "The algorithm. All give the same inverse, and auto takes schur."
    )


@dataclass(frozen=True)
class OrderOptions(OptionSet):
    seed: int = option(0, "The seed of the orderings that use METIS.")

    def __post_init__(self) -> None:
        require_seed(self.seed)


@dataclass(frozen=True)
class DemoOptions(OptionSet):
    scale: float = option(1.0, "The number of animals, as a multiple of that in Fikse's paper.")

    def __post_init__(self) -> None:
        if not _LEAST_SCALE <= self.scale < math.inf:
            raise InputError(
                f"the scale must be a number of at least {_LEAST_SCALE}, not {self.scale}"
            )


@dataclass(frozen=True)
class SimulationOptions(DemoOptions):
    scale: float = option(1.0, "The number of animals, as a multiple of the design's own.")
    seed: int = option(1, "The same seed gives the same data.")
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

    workers: int | None = option(None, "The number of local processes. The default is one a core.")
    memory: float | None = option(
        None, "The memory, in GB, that all running jobs may take together.", "GB"
    )

    def __post_init__(self) -> None:
        if any(each is not None and not each > 0 for each in (self.workers, self.memory)):
            raise InputError("the workers and the memory must be positive")


@dataclass(frozen=True)
class BatchOptions(Resources):
    scheduler: str | None = option(
        None, "The address of a Dask scheduler, to run the jobs on its cluster.", "ADDRESS"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheduler and self.workers is not None:
            raise InputError("a Dask cluster has its own workers: drop --workers")
