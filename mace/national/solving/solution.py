"""An animal model's solution, by the route that was chosen for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from factor import NotPositiveDefiniteError
from mace.errors import InputError, or_else
from mace.mixed.solving import Solved, prefers_direct, solve_directly
from mace.national.groups import GroupConstraint, group_constraint
from mace.national.j_covariate import with_j
from mace.national.model import AnimalModel, RandomEffect
from mace.national.solving.forms import Form, RegularForm
from mace.national.solving.iteration import iterate_on
from mace.national.solving.markers import MarkerForm
from mace.national.solving.route import REGULAR, Route
from mace.national.solving.unsymmetric import UnsymmetricForm
from mace.phases import Phases
from ordering.kernel import Array

FORMS: dict[str, Callable[[AnimalModel], Form]] = {
    REGULAR: RegularForm,
    "unsymmetric": UnsymmetricForm,
    "marker-effects": MarkerForm,
}


@dataclass(frozen=True)
class Formulation:
    """A model's equations, ready to be solved."""

    model: AnimalModel  # with any J as its last fixed effect
    form: Form
    constraint: GroupConstraint | None

    def values(self, effect: RandomEffect, x: Array) -> Array:
        """From a solution: the effect's levels x coefficients. The genetic ones have J's effect."""
        model, t = self.form.model, self.model.n_traits
        own = next(each for each in model.random if each.name == effect.name)
        values = model.by_level(own, x).copy()
        if model.j is not None and own is model.genetic:
            values[:, :t] += np.outer(model.j, x[model.n_fixed - t : model.n_fixed])
        return values


@dataclass(frozen=True)
class ModelSolution(Formulation):
    solved: Solved  # on the unknowns of the form's model
    marker_effects: Array | None


def formulate(model: AnimalModel, route: Route) -> Formulation:
    if route.features.j_covariate:
        model = with_j(model)
    form = FORMS[route.form](model)
    return Formulation(model, form, group_constraint(form.model, form.equations))


def solve_model(
    model: AnimalModel,
    route: Route,
    phases: Phases,
    *,
    start: Array | None = None,
    wanted: Callable[[AnimalModel], sparse.sparray | None] | None = None,
) -> ModelSolution:
    """An iteration begins at `start`, which is like `solved.x` of a model with the same effects.

    `wanted` gives the entries of the inverse that will be asked for, beyond the matrix's own.
    """
    with phases("building", "the equations"):
        formulation = formulate(model, route)
    form, constraint, markers = formulation.form, formulation.constraint, None
    if route.method == "cheaper":
        route = replace(route, method="direct" if prefers_direct(form.equations) else "pcg")
    if route.method == "direct":
        solved = _by_factor(formulation, route, phases, wanted and wanted(form.model))
    else:
        with or_else(route.to_factor("--solver direct")):
            solved = iterate_on(form, route, phases, None if start is None else form.start(start))
        markers = form.marker_effects(solved.x)
        solved = replace(solved, x=form.regular(solved.x))
    # Iterations converge faster without the constraint, which can be met afterwards.
    if constraint:
        constraint.apply(solved.x)
    return ModelSolution(formulation.model, form, constraint, solved, markers)


def _by_factor(
    formulation: Formulation, route: Route, phases: Phases, wanted: sparse.sparray | None
) -> Solved:
    equations = formulation.form.equations
    if formulation.constraint:
        equations = formulation.constraint.imposed_on(equations)
    try:
        with or_else(route.instead_of_factor):
            return solve_directly(equations, phases, precision="double", wanted=wanted)
    except NotPositiveDefiniteError as error:
        raise InputError(f"{error}; or {route.instead_of_factor}") from None
