"""Choosing the exact or the sampled method, and how much effort a fit is worth, by their costs."""

from factor.memory import has_room
from mace.mixed.reml.exact import Exact
from mace.mixed.reml.method import Method
from mace.mixed.reml.problem import Problem
from mace.mixed.reml.sampled import Sampled
from mace.mixed.solving import predicted_tail
from mace.options.reml import SAMPLES, RemlOptions
from mace.phases import Phases

# Costs in flops of a factorisation, for which the exact method is still chosen: any up to some
# seconds a round, and beyond that a few times what the sampled one would take.
_NEGLIGIBLE, _FOR_EACH_ENTRY = 1e11, 5e4
_FOR_EACH_COUPLED = 1e4  # to form an entry of a coupling, and to read its inverse's
_SURELY_MORE = 10  # a prediction without an ordering may be this many times too high
_WORTH_PREDICTING = 2e6  # entries of the terms
_INSTANT = 3e7  # flops, up to which other starts are tried too
_WORTH_THREADS = 1e9


def choose_method(problem: Problem, options: RemlOptions, phases: Phases) -> Method:
    sampled = problem, options.samples or SAMPLES, options.seed
    if problem.equations.implicit:
        return Sampled(*sampled)
    entries = problem.equations.entries
    most, to_form = _NEGLIGIBLE + _FOR_EACH_ENTRY * entries, 0.0
    for term in problem.equations.terms.values():
        if term.coupling and term.coupling.is_cheap_to_multiply:
            to_form += _FOR_EACH_COUPLED * term.coupled_entries
        elif term.coupling:  # its product runs at the speed of a factor, a hundred times a round
            most += 200 * SAMPLES * term.coupled_entries / term.widest
    auto = options.method == "auto"
    if auto and to_form > most:
        return Sampled(*sampled)
    if (options.method == "sampled" and not needs_no_samples(problem)) or (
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
    fits = has_room(20 * exact.plan.factor_nonzeros)
    return Sampled(*sampled) if auto and not (fits and exact.plan.flops <= most) else exact


def needs_no_samples(problem: Problem) -> bool:
    """With nothing random, and fewer equations than samples, sampling could only add noise."""
    has_random = any(len(each.term.observed) for each in problem.terms[1:])
    return not has_random and problem.equations.size <= SAMPLES


def is_worth_threads(method: Method) -> bool:
    """On a busy machine, waking BLAS's threads costs a small matrix many times its arithmetic."""
    return isinstance(method, Exact) and method.plan.flops > _WORTH_THREADS


def is_worth_other_starts(problem: Problem, method: Method) -> bool:
    entries = problem.equations.entries
    return isinstance(method, Exact) and method.plan.flops + 1e3 * entries < _INSTANT
