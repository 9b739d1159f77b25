"""Covariates in a form whose equations are well conditioned, whatever their origin and unit.

A date is nearly the mean over again, and a year's square nearly the year. Normal equations square
that nearness, and lose the covariate in rounding. So, on each trait's records, the covariates C are
split as

    C = XB + QR,

with X the classes and the nested covariates, Q orthogonal to them and within itself, and R upper
triangular. Q takes the place of C, which changes no random effect. With c for the solution of Q,
that of C is R^-1 c, and the effects of X give back B times it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from mace.mixed.equations import selection
from mace.national.model import AnimalModel, FixedEffect, RandomEffect
from mace.national.nested import FIT, ROUNDING, standardise_nested
from mace.pedigrees.products import passed_down, passed_up
from ordering.kernel import Array

_MOST_ROUNDS, _ROUNDS_ON_GROUPS = 2000, 100


class Split(NamedTuple):
    """A dependent column has zeros in Q, and its own size on the diagonal of R."""

    b: Array
    q: Array
    r: Array
    dependent: Array


@dataclass(frozen=True)
class Standardised:
    model: AnimalModel  # with its records centred, and Q for its covariates
    means: Array  # these three go by fixed equation
    basis: sparse.csr_array  # from the model's solutions to those of the given covariates
    dependent: Array
    triangles: list[Array]  # each trait's R; none if there are no covariates
    centres: Array  # of the traits

    @property
    def transform(self) -> sparse.csr_array:
        """The basis, without the dependent covariates, whose solutions mean nothing."""
        return sparse.csr_array(self.basis @ sparse.diags_array(1.0 * ~self.dependent))

    def restored(self, x: Array) -> Array:
        """A solution, for the records and covariates as they were given."""
        n = len(self.means)
        return np.append(self.transform @ x[:n] + self.means, x[n:])

    def with_class(self, model: AnimalModel, before: Array) -> "Standardised":
        """For a model with one more class, whose new equations come `before` those of this one."""
        size, new = model.n_fixed, before + np.arange(len(before))
        moved, added = selection(np.delete(np.arange(size), new), size), selection(new, size)
        basis = sparse.csr_array(moved.T @ self.basis @ moved + added.T @ added)
        means, dependent = (np.insert(each, before, 0) for each in (self.means, self.dependent))
        return replace(self, model=model, means=means, basis=basis, dependent=dependent)


def standardise(model: AnimalModel) -> Standardised:
    present, t = ~np.isnan(model.observed), model.n_traits
    centres = np.nansum(model.observed, axis=0) / np.maximum(1, present.sum(axis=0))
    if model.categories:  # the thresholds give a liability its origin
        centres[model.categories.trait] = 0
    model, basis, dependent = standardise_nested(replace(model, observed=model.observed - centres))
    means = np.zeros((model.n_fixed // t, t))
    for trait, centre in enumerate(centres):
        means[_first_class(model, trait), trait] = centre
    covariates = plain_covariates(model)
    if not covariates:
        return Standardised(model, means.ravel(), basis, dependent, [], centres)

    p, first = len(covariates), len(means) - len(covariates)
    values, columns, triangles = np.zeros((p, *present.shape)), [], []
    by_pattern: dict[tuple[Any, ...], Split] = {}  # traits are often recorded together
    for trait, rows in enumerate(present.T):
        pattern = rows.tobytes(), *(effect.is_for(trait) for effect in model.fixed)
        if pattern not in by_pattern:
            given = np.stack([effect.by_trait(t)[rows, trait] for effect in covariates])
            by_pattern[pattern] = split(model, trait, given.T)
        b, q, r, dependent[t * first + trait :: t] = by_pattern[pattern]
        values[:, rows, trait], inverse = q.T, linalg.solve_triangular(r, np.eye(p))
        own = sparse.csr_array(np.diag(np.arange(t) == trait))
        columns.append(sparse.kron(np.vstack([-b @ inverse, inverse]), own, format="csr"))
        triangles.append(r)
    basis @= sparse.hstack([sparse.eye_array(model.n_fixed, t * first), sum(columns)], "csr")
    fixed = [replace(effect, value=q) for effect, q in zip(covariates, values, strict=True)]
    model = replace(model, fixed=model.fixed[:-p] + fixed)
    return Standardised(model, means.ravel(), basis, dependent, triangles, centres)


def plain_covariates(model: AnimalModel) -> list[FixedEffect]:
    """Those with one slope. They are the last fixed effects."""
    return [effect for effect in model.fixed if effect.is_covariate and not effect.is_nested]


def first_slope(model: AnimalModel) -> int:
    """The equation with which the plain covariates begin."""
    return model.n_fixed - model.n_traits * len(plain_covariates(model))


def split(model: AnimalModel, trait: int, columns: Array) -> Split:
    """Of some columns, on a trait's records. Each column of Q has a mean square of 1."""
    (n, p), (x, scale) = columns.shape, _classes(model, trait)
    b, r, dependent = np.zeros((len(scale), p)), np.eye(p), np.ones(p, bool)
    q = np.zeros((n, p), order="F")
    scaled, sizes = x @ sparse.diags_array(scale), norm(columns, axis=0)
    for j, column in enumerate(columns.T if n else ()):
        centred = column - column.mean()
        unit = norm(centred) or 1.0
        fit = lsmr(scaled, centred / unit, atol=1e-15, btol=1e-15, conlim=0, maxiter=_MOST_ROUNDS)
        b[:, j] = unit * scale * fit[0]
        left = centred - x @ b[:, j]
        b[_first_class(model, trait), j] += column.mean()
        for _ in range(2):  # the second pass removes the rounding of the first
            r[:j, j] += (shares := left @ q[:, :j] / n)
            left -= q[:, :j] @ shares
        slopes = np.linalg.solve(r[:j, :j], r[:j, j])
        dependent[j] = norm(left) <= (
            ROUNDING * (sizes[j] + abs(slopes) @ sizes[:j]) + FIT * norm(centred)
        )
        r[j, j] = ((sizes[j] or 1) if dependent[j] else norm(left)) / np.sqrt(n)
        q[:, j] = left * (~dependent[j] / r[j, j])
    return Split(b, q, r, dependent)


def left_by_groups(model: AnimalModel, effect: RandomEffect, trait: int, q: Array) -> float:
    """The share of the last column of Q that its groups, the classes and the others leave."""
    lineage, column = effect.pedigree.lineage, q[:, -1]
    classes, scale = _classes(model, trait)
    rows = ~np.isnan(model.observed[:, trait])
    fixed = sparse.hstack([classes @ sparse.diags_array(scale), q[:, :-1] / len(q) ** 0.5], "csr")
    animals, n = effect.incidence(0)[rows], fixed.shape[1]
    units = np.maximum(passed_up(lineage, abs(animals).sum(axis=0)[:, None]), 1e-6) ** -0.5

    def spread(x: Array) -> Array:
        return fixed @ x[:n] + animals @ passed_down(lineage, units * x[n:, None])[:, 0]

    def gather(y: Array) -> Array:
        return np.append(fixed.T @ y, units * passed_up(lineage, (animals.T @ y)[:, None]))

    design = LinearOperator((len(column), n + len(units)), spread, gather, dtype=float)
    fit = lsmr(design, column, atol=1e-4, btol=1e-4, maxiter=_ROUNDS_ON_GROUPS)[0]
    return float(norm(column - spread(fit)) / norm(column)) ** 2


def _classes(model: AnimalModel, trait: int) -> tuple[sparse.csr_array, Array]:
    """X, and what scales its columns to a length of 1."""
    rows, t = ~np.isnan(model.observed[:, trait]), model.n_traits
    parts = [
        selection(e.level[rows], e.n_levels, e.by_trait(t)[rows, trait])
        if e.is_for(trait)
        else sparse.csr_array((int(rows.sum()), e.n_levels))
        for e in model.fixed
        if e.is_nested or not e.is_covariate
    ]
    x = sparse.hstack(parts, format="csr")
    return x, np.maximum(x.power(2).sum(axis=0), 1) ** -0.5


def _first_class(model: AnimalModel, trait: int) -> slice:
    """The levels that take a trait's constant, among those of all fixed effects."""
    k = next(k for k, effect in enumerate(model.fixed) if effect.is_for(trait))
    return slice(*model.starts[k : k + 2] // model.n_traits)
