"""Covariates in a form whose equations are well conditioned, whatever their origin and unit.

A date is nearly the mean over again, and a year's square nearly the year. Normal equations square
that nearness, and lose the covariate in rounding. So, on each trait's records, the covariates C are
split as

    C = XB + QR,

with X the classes, Q orthogonal to them and within itself, and R upper triangular. Q takes the
place of C, which changes no other solution. With c for the solution of Q, that of C is R^-1 c, and
the classes give back B times it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from mace.mixed.equations import selection
from mace.national.model import AnimalModel
from mace.pedigrees.products import passed_down, passed_up
from ordering.kernel import Array

# What is left of a dependent column: the rounding of its values, and the error of the fit.
_ROUNDING, _FIT = 1e-14, 1e-11
_MOST_ROUNDS, _ROUNDS_ON_GROUPS = 2000, 100


class Split(NamedTuple):
    """A dependent column has zeros in Q, and a 1 on the diagonal of R."""

    b: Array
    q: Array
    r: Array
    dependent: Array


@dataclass(frozen=True)
class Standardised:
    model: AnimalModel  # with its records centred, and Q for its covariates
    means: Array
    splits: list[Split]  # by trait, without Q; none if there are no covariates

    def restored(self, x: Array) -> Array:
        """A solution, for the records and covariates as they were given."""
        x = x.copy()
        fixed = x[: self.model.n_fixed].reshape(-1, self.model.n_traits)
        for trait, (b, _, r, dependent) in enumerate(self.splits):
            slopes = linalg.solve_triangular(r, fixed[len(b) :, trait] * ~dependent)
            fixed[:, trait] = np.append(fixed[: len(b), trait] - b @ slopes, slopes)
        fixed[: self.model.fixed[0].n_levels] += self.means
        return x


def standardise(model: AnimalModel) -> Standardised:
    """The model's covariates follow its classes."""
    present = ~np.isnan(model.observed)
    means = np.nansum(model.observed, axis=0) / np.maximum(1, present.sum(axis=0))
    model = replace(model, observed=model.observed - means)
    covariates = [effect for effect in model.fixed if effect.is_covariate]
    if not covariates:
        return Standardised(model, means, [])
    given = np.column_stack([effect.value for effect in covariates])
    values, splits = np.zeros((len(covariates), *model.observed.shape)), []
    by_pattern: dict[bytes, Split] = {}  # traits are often recorded together
    for trait, rows in enumerate(present.T):
        if (pattern := rows.tobytes()) not in by_pattern:
            by_pattern[pattern] = split(model, rows, given[rows])
        values[:, rows, trait] = by_pattern[pattern].q.T
        splits.append(by_pattern[pattern]._replace(q=np.empty(0)))
    fixed = [effect for effect in model.fixed if not effect.is_covariate]
    fixed += [replace(effect, value=q) for effect, q in zip(covariates, values, strict=True)]
    return Standardised(replace(model, fixed=fixed), means, splits)


def split(model: AnimalModel, rows: Array, columns: Array) -> Split:
    """Of some columns, on the records `rows`. Each column of Q has a mean square of 1."""
    (n, p), (x, scale) = columns.shape, _classes(model, rows)
    b, q, r, dependent = np.zeros((len(scale), p)), np.zeros((n, p)), np.eye(p), np.ones(p, bool)
    scaled, sizes = x @ sparse.diags_array(scale), norm(columns, axis=0)
    for j, column in enumerate(columns.T if n else ()):
        centred = column - column.mean()
        unit = norm(centred) or 1.0
        fit = lsmr(scaled, centred / unit, atol=1e-15, btol=1e-15, conlim=0, maxiter=_MOST_ROUNDS)
        b[:, j] = unit * scale * fit[0]
        left = centred - x @ b[:, j]
        b[: model.fixed[0].n_levels, j] += column.mean()
        for _ in range(2):  # the second pass removes the rounding of the first
            r[:j, j] += (shares := left @ q[:, :j] / n)
            left -= q[:, :j] @ shares
        slopes = np.linalg.solve(r[:j, :j], r[:j, j])
        if norm(left) > _ROUNDING * (sizes[j] + abs(slopes) @ sizes[:j]) + _FIT * norm(centred):
            r[j, j], dependent[j] = norm(left) / np.sqrt(n), False
            q[:, j] = left / r[j, j]
    return Split(b, q, r, dependent)


def left_by_groups(model: AnimalModel, rows: Array, q: Array) -> float:
    """The share of the last column of Q that the groups, the classes and the others leave."""
    lineage, (classes, scale), column = model.lineage, _classes(model, rows), q[:, -1]
    fixed = sparse.hstack([classes @ sparse.diags_array(scale), q[:, :-1] / len(q) ** 0.5], "csr")
    animals, n = selection(model.nodes[0, rows], lineage.size), fixed.shape[1]
    units = np.maximum(passed_up(lineage, animals.sum(axis=0)[:, None]), 1e-6) ** -0.5

    def spread(x: Array) -> Array:
        return fixed @ x[:n] + animals @ passed_down(lineage, units * x[n:, None])[:, 0]

    def gather(y: Array) -> Array:
        return np.append(fixed.T @ y, units * passed_up(lineage, (animals.T @ y)[:, None]))

    design = LinearOperator((len(column), n + len(units)), spread, gather, dtype=float)
    fit = lsmr(design, column, atol=1e-4, btol=1e-4, maxiter=_ROUNDS_ON_GROUPS)[0]
    return float(norm(column - spread(fit)) / norm(column)) ** 2


def _classes(model: AnimalModel, rows: Array) -> tuple[sparse.csr_array, Array]:
    """X, and what scales its columns to a length of 1."""
    classes = [effect for effect in model.fixed if not effect.is_covariate]
    x = sparse.hstack([selection(e.level[rows], e.n_levels) for e in classes], format="csr")
    return x, np.maximum(x.sum(axis=0), 1) ** -0.5
