"""A whole fit: choosing the method, showing and keeping the rounds, and gathering the result."""

import time

import numpy as np

from factor.memory import available_memory
from mace.errors import ConvergenceError
from mace.mixed.reml import marks
from mace.mixed.reml.estimate import Errors, Estimate, Journal, Round
from mace.mixed.reml.exact import Exact
from mace.mixed.reml.method import Method, UnsolvedError
from mace.mixed.reml.problem import Problem
from mace.mixed.reml.sampled import Sampled
from mace.mixed.reml.search import Search
from mace.mixed.solving import predicted_tail
from mace.options.reml import SAMPLES, RemlOptions
from mace.phases import Phases

# Costs in flops of a factorisation, for which the exact method is still chosen: any up to some
# seconds a round, and beyond that a few times what the sampled one would take.
_NEGLIGIBLE, _FOR_EACH_ENTRY = 1e11, 5e4
_SURELY_MORE = 30  # a prediction without an ordering may be this many times too high
_WORTH_PREDICTING = 2e6  # entries of the terms


def choose_method(problem: Problem, options: RemlOptions, phases: Phases) -> Method:
    sampled = problem, options.samples or SAMPLES, options.seed
    entries = sum(each.term.design.nnz + each.term.precision.nnz for each in problem.terms)
    # A product with a mixing runs at the speed of a factorisation, a hundred times a round.
    mixed = sum(v.mixing.size * v.term.widest for v in problem.terms if v.mixing is not None)
    most = _NEGLIGIBLE + _FOR_EACH_ENTRY * entries + 200 * SAMPLES * mixed
    auto = options.method == "auto"
    if options.method == "sampled" or (
        auto
        and entries > _WORTH_PREDICTING
        and predicted_tail(problem.equations) ** 3 / 2 > _SURELY_MORE * most
    ):
        return Sampled(*sampled)
    try:
        with phases("ordering", f"{problem.equations.size:,} equations"):
            exact = Exact(problem)
    except MemoryError:
        if auto:
            return Sampled(*sampled)
        raise
    fits = 20 * exact.plan.factor_nonzeros < available_memory()
    return Sampled(*sampled) if auto and not (fits and exact.plan.flops <= most) else exact


def fit(
    problem: Problem,
    options: RemlOptions,
    phases: Phases,
    journal: Journal | None = None,
) -> Estimate:
    method, parameters = choose_method(problem, options, phases), problem.parameters
    key = (
        f"{problem.fingerprint()} {method.name} {method.samples} {options.seed}" if journal else ""
    )
    rounds = list(journal.earlier(key)) if journal else []
    roots = [free.nearest_root(parameters.start_of(free)) for free in parameters.free]
    if rounds:
        roots = [np.array(root, dtype=float) for root in rounds.pop()["roots"]]
    resumed_after, why, began = len(rounds), "", time.perf_counter()
    try:
        with phases("estimating", f"by the {method.name} method"):
            search = Search(parameters, method, roots)
        while True:
            rounds.append(_round(problem, search, len(rounds), time.perf_counter() - began))
            if journal:
                journal.keep(key, rounds)
            began = time.perf_counter()
            with phases("estimating", _shown(rounds[-1])):
                if search.has_converged:
                    break
                if len(rounds) > resumed_after + options.max_rounds:
                    why = "out of rounds"
                    break
                if not search.advance():
                    why = "" if search.is_near_optimum else "no step raises the likelihood"
                    break
        with phases("standard errors"):
            return _estimate(problem, method, search, rounds, resumed_after, why)
    except UnsolvedError as error:
        other = "exact" if method.samples else "sampled"
        raise ConvergenceError(
            f"REML failed, as {error}, and nothing was written: look for extreme weights and "
            f"starting values, or use --method {other}"
        ) from None


def _round(problem: Problem, search: Search, number: int, seconds: float) -> Round:
    here = search.here
    return {
        "round": number,
        "log_likelihood": None if here.deviance is None else -here.deviance / 2,
        "gain": max(float(search.step.gain), 0) / 2,
        "seconds": seconds,
        "matrices": [marks.readable(m).tolist() for m in problem.parameters.matrices(here.values)],
        "roots": [root.tolist() for root in here.roots],
    }


def _shown(each: Round) -> str:
    known = "" if each["log_likelihood"] is None else f"log L {each['log_likelihood']:.4f}, "
    return f"- round {each['round']} ({known}the next step should gain {each['gain']:.2g})"


def _estimate(
    problem: Problem, method: Method, search: Search, rounds: list[Round], resumed: int, why: str
) -> Estimate:
    parameters, floors, here = problem.parameters, method.floors, search.here
    allowed, units = marks.tangent(parameters, floors, here.roots), parameters.units(here.values)
    if why:  # a start has no errors
        errors = Errors(allowed[:, :0], None, search.null, np.eye(parameters.count))
    else:
        errors = marks.errors_of(*method.precision(), allowed, search.null, units)
    values = marks.completed(parameters, floors, here.values, search.null)
    return Estimate(
        [marks.readable(matrix) for matrix in parameters.matrices(values)],
        *marks.marked(parameters, floors, values, here.roots, errors.unseen),
        why=why,
        method=method.name,
        samples=method.samples,
        rounds=rounds,
        resumed_after=resumed,
        log_likelihood=rounds[-1]["log_likelihood"],
        n_parameters=allowed.shape[1] - errors.unseen.shape[1],
        parameters=parameters,
        errors=errors,
    )
