"""The options of a MACE run, checked before any file is read."""

import math
from dataclasses import dataclass
from typing import Literal

from mace.errors import InputError, require_seed, require_stopping
from mace.options.definition import OptionSet, Topic, option
from mace.options.solving import (
    MAX_ROUNDS,
    NEEDS_FACTOR,
    SAMPLES_HELP,
    TOLERANCE,
    WITHOUT_GROUPS_HELP,
    Engine,
    Ordering,
    Precision,
    require_installed,
    require_reliabilities,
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
Edits = Literal["interbull", "interbull-2012"]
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

    groups: Groups = option(
        "random",
        "Fit the genetic groups, which stand in for unknown parents, as random or as fixed "
        "effects.",
        topic=Topic.MODEL,
    )
    group_ridge: float | None = option(
        None,
        "Fit the groups as fixed effects with this number added to the diagonal of their "
        "equations, as textbooks do.",
        topic=Topic.MODEL,
    )
    inbreeding: bool = option(
        True, "Account for inbreeding in the relationships.", topic=Topic.MODEL
    )
    breed: str | None = option(
        None, "Evaluate this breed, such as HOL, if the files hold several.", topic=Topic.READING
    )
    trait: str | None = option(
        None, "Evaluate this trait, such as mil, if the files hold several.", topic=Topic.READING
    )
    edits: Edits | None = option(
        None,
        "Leave out weak proofs: those of bulls with the status 20, unless their type is 21, and "
        "those in too few herds. With interbull, a proof also needs both enough daughters and "
        "enough EDC. With interbull-2012, as in Interbull's release note of that year, either will "
        "do, but mastitis and calving traits (mas, dce, mce, dsb, msb) need at least 50.",
        topic=Topic.PREPARING,
    )
    min_daughters: int = option(
        10, "The number of daughters that --edits asks of a proof.", topic=Topic.PREPARING
    )
    min_edc: float = option(10.0, "The EDC that --edits asks of a proof.", topic=Topic.PREPARING)
    min_herds: int = option(
        10,
        "With --edits, a proof needs daughters in at least this many herds.",
        topic=Topic.PREPARING,
    )
    deregress: bool = option(
        False,
        "Take the proofs for national ones, and deregress them first. That undoes their "
        "shrinkage towards each bull's relatives.",
        topic=Topic.PREPARING,
    )
    bend: bool = option(
        False,
        "If the correlations contradict one another (are not positive definite), bend them to "
        "the nearest ones that do not.",
        topic=Topic.PREPARING,
    )
    bend_weights: BendWeights = option(
        "equal",
        "With common-bulls, bending changes a correlation less if its two countries share more "
        "bulls.",
        topic=Topic.PREPARING,
    )
    reduce: Reduce = option(
        "klei+ms+dam",
        "Shrink the equations in these ways, which do not change the proofs. Give none, or join "
        "names by +. klei leaves out an animal in the countries where it has no information, ms "
        "the animals without offspring, and dam the dams with one offspring. fikse-ms and "
        "fikse-dam are the narrower, published forms of the last two.",
        "NAMES",
        topic=Topic.SOLVER,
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
        "Also compute reliabilities and prediction error variances. With exact, all are exact, "
        "which suits small populations. With fast, they are exact where an animal has "
        "information, and estimated from random samples elsewhere. With sampled, all are so "
        "estimated, which suits any size.",
        topic=Topic.RESULTS,
    )
    reliability_without_groups: bool = option(False, WITHOUT_GROUPS_HELP, topic=Topic.RESULTS)
    samples: int | None = option(None, SAMPLES_HELP, topic=Topic.RESULTS)
    conversions_since: int | None = option(
        None,
        "Take the bulls born in this year or later for the conversions by Interbull's rule. By "
        "default they are those of the last 7 years in which a proven bull was born.",
        "YEAR",
        topic=Topic.RESULTS,
    )
    report: bool = option(
        False, "Also write report.html, a page that sums up the run.", topic=Topic.RESULTS
    )
    save_equations: bool = option(
        False,
        "Also write the equations as Matrix Market files, for mace order or another solver.",
        topic=Topic.RESULTS,
    )
    solver: Solver = option(
        "auto",
        "Solve by factoring the equations (direct), or by iterating with preconditioned "
        "conjugate gradients (pcg). With auto, their size decides.",
        topic=Topic.SOLVER,
    )
    ordering: Ordering = option(
        "auto",
        "The direct solver eliminates the equations in this order, which decides its time and "
        "memory.",
        topic=Topic.SOLVER,
    )
    engine: Engine = option(
        "auto",
        "The direct solver uses our own code (builtin, which auto takes) or the library CHOLMOD.",
        topic=Topic.SOLVER,
    )
    precision: Precision = option(
        "auto",
        "With mixed, the direct solver works in single precision and then refines its solution "
        "to double. With auto, large systems are so solved.",
        topic=Topic.SOLVER,
    )
    tolerance: float = option(
        TOLERANCE,
        "The iteration stops once the preconditioned residual of the equations has shrunk to "
        "this share of its first size.",
        topic=Topic.SOLVER,
    )
    max_rounds: int = option(
        MAX_ROUNDS, "The iteration fails if it needs more rounds than this.", topic=Topic.SOLVER
    )
    seed: int = option(
        0,
        "The seed of the random numbers in sampled reliabilities, and in the orderings that use "
        "METIS.",
        topic=Topic.SOLVER,
    )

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
        require_reliabilities(
            without_groups=self.reliability_without_groups,
            are_computed=bool(self.reliability or self.report),
        )
        if self.solver == "pcg" and self.needs_inverse:
            raise InputError(NEEDS_FACTOR)
        if self.engine == "cholmod" and self.precision == "mixed":
            raise InputError("mixed precision needs the engine builtin: drop one of the two")
        require_installed(self.ordering, self.engine)
