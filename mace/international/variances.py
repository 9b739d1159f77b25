"""MACE as a problem of REML. Its matrices are G0, the residual variances and any group ridge."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mace.international.equations import Equations, build_equations
from mace.international.estimability import invisible_changes
from mace.international.model import Model
from mace.international.reductions import Reductions
from mace.international.residuals import correlated_pairs
from mace.international.within import deregress
from mace.mixed.inverse import first_independent
from mace.mixed.reml.estimate import Estimate, Journal
from mace.mixed.reml.fitting import fit
from mace.mixed.reml.parameters import Covariance, Parameters
from mace.mixed.reml.problem import HeldCorrelations, Part, Problem, VaryingTerm, if_extreme
from mace.options.reml import RemlOptions
from mace.phases import Phases
from ordering.kernel import Array

_USUAL_RELIABILITY = 0.7


class Wanted(NamedTuple):
    free_residual: bool = False
    factors: int | None = None
    has_sds: bool = True  # if not, only each country's ratio of the variances counts


def estimate_covariances(
    model: Model,
    edc: Array,
    national: Array | None,
    reductions: Reductions,
    wanted: Wanted,
    options: RemlOptions,
    phases: Phases,
    journal: Journal | None = None,
) -> Estimate:
    """The estimate's first matrix is G0, and its second has the residual variances.

    `national` proofs are always deregressed under the given ratio of residual to sire variance,
    which made them. A higher one would spread the records, and raise its own estimate further.
    """
    if national is not None:
        model = _deregressed(model, national, model.genetic_covariance, phases)
    covariances = _covariances(model, edc, wanted)
    with phases("building", "the equations"):
        problem = _problem(build_equations(model, reductions), edc, covariances)

    def renew(matrices: list[Array]) -> None:
        assert national is not None
        renewed = build_equations(_deregressed(model, national, matrices[0], phases), reductions)
        for name, term in problem.equations.terms.items():
            term.observed[:] = renewed.mixed.terms[name].observed

    # Only against a ridge does the size of a sire variance matter to the deregression.
    if national is not None and model.group_ridge is not None:
        problem = replace(problem, renew=renew)
    return fit(problem, options, phases, journal)


def _deregressed(model: Model, national: Array, covariance: Array, phases: Phases) -> Model:
    """It takes only the variances from `covariance`, and those only of a country's lone trait."""
    is_alone = np.bincount(model.evaluations)[model.evaluations] == 1
    scale = np.where(is_alone, covariance.diagonal() / model.genetic_covariance.diagonal(), 1)
    variance = model.records.variance * scale[model.records.country]
    records = replace(model.records, value=national, variance=variance)
    covariance = model.genetic_covariance * np.sqrt(np.outer(scale, scale))
    model = replace(model, records=records, genetic_covariance=covariance)
    with phases("deregressing"):
        return replace(model, records=replace(records, value=deregress(model)))


def _covariances(model: Model, edc: Array, wanted: Wanted) -> list[Covariance]:
    records, n, given = model.records, model.n_countries, model.genetic_covariance
    counts = np.bincount(records.country, minlength=n)

    def mean(values: Array) -> Array:
        return np.bincount(records.country, values, n) / np.maximum(counts, 1)

    # A country without records takes any ratio, as it will not be used.
    ratio = np.where(counts > 0, mean(records.variance * edc) / given.diagonal(), 1)
    spread = mean((records.value - mean(records.value)[records.country]) ** 2)
    typical = np.where(spread > 0, spread / (1 + ratio * mean(1 / edc)), given.diagonal())
    variances, residual = given.diagonal() if wanted.has_sds else typical, ratio * typical
    if wanted.free_residual:  # the ratio is then only a start, and may be far off
        typical = np.where(spread > 0, _USUAL_RELIABILITY * spread, typical)
        residual = np.divide(spread - typical, mean(1 / edc), out=residual, where=spread > 0)
    correlations = given / np.sqrt(np.outer(given.diagonal(), given.diagonal()))
    start = correlations * np.sqrt(np.outer(variances, variances))
    covariances = [
        Covariance(
            start, typical, "factors" if wanted.factors else "unstructured", wanted.factors or 0
        ),
        Covariance(
            np.diag(ratio * variances),
            residual,
            "diagonal" if wanted.free_residual else "tied",
        ),
    ]
    if model.group_ridge is not None:
        covariances.append(Covariance(model.group_covariance, np.ones(n), "held"))
    return covariances


def _problem(equations: Equations, edc: Array, covariances: list[Covariance]) -> Problem:
    model, mixed, deviations = equations.model, equations.mixed, equations.deviations
    parameters, n = Parameters(covariances), model.n_countries
    absorbed = equations.layout.absorbed_bull[model.records.node]
    on_kept = Part(n + model.records.country[equations.kept], edc[equations.kept] ** -0.5)
    among_kept = HeldCorrelations(on_kept, *correlated_pairs(model, equations.kept))

    has_ridge = (deviations.head < model.lineage.n_groups) & (model.group_ridge is not None)
    residual = np.zeros(len(deviations.head))
    residual[deviations.of_records] = edc[absorbed] ** -0.5
    parts = [
        Part(deviations.country + 2 * n * has_ridge, deviations.variance[deviations.head] ** 0.5),
        Part(deviations.country + n, residual),
    ]
    first = len(residual) - len(mixed.pedigree.observed)  # fixed groups have no rows
    on_chains = [Part(coefficient[first:], root[first:]) for coefficient, root in parts]
    one, other, correlation = correlated_pairs(model, np.flatnonzero(absorbed))
    row = deviations.of_records - first
    among_absorbed = HeldCorrelations(on_chains[1], row[one], row[other], correlation)
    terms = [
        VaryingTerm(mixed.records, [on_kept], parameters, among_kept),
        VaryingTerm(mixed.pedigree, on_chains, parameters, among_absorbed),
    ]
    doubts = if_extreme("EDCs", edc)
    return Problem(parameters, mixed, terms, partial(_dropped, equations), doubts=doubts)


def _dropped(equations: Equations) -> tuple[Array, float]:
    """The fixed groups that depend on the mean and on earlier groups, under any reduction."""
    dropped, model = [np.empty(0, dtype=int)], equations.model
    for country, null in enumerate(invisible_changes(model) if model.fixed_groups else ()):
        own = np.append(country, equations.number[: model.lineage.n_groups, country])[::-1]
        dropped.append(own[first_independent(null[::-1])])
    found = np.concatenate(dropped)
    return found[found >= 0], 0.0
