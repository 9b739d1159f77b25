"""The options of `mace blup` and `mace reml`, checked before any data are read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from mace.errors import InputError, require_seed, require_stopping
from mace.options.definition import OptionSet, option
from mace.options.solving import (
    MAX_ROUNDS,
    NEEDS_FACTOR,
    SAMPLES_HELP,
    TOLERANCE,
    Rule,
    require_samples,
)

Solver = Literal["auto", "direct", "pcg", "icd", "gauss-seidel"]
Preconditioner = Literal["auto", "diagonal", "block-by-trait", "block"]
Reliability = Literal["exact", "sampled"]
Points = Sequence[str | float] | str | float
_TOLERANCES = {"estimated-error": 1e-3, "squared-residual": TOLERANCE**2}
_REPORT = (
    "Also write report.html, a page with the data, the model, the variances, the genetic trend, "
    "the top animals, reliabilities and convergence. Reliabilities are added where affordable."
)


def as_texts(points: Any) -> list[str] | None:
    """As they read back from a run's record."""
    points = points.tolist() if hasattr(points, "tolist") else points
    if isinstance(points, Iterable) and not isinstance(points, str):
        return [str(point) for point in points]
    return None if points is None else [str(points)]


@dataclass(frozen=True)
class CurveOptions(OptionSet):
    at: Points | None = option(
        None,
        "In a random regression, give the heritabilities and breeding values at this point of the "
        "curve, such as 150 or dim=150,age=30. By default the heritabilities are given at up to "
        "11 points.",
        "POINT",
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", as_texts(self.at))


@dataclass(frozen=True)
class ReportOptions(OptionSet):
    """Of `mace reml`. It is not among `RemlOptions`, as `mace correlations` has another report."""

    report: bool = option(False, _REPORT)


@dataclass(frozen=True)
class Iteration:
    absorb: bool
    preconditioner: Preconditioner
    rule: Rule
    tolerance: float
    max_rounds: int


@dataclass(frozen=True)
class Options(OptionSet):
    reliability: Reliability | None = option(
        None,
        "Also compute reliabilities and prediction error variances. exact factors the equations, "
        "and adds the standard errors of the fixed effects. sampled "
        "needs no factor, and suits any size.",
    )
    samples: int | None = option(None, SAMPLES_HELP)
    at: Points | None = option(
        None,
        "In a random regression, also give the breeding values at this point of the curve, such as "
        "150. If the regressors use several columns, name each, as in dim=150,age=30.",
        "POINT",
    )
    sum_over: Points | None = option(
        None,
        "In a random regression, also give the sum of the breeding values over the whole numbers "
        "of this range, such as 5..305, or dim=5..305,age=30.",
        "RANGE",
    )
    cross_validate: int | None = option(
        None, "Also measure the predictive ability, by hiding each of this many folds.", "FOLDS"
    )
    report: bool = option(False, _REPORT)
    seed: int = option(0, "The seed of sampled reliabilities, and of the folds.")
    solver: Solver = option(
        "auto",
        "Factor the equations (direct), or iterate by preconditioned conjugate gradients (pcg), by "
        "Ducrocq's method (icd) or by Gauss-Seidel. auto takes direct for a small model, else pcg.",
    )
    rule: Rule | None = option(
        None, "The measure by which pcg stops. The default is preconditioned-residual."
    )
    tolerance: float | None = option(
        None,
        f"The value of that measure at which an iteration stops. The default is {TOLERANCE:g}, or "
        f"{_TOLERANCES['estimated-error']:g} for estimated-error.",
    )
    max_rounds: int = option(MAX_ROUNDS, "The most iterations that a solver may take.")
    preconditioner: Preconditioner = option(
        "auto", "The preconditioner of pcg. auto takes an approximate factor along the pedigree."
    )
    absorb: bool = option(False, "Let pcg iterate with the fixed effects absorbed.")
    relaxation: float | None = option(
        None, "The share of each step that icd and gauss-seidel take, between 0 and 2."
    )

    @property
    def has_garricks(self) -> bool:
        return self.absorb or self.preconditioner != "auto" or self.rule is not None

    @property
    def iteration(self) -> Iteration:
        rule: Rule = self.rule or "preconditioned-residual"
        tolerance = _TOLERANCES.get(rule, TOLERANCE) if self.tolerance is None else self.tolerance
        return Iteration(self.absorb, self.preconditioner, rule, tolerance, self.max_rounds)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("at", "sum_over"):
            object.__setattr__(self, name, as_texts(getattr(self, name)))
        require_stopping(self.iteration.tolerance, self.max_rounds)
        require_seed(self.seed)
        may_sample = self.report and not self.reliability
        require_samples(self.samples, are_used=self.reliability == "sampled" or may_sample)
        iterates = self.solver not in ("auto", "direct") or self.has_garricks
        if self.reliability == "exact" and iterates:
            raise InputError(NEEDS_FACTOR)
        if self.has_garricks and self.solver not in ("auto", "pcg"):
            raise InputError("--absorb, --preconditioner and --rule are for --solver pcg")
        if self.absorb and self.preconditioner.startswith("block"):
            raise InputError("absorbed fixed effects need no block: use --preconditioner diagonal")
        if self.relaxation is not None:
            if self.solver not in ("icd", "gauss-seidel"):
                raise InputError("a relaxation is for --solver icd or gauss-seidel")
            if not 0 < self.relaxation < 2:
                raise InputError(f"the relaxation must lie between 0 and 2, not {self.relaxation}")
        if self.cross_validate is not None and self.cross_validate < 2:
            raise InputError(f"cross-validation needs 2 folds or more, not {self.cross_validate}")
