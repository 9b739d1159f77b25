"""The options of a MACE run, checked before any file is read."""

import math
from dataclasses import dataclass
from typing import Literal

from mace.errors import InputError, require_seed, require_stopping
from mace.options.definition import OptionSet, option
from mace.options.solving import (
    MAX_ROUNDS,
    NEEDS_FACTOR,
    SAMPLES_HELP,
    TOLERANCE,
    Engine,
    Ordering,
    Precision,
    require_installed,
    require_samples,
)

Reduce = Literal[
    "klei+ms+dam",
    "klei+ms",
    "klei+dam",
    "ms+dam",
    "klei",
    "ms",
    "dam",
    "none",
    "klei+fikse-ms+fikse-dam",
    "klei+fikse-ms",
    "klei+fikse-dam",
    "fikse-ms+fikse-dam",
    "fikse-ms",
    "fikse-dam",
]
Groups = Literal["random", "fixed"]
BendWeights = Literal["equal", "common-bulls"]
Edits = Literal["interbull"]
Reliability = Literal["exact", "fast", "sampled"]
Solver = Literal["auto", "direct", "pcg"]


def reduction_names(reduce: str) -> list[str]:
    """They may come in any order."""
    names = [] if reduce == "none" else str(reduce).split("+")
    if not set(names) <= {"klei", "ms", "dam", "fikse-ms", "fikse-dam"}:
        raise InputError(
            f"unknown reduction '{reduce}': give none, or any of klei, ms, dam, fikse-ms and "
            "fikse-dam joined by +"
        )
    return names


@dataclass(frozen=True)
class ModelOptions(OptionSet):
    """What decides the equations."""

    groups: Groups = option("random", "Whether the genetic groups are random or fixed effects.")
    group_ridge: float | None = option(
        None, "Put this number on the diagonal of each group's equations, in place of its prior."
    )
    inbreeding: bool = option(True, "Account for inbreeding in the relationships.")
    breed: str | None = option(None, "The breed to evaluate, such as HOL, if the files have many.")
    trait: str | None = option(None, "The trait to evaluate, such as mil, if the files have many.")
    edits: Edits | None = option(
        None,
        "Leave out the proofs that Interbull would: those of status 20, unless their type is 21, "
        "and those with too few daughters, EDC or herds.",
    )
    min_daughters: int = option(10, "The fewest daughters that a proof needs under the edits.")
    min_edc: float = option(10.0, "The least EDC that a proof needs under the edits.")
    min_herds: int = option(10, "The fewest herds that a proof needs under the edits.")
    deregress: bool = option(False, "The proofs are national ones, and must be deregressed first.")
    bend: bool = option(
        False, "Replace correlations that are not positive definite by the nearest ones that are."
    )
    bend_weights: BendWeights = option(
        "equal", "With common-bulls, bending changes least the pairs that share the most bulls."
    )
    reduce: Reduce = option(
        "klei+ms+dam",
        "The exact reductions that shrink the equations: none, or any of klei, ms and dam joined "
        "by +. They do not change the proofs. fikse-ms and fikse-dam are the narrower forms of ms "
        "and dam that Fikse published.",
        "NAMES",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        reduction_names(self.reduce)
        if self.bend_weights != "equal" and not self.bend:
            raise InputError("weights for bending need --bend")
        for name in ("min_daughters", "min_edc", "min_herds"):
            flag, least = f"--{name.replace('_', '-')}", getattr(self, name)
            if not 0 <= least < math.inf:
                raise InputError(f"{flag} must be 0 or more, not {least}")
            if not self.edits and least != getattr(ModelOptions, name):
                raise InputError(f"{flag} needs --edits interbull")
        if self.group_ridge is not None:
            if not 0 < self.group_ridge < math.inf:
                raise InputError(
                    f"the group ridge must be positive, not {self.group_ridge}: for no ridge at "
                    "all, use --groups fixed"
                )
            if self.groups == "fixed":
                raise InputError("fixed groups take no ridge: drop --groups fixed or --group-ridge")


@dataclass(frozen=True)
class Options(ModelOptions):
    """Those of `mace solve`."""

    reliability: Reliability | None = option(
        None,
        "Also compute reliabilities and prediction error variances. exact and fast factor the "
        "equations, and fast then samples some cells. sampled needs no factor, and suits any size.",
    )
    samples: int | None = option(None, SAMPLES_HELP)
    report: bool = option(False, "Also write report.html, a page that sums up the run.")
    save_equations: bool = option(False, "Also write the equations, as Matrix Market files.")
    solver: Solver = option(
        "auto",
        "Factor the equations (direct), or iterate on them by preconditioned conjugate gradients "
        "(pcg). With auto, their size decides.",
    )
    ordering: Ordering = option("auto", "The order in which the direct solver eliminates.")
    engine: Engine = option("auto", "The code that factors the equations. auto takes builtin.")
    precision: Precision = option(
        "auto", "With mixed, the factor is in single precision, and its solution is then refined."
    )
    tolerance: float = option(TOLERANCE, "The relative residual at which pcg stops.")
    max_rounds: int = option(MAX_ROUNDS, "The most iterations that pcg may take.")
    seed: int = option(0, "The seed of the orderings that use METIS, and of sampled reliabilities.")

    @property
    def needs_inverse(self) -> bool:
        return self.reliability in ("exact", "fast")

    @property
    def asks_for_factor(self) -> bool:
        return self.needs_inverse or {self.engine, self.ordering, self.precision} != {"auto"}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_seed(self.seed)
        require_stopping(self.tolerance, self.max_rounds)
        may_sample = self.report and not self.reliability
        require_samples(self.samples, are_used=self.reliability == "sampled" or may_sample)
        if self.solver == "pcg" and self.needs_inverse:
            raise InputError(NEEDS_FACTOR)
        if self.engine == "cholmod" and self.precision == "mixed":
            raise InputError("mixed precision needs the engine builtin: drop one of the two")
        require_installed(self.ordering, self.engine)
