"""The way from a model to its solution, and all that cannot go together.

It is chosen from the model file and the options alone, so a refusal comes before any data are read.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from factor.iterative import RULES
from mace.errors import InputError, listed
from mace.options.national import RULE, Options, Preconditioner
from mace.options.solving import NEEDS_FACTOR, Rule

Task = Literal["blup", "reml", "exact reml", "equations"]
REGULAR = "h-inverse"  # the form of every model without genotypes too
PRODUCTS = "products"
AUTO = "auto"  # one of those two, by their costs
# These mean the same on condensed equations. The others measure each of the whole equations.
_RULES_FOR_CONDENSING = (RULE, "estimated-error")


class Features(NamedTuple):
    """What of a model decides its route."""

    has_random: bool = True
    genetic: Literal["none", "pedigree", "genotypes", "delta", "other"] = "pedigree"
    form: str = REGULAR
    j_covariate: bool = False
    has_metafounders: bool = False  # in a single-step model
    has_genetic_regressors: bool = False
    is_categorical: bool = False
    has_foreign: bool = False

    @property
    def is_single_step(self) -> bool:
        return self.genetic in ("genotypes", "delta")


@dataclass(frozen=True)
class Route:
    features: Features
    options: Options
    form: str
    # "cheaper" is direct or pcg, whichever the counts of the equations favour.
    method: Literal["cheaper", "direct", "pcg", "icd", "gauss-seidel"]
    # What is eliminated before iterating. Where condensing would not pay, nothing is.
    reduction: Literal["none", "absorb", "condense"]
    preconditioner: Preconditioner
    rule: Rule

    @property
    def instead_of_factor(self) -> str:
        """Advice for when the direct solver fails."""
        if self.options.reliability == "exact":
            return "use --solver pcg with --reliability sampled"
        return "use --solver pcg"

    def to_factor(self, flag: str) -> str:
        """Advice to use a flag that needs the factor, with all else that must then change."""
        options = self.options
        if self.features.genetic == "delta":
            return ""
        advice = f"use {flag}"
        if self.features.form not in (REGULAR, AUTO):
            advice += f' with form = "{REGULAR}"'
        conflicts = {
            "--solver": options.solver not in ("auto", "direct") and "--solver" not in flag,
            "--absorb": options.absorb,
            "--preconditioner": options.preconditioner != "auto",
            "--rule": self.rule != RULE,
            "--relaxation": options.relaxation,
            "--samples": options.samples and "--reliability" in flag,
        }
        if dropped := [name for name, is_set in conflicts.items() if is_set]:
            advice += f", and drop {listed(dropped)}"
        return advice


def choose_route(features: Features, options: Options, task: Task = "blup") -> Route:
    """An option that names its default changes nothing."""
    rule = options.rule or RULE
    steers_pcg = _steers_pcg(options)
    for applies, message in _refusals(features, options, task, steers_pcg=steers_pcg):
        if applies:
            raise InputError(message)

    method: Literal["cheaper", "direct", "pcg", "icd", "gauss-seidel"] = "cheaper"
    if options.solver != "auto":
        method = options.solver
    elif options.reliability == "exact":
        method = "direct"
    elif steers_pcg or features.is_single_step:
        method = "pcg"

    reduction: Literal["none", "absorb", "condense"] = "none"
    if options.absorb:
        reduction = "absorb"
    elif options.preconditioner == "auto" and rule in _RULES_FOR_CONDENSING:
        reduction = "condense" if features.genetic == "pedigree" else "none"

    form = features.form
    if task in ("equations", "exact reml") or (
        form == AUTO and (_needs_factor(options) or steers_pcg)
    ):
        form = REGULAR
    return Route(features, options, form, method, reduction, options.preconditioner, rule)


def _needs_factor(options: Options) -> bool:
    return options.solver == "direct" or options.reliability == "exact"


def _steers_pcg(options: Options) -> bool:
    return options.absorb or options.preconditioner != "auto" or (options.rule or RULE) != RULE


def _refusals(
    model: Features, options: Options, task: Task, *, steers_pcg: bool
) -> Iterator[tuple[object, str]]:
    """Each is whether it applies, and its message. The first that applies is given."""
    solver = options.solver
    is_stationary = solver in ("icd", "gauss-seidel")
    needs_inverse = task != "blup" or options.reliability
    yield (
        options.reliability == "exact" and (solver not in ("auto", "direct") or steers_pcg),
        NEEDS_FACTOR,
    )
    yield (
        (steers_pcg and solver == "direct") or (is_stationary and (steers_pcg or options.rule)),
        "--absorb, --preconditioner and --rule are for --solver pcg",
    )
    yield (
        options.absorb and options.preconditioner.startswith("block"),
        "absorbed fixed effects need no block: use --preconditioner diagonal",
    )
    yield (
        options.relaxation is not None and not is_stationary,
        "a relaxation is for --solver icd or gauss-seidel",
    )
    yield (
        options.absorb and not model.has_random,
        "the model has only fixed effects, so --absorb would leave nothing: drop it",
    )
    yield (
        options.cross_validate and model.genetic == "none",
        "cross-validation tests breeding values, and the model has no [genetic]",
    )
    yield (
        model.is_categorical and (options.cross_validate or task == "equations"),
        "a categorical trait has no linear equations of its own, which cross-validation and "
        "national_equations need: use mace validate, or remove categorical",
    )
    yield (
        model.has_foreign and (options.cross_validate or task == "equations"),
        "cross-validation and national_equations take the national records alone: remove [foreign]",
    )
    yield (
        model.has_foreign and model.is_categorical,
        "foreign proofs cannot be blended into a model with a categorical trait: remove [foreign], "
        "or fit that trait as a normal one",
    )
    yield (
        options.marker_tests and model.genetic != "genotypes",
        "--marker-tests needs genotypes in the genetic effect: add them in [genomic], or drop it",
    )
    yield (
        is_stationary and model.is_single_step,
        f"{solver} cannot solve a genomic model: use --solver auto",
    )
    yield (
        solver == "icd" and model.genetic != "pedigree",
        "icd needs a genetic effect on a pedigree, and the model has none: use --solver auto",
    )
    yield (
        needs_inverse and model.genetic == "delta",
        "REML, reliabilities and the equations of a single-step model need genotypes in "
        "[genomic], in place of animals and delta",
    )
    yield (
        _needs_factor(options) and model.form not in (REGULAR, AUTO),
        f'the direct solver and exact reliabilities need form = "{REGULAR}"',
    )
    yield (
        model.form == PRODUCTS and (task == "exact reml" or steers_pcg),
        f'form = "{PRODUCTS}" cannot go with --method exact, --absorb, --preconditioner or '
        "--rule: remove form from [genomic]",
    )
    yield (
        model.has_metafounders and model.form not in (REGULAR, PRODUCTS, AUTO),
        f'form = "{model.form}" cannot solve a model with metafounders: remove form from [genomic]',
    )
    yield (
        model.form == "unsymmetric" and (options.rule or RULE) not in RULES,
        f'the rule {options.rule} needs PCG: use form = "marker-effects"',
    )
    yield (
        model.j_covariate and model.has_metafounders,
        "metafounders already allow for the difference that j_covariate fits: remove j_covariate",
    )
    yield (
        model.j_covariate and model.has_genetic_regressors,
        "j_covariate cannot go with genetic regressors; remove one",
    )
