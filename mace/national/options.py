"""The options of `mace blup`, checked before any data are read."""

from dataclasses import dataclass

from factor.iterative import PCG_RULES, RULES
from mace.errors import InputError, require_choice, require_seed, require_stopping
from mace.files.model import ModelFile
from mace.mixed.solving import MAX_ROUNDS, TOLERANCE
from mace.national.iteration import PRECONDITIONERS, Iteration

SOLVERS = ("auto", "direct", "pcg", "icd", "gauss-seidel")
_TOLERANCES = {"estimated-error": 1e-3, "squared-residual": TOLERANCE**2}


@dataclass(frozen=True)
class Options:
    """Named as the flags are."""

    solver: str = "auto"
    reliability: str | None = None
    tolerance: float | None = None
    max_rounds: int = MAX_ROUNDS
    relaxation: float | None = None
    absorb: bool = False
    preconditioner: str = "auto"
    rule: str | None = None
    cross_validate: int | None = None
    seed: int = 0

    @property
    def has_garricks(self) -> bool:
        return self.absorb or self.preconditioner != "auto" or self.rule is not None

    @property
    def iteration(self) -> Iteration:
        rule = self.rule or "preconditioned-residual"
        tolerance = _TOLERANCES.get(rule, TOLERANCE) if self.tolerance is None else self.tolerance
        return Iteration(self.absorb, self.preconditioner, rule, tolerance, self.max_rounds)

    def __post_init__(self) -> None:
        require_choice("solver", self.solver, SOLVERS)
        require_choice("preconditioner", self.preconditioner, PRECONDITIONERS)
        require_choice("rule", self.iteration.rule, PCG_RULES)
        require_stopping(self.iteration.tolerance, self.max_rounds)
        require_seed(self.seed)
        if self.reliability is not None:
            require_choice("reliability", self.reliability, ["exact"])
            if self.solver not in ("auto", "direct") or self.has_garricks:
                raise InputError("reliabilities need the factor: use --solver direct")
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

    def check_for(self, file: ModelFile) -> None:
        if file.genomic is None:
            return
        if self.solver in ("icd", "gauss-seidel"):
            raise InputError(f"{self.solver} cannot solve a genomic model: use --solver auto")
        if (self.solver == "direct" or self.reliability) and file.genomic.form != "h-inverse":
            raise InputError('the direct solver and reliabilities need form = "h-inverse"')
        if file.genomic.form == "unsymmetric" and self.iteration.rule not in RULES:
            raise InputError(f'the rule {self.rule} needs PCG: use form = "marker-effects"')
