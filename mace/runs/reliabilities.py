"""The reliabilities of a national run: those that were asked for, or those that its report adds."""

from functools import partial
from typing import Any

import numpy as np

from mace.errors import ConvergenceError, InputError, or_else
from mace.inputs.national import Inputs
from mace.limits import is_shallow, require_shallow
from mace.mixed.inverse import Inverse
from mace.mixed.reml.estimate import Estimate
from mace.national.results.reliability import Errors, Target, exact_errors, wanted_entries
from mace.national.results.sampled import Sampling, sampled_errors
from mace.national.solving.inverting import on_route
from mace.national.solving.route import REGULAR, Route, choose_route
from mace.national.solving.solution import ModelSolution, solve_model
from mace.options.national import Options
from mace.pedigrees.pedigree import Pedigree
from mace.phases import Phases
from mace.relationships.single_step import Genomic
from mace.reports.groups import warn_of_groups
from mace.reports.summary import sampling_summary
from ordering.kernel import Array

# Beyond these, reliabilities may take many minutes, which nobody has asked to spend. Sampling
# solves the equations once for each sample.
MOST_EQUATIONS = 2_000_000
MOST_GENOTYPED = 5_000
_ASK = "To compute them, run mace blup with --reliability sampled"


def require_reliabilities(inputs: Inputs, route: Route) -> None:
    """Before the solution."""
    model = on_route(inputs.standardised.model, route, is_sampled=True)
    for levels, effect in zip(inputs.levels, model.random, strict=True):
        if len(levels.ids):
            require_shallow(levels.parents)
        _ = effect.relationship.coupling


def exact(solution: ModelSolution, inverse: Inverse, targets: list[Target]) -> list[Errors]:
    return [exact_errors(solution.model, inverse, target) for target in targets]


def sampled(solution: ModelSolution, targets: list[Target], route: Route) -> list[Errors]:
    options = route.options
    how = Sampling(options.samples, options.seed, options.max_rounds)
    with or_else(route.to_factor("--reliability exact")):
        return sampled_errors(
            solution, on_route(solution.model, route, is_sampled=True), targets, how
        )


def by_table(
    errors: Errors, pedigree: Pedigree, labels: list[str], options: Options
) -> dict[str, Array]:
    """The arrays by the names of their tables. `labels` are those of the functions."""
    reliability = errors.without_groups
    if errors.with_groups is not None and not options.reliability_without_groups:
        reliability, nodes = errors.with_groups, len(pedigree.group_names) + pedigree.listed
        both = reliability.among(nodes), errors.without_groups.among(nodes)
        warn_of_groups(*both, pedigree.ids.gather(pedigree.listed), labels)
    pev, standard_error = errors.of_values
    if not errors.samples:
        return {"pev": pev, "reliability": reliability.value}
    return {
        "pev": pev,
        "pev_se": standard_error,
        "reliability": reliability.value,
        "reliability_se": reliability.standard_error,
    }


def record(errors: list[Errors]) -> dict[str, Any]:
    """For run.json."""
    if not errors or not errors[0].samples:
        return {}
    pev, standard_error = (np.concatenate([e.of_values[k] for e in errors], None) for k in (0, 1))
    return {"sampling": sampling_summary(pev, standard_error, errors[0].samples)}


def for_report(
    inputs: Inputs,
    solution: ModelSolution,
    targets: list[Target],
    route: Route,
    estimate: Estimate | None,
) -> tuple[list[Errors], str]:
    """Exact if the solution or REML had a factor, and else sampled. Or why there are none."""
    was_factored = estimate and estimate.method == "exact" and solution.form_name == REGULAR
    is_exact = bool(solution.solved.factor or was_factored) and not route.options.samples
    try:
        if not (why := _obstacle(inputs, solution, route, is_exact=is_exact)):
            if is_exact:
                return _by_factor(inputs, solution, targets, route), ""
            return sampled(solution, targets, route), ""
    except MemoryError:
        why = "they would not fit in the free memory"
    except (ConvergenceError, InputError, np.linalg.LinAlgError):
        why = "their computation failed. Run mace blup with --reliability sampled to see why"
    return [], why


def _by_factor(
    inputs: Inputs, solution: ModelSolution, targets: list[Target], route: Route
) -> list[Errors]:
    if solution.solved.factor is None or any(target.needs_entries for target in targets):
        # Asking for them in the first solution would change its ordering, and so the rounding of
        # the breeding values.
        wanted = partial(wanted_entries, inputs.standardised, targets)
        direct = choose_route(route.features, Options(solver="direct"))
        solution = solve_model(inputs.standardised.model, direct, Phases(None), wanted=wanted)
    assert solution.solved.factor is not None
    return exact(solution, Inverse(solution.solved.factor), targets)


def _obstacle(inputs: Inputs, solution: ModelSolution, route: Route, *, is_exact: bool) -> str:
    """The reason not to begin, if there is one."""
    if not all(is_shallow(levels.parents) for levels in inputs.levels if len(levels.ids)):
        return "the pedigree has too many generations to trace"
    if not is_exact and solution.form.equations.size > MOST_EQUATIONS:
        return f"they take long for over {MOST_EQUATIONS:,} equations. {_ASK}"
    if route.features.genetic == "delta":
        return "a single-step model needs genotypes for them, in place of delta"
    for relationship in (effect.relationship for effect in solution.model.random):
        genotyped = len(relationship.nodes) if isinstance(relationship, Genomic) else 0
        if not is_exact and genotyped > MOST_GENOTYPED:
            return f"they take long for over {MOST_GENOTYPED:,} genotyped animals. {_ASK}"
    return ""
