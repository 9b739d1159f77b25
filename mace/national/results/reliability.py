"""Exact prediction error variances (PEV) of an animal model's random effects, and reliabilities.

They are those of *functions* of each level's coefficients: the coefficients themselves, and after
them any points of a curve, and any indexes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mace.mixed.equations import selection
from mace.mixed.inverse import Inverse
from mace.mixed.reliability import Estimate, Reliability, Sampled
from mace.national.covariates import Standardised, first_slope
from mace.national.model import GENETIC, AnimalModel, RandomEffect
from mace.pedigrees.products import passed_down
from mace.relationships.base import Identity
from ordering.kernel import Array

_GROUPS_AT_ONCE = 16
_FEW_LOADINGS = 32  # a level with more takes a solve of its own
_VALUES_AT_ONCE = 20_000_000


class Target(NamedTuple):
    """An effect whose errors are wanted."""

    effect: RandomEffect
    functions: Array  # a row for each, over a level's unknowns

    def variances(self, covariance: Array) -> Array:
        """Of the functions, from one covariance of the coefficients or from each level's."""
        squares = self.functions[:, :, None] * self.functions[:, None]
        return covariance.reshape(*covariance.shape[:-2], -1) @ squares.reshape(len(squares), -1).T

    @property
    def needs_entries(self) -> bool:
        """Whether its errors need entries of the inverse that the matrix may lack."""
        effect = self.effect
        if isinstance(effect.relationship, Identity):  # every level has records
            return False
        is_mixed = len(self.functions) > effect.width or effect.basis is not None
        return is_mixed or effect.relationship.loadings is not None


class Errors(NamedTuple):
    """Each array is levels x functions."""

    of_values: Estimate
    without_groups: Reliability
    with_groups: Reliability | None  # where there are random ones
    samples: int  # 0 if all is exact


def wanted_entries(
    standardised: Standardised, targets: Sequence[Target], model: AnimalModel
) -> sparse.sparray | None:
    """Those of the inverse that nested covariates and the targets need, beyond the matrix's."""
    given, targets = standardised.model, [each for each in targets if each.needs_entries]
    if not targets and not any(effect.is_nested for effect in given.fixed):
        return None
    # Each row joins its unknowns: those of a fixed effect as it was given, or those of a level.
    fixed = abs(standardised.basis[:, : first_slope(given)])
    fixed.resize(given.n_fixed, model.n_equations)
    rows = [fixed]
    for effect, _ in targets:
        loadings = _loadings(effect)
        short = loadings[np.diff(loadings.indptr) <= _FEW_LOADINGS]
        rows.append(_over_equations(model, effect, abs(short), np.ones((1, effect.width))))
    joined = sparse.vstack(rows)
    return joined.T @ joined


def exact_errors(model: AnimalModel, inverse: Inverse, target: Target) -> Errors:
    effect, t = target.effect, model.n_traits
    pev = _error_variances(model, inverse, target)
    # J has no variance to set its error against, so the reliabilities leave it out.
    merits = without_groups = Estimate(pev.copy(), 0 * pev)
    if effect.relationship.n_groups:
        without_groups = Estimate(pev + _less_groups(model, inverse, target), 0 * pev)
    if model.j is not None and effect.name == GENETIC:  # the error of u + Jj
        rows = np.arange(model.n_fixed - t, model.n_fixed)
        columns = inverse.columns(rows)
        for k, function in enumerate(target.functions):
            column = columns @ function[:t]
            with_merit = model.by_level(effect, column) @ function
            pev[:, k] += model.j * (2 * with_merit + model.j * (column[rows] @ function[:t]))
    found = Sampled(merits, Estimate(pev, 0 * pev), without_groups, samples=0)
    return with_reliabilities(found, target)


def with_reliabilities(found: Sampled, target: Target) -> Errors:
    relationship = target.effect.relationship
    of_founder = target.variances(target.effect.covariance)
    own, from_groups, of_own, of_sum = (np.outer(v, of_founder) for v in relationship.variances())
    own[own == 0] = np.nan
    with_groups = None
    if relationship.counts_groups:
        with_groups = Reliability.of(*found.merits, own + from_groups, of_sum)
    without_groups = Reliability.of(*found.without_groups, own, of_own)
    return Errors(found.with_fixed, without_groups, with_groups, found.samples)


def diagonal_blocks(model: AnimalModel, effect: RandomEffect, matrix: sparse.csr_array) -> Array:
    """For each of the effect's unknowns, its block of a matrix over all equations."""
    own = model.by_unknown(effect, np.arange(model.n_equations))
    rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None])
    return np.reshape(matrix[rows.ravel(), columns.ravel()], rows.shape)


def _error_variances(model: AnimalModel, inverse: Inverse, target: Target) -> Array:
    effect, functions = target
    if (loadings := effect.relationship.loadings) is None:
        return target.variances(diagonal_blocks(model, effect, inverse.selected))
    pev = np.empty((effect.n_levels, len(functions)))
    is_short = np.diff(loadings.indptr) <= _FEW_LOADINGS
    rows = _over_equations(model, effect, loadings[is_short], functions)
    pev[is_short] = inverse.variances(rows, np.empty(0, dtype=int)).reshape(-1, len(functions))
    long = np.flatnonzero(~is_short)
    step = 1 + _VALUES_AT_ONCE // (model.n_equations * len(functions))
    for first in range(0, len(long), step):
        some = long[first : first + step]
        columns = _over_equations(model, effect, loadings[some], functions).T.toarray()
        pev[some] = np.einsum("ij,ij->j", columns, inverse.times(columns)).reshape(len(some), -1)
    return pev


def _loadings(effect: RandomEffect) -> sparse.csr_array:
    loadings = effect.relationship.loadings
    return sparse.eye_array(effect.n_levels, format="csr") if loadings is None else loadings


def _over_equations(
    model: AnimalModel, effect: RandomEffect, loadings: sparse.csr_array, functions: Array
) -> sparse.csr_array:
    """Each function of each of these levels, as a row over all equations."""
    own = np.arange(model.n_equations)[model.span(effect)]
    rows = sparse.kron(loadings, sparse.csr_array(functions), "csr")
    return sparse.csr_array(rows @ selection(own, model.n_equations))


def _less_groups(model: AnimalModel, inverse: Inverse, target: Target) -> Array:
    """What the PEV of a merit u gains as it becomes that of u - Qg: diag(Q C_gg Q' - 2 C_ug Q')."""
    effect, functions = target
    lineage, width, start = effect.pedigree.lineage, effect.width, model.span(effect).start
    change = np.zeros((lineage.size, width, width))
    for first in range(0, lineage.n_groups, _GROUPS_AT_ONCE):
        groups = np.arange(first, min(first + _GROUPS_AT_ONCE, lineage.n_groups))
        shares = passed_down(lineage, np.eye(lineage.n_groups, len(groups), -first))
        for k in range(width):
            columns = model.by_unknown(effect, inverse.columns(start + width * groups + k))
            for other in np.flatnonzero(abs(functions[:, k]) @ abs(functions)):
                among = passed_down(lineage, columns[: lineage.n_groups, other])
                change[:, k, other] += np.einsum("ij,ij->i", shares, among - 2 * columns[:, other])
    return target.variances(change)
