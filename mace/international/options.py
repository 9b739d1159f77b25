"""The options of a MACE run, checked before any file is read."""

import math
from dataclasses import dataclass

from factor.cholmod import require_cholmod
from factor.direct import ENGINES, PRECISIONS
from mace.errors import InputError, require_choice, require_seed, require_stopping
from mace.international.reductions import ALL_REDUCTIONS, Reductions
from mace.mixed.solving import MAX_ROUNDS, TOLERANCE
from ordering import METHODS


@dataclass(frozen=True)
class Options:
    """Named as the flags of `mace solve` are."""

    reduce: str = ALL_REDUCTIONS
    solver: str = "auto"
    engine: str = "auto"
    ordering: str = "auto"
    precision: str = "auto"
    groups: str = "random"
    group_ridge: float | None = None
    inbreeding: bool = True
    reliability: str | None = None
    save_equations: bool = False
    tolerance: float = TOLERANCE
    max_rounds: int = MAX_ROUNDS
    seed: int = 0
    breed: str | None = None
    trait: str | None = None
    deregress: bool = False
    bend: bool = False
    bend_weights: str = "equal"
    report: bool = False

    @property
    def asks_for_factor(self) -> bool:
        return bool(self.reliability) or {self.engine, self.ordering, self.precision} != {"auto"}

    def __post_init__(self) -> None:
        Reductions.parse(self.reduce)
        require_choice("solver", self.solver, ("auto", "direct", "pcg"))
        require_choice("engine", self.engine, ENGINES)
        require_choice("ordering", self.ordering, METHODS)
        require_choice("precision", self.precision, PRECISIONS)
        require_choice("kind of groups", self.groups, ("random", "fixed"))
        require_choice("weights for bending", self.bend_weights, ("equal", "common-bulls"))
        if self.bend_weights != "equal" and not self.bend:
            raise InputError("weights for bending need --bend")
        require_seed(self.seed)
        require_stopping(self.tolerance, self.max_rounds)
        if self.solver == "pcg" and self.reliability:
            raise InputError("reliabilities need the factor: use --solver direct")
        if self.reliability is not None:
            require_choice("reliability", self.reliability, ("exact", "fast"))
        if self.group_ridge is not None:
            if not 0 < self.group_ridge < math.inf:
                raise InputError(
                    f"the group ridge must be positive, not {self.group_ridge}: for no ridge at "
                    "all, use --groups fixed"
                )
            if self.groups == "fixed":
                raise InputError("fixed groups take no ridge: drop --groups fixed or --group-ridge")
        if self.engine == "cholmod":
            if self.precision == "mixed":
                raise InputError("mixed precision needs the engine builtin: drop one of the two")
            try:
                require_cholmod()
            except ImportError as error:
                raise InputError(str(error)) from None
