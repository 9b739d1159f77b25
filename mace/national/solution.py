"""An animal model's solution, in the form and by the solver that were asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from factor import NotPositiveDefiniteError
from mace.errors import InputError
from mace.genomic.covariate import with_j
from mace.genomic.h_inverse import HInverseForm
from mace.genomic.markers import MarkerForm
from mace.genomic.relationships import ChangedRelationships, GenomicRelationships
from mace.genomic.unsymmetric import UnsymmetricForm
from mace.mixed.solving import Solved, prefers_direct, solve_directly
from mace.national.forms import RegularForm
from mace.national.groups import GroupConstraint
from mace.national.iteration import solve_form
from mace.national.model import AnimalModel, build_equations
from mace.national.options import Options
from mace.national.solvers import solve_iteratively
from mace.phases import Phases
from ordering.kernel import Array

_FORMS: dict[str, Callable[..., RegularForm]] = {
    "h-inverse": HInverseForm,
    "unsymmetric": UnsymmetricForm,
    "marker-effects": MarkerForm,
}


@dataclass(frozen=True)
class SingleStep:
    relationships: GenomicRelationships | ChangedRelationships
    form: str
    j_covariate: bool


@dataclass(frozen=True)
class ModelSolution:
    model: AnimalModel  # with J as its last fixed effect, if there is one
    solved: Solved  # in the regular form
    n_equations: int
    n_zeroed: int  # of the groups' equations
    j: Array | None  # of each node
    marker_effects: Array | None

    @property
    def merits(self) -> Array:
        """Nodes x genetic effects. The direct ones include J's effect."""
        model, x = self.model, self.solved.x
        merits, t = model.by_node(x).copy(), model.n_traits
        if self.j is not None:
            merits[:, :t] += np.outer(self.j, x[model.n_fixed - t : model.n_fixed])
        return merits


def solve_model(
    model: AnimalModel, genomic: SingleStep | None, options: Options, phases: Phases
) -> ModelSolution:
    j = markers = None
    with phases("building", "the equations"):
        if genomic and genomic.j_covariate:
            assert isinstance(genomic.relationships, GenomicRelationships)
            model, j = with_j(model, genomic.relationships)
        equations = build_equations(model)
        grouped = model.fixed_groups and model.lineage.n_groups
        constraint = GroupConstraint(model, equations) if grouped else None
        form = (
            _FORMS[genomic.form](model, equations, genomic.relationships)
            if genomic
            else RegularForm(model, equations)
        )

    solver, iteration = options.solver, options.iteration
    general = genomic or options.has_garricks
    if solver == "auto":
        solver = (
            "direct"
            if options.reliability or (not general and prefers_direct(equations))
            else "pcg"
        )
    # Iterations converge faster without the constraint, which can be met afterwards.
    if solver == "direct":
        stored = form.stored()
        try:
            solved = solve_directly(
                constraint.imposed_on(stored) if constraint else stored, phases, precision="double"
            )
        except NotPositiveDefiniteError as error:
            raise InputError(f"{error}; or use --solver pcg") from None
    elif general:
        solved = solve_form(form, iteration, phases)
        markers = form.marker_effects(solved.x) if isinstance(form, MarkerForm) else None
        solved = replace(solved, x=form.regular(solved.x))
    else:
        solved = solve_iteratively(
            model,
            equations,
            solver,
            options.relaxation,
            phases,
            iteration.tolerance,
            iteration.max_rounds,
        )
    if constraint:
        constraint.apply(solved.x)
    return ModelSolution(
        model, solved, form.size, len(constraint.zeroed) if constraint else 0, j, markers
    )
