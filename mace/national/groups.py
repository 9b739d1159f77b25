"""Fixed groups that the records cannot tell from the fixed effects, and the constraint on them.

Changing the groups by g changes the records by ZQg. That is invisible if the fixed effects can
make the same change. The first groups that remove this freedom are set to zero, as textbooks do,
so that all solvers return the same breeding values.
"""

from dataclasses import replace

import numpy as np

from factor import cholesky
from factor.relationship.gene_flow import flow_up
from mace.mixed.equations import MixedEquations, zeroing
from mace.mixed.inverse import first_independent
from mace.national.model import AnimalModel
from mace.pedigrees.products import passed_down
from ordering.kernel import Array

_COLUMNS_AT_ONCE = 16
_INVISIBLE = 1e-10  # the share of a change's sum of squares that the fixed effects leave


class GroupConstraint:
    """Among the groups' equations, `zeroed` lists the constrained ones, and `redundant` those that
    depend on the fixed effects and on earlier groups.
    """

    def __init__(self, model: AnimalModel, equations: MixedEquations) -> None:
        self._model, records = model, equations.others[0].design
        self._fixed, self._genetic = records[:, : model.n_fixed], records[:, model.first_genetic :]
        self._factor = cholesky(self._fixed.T @ self._fixed, precision="double")
        n = model.lineage.n_groups * len(model.genetic_covariance)
        left, whole = np.empty((n, n)), np.empty(n)
        for first in range(0, n, _COLUMNS_AT_ONCE):
            some = slice(first, first + _COLUMNS_AT_ONCE)
            change = self._genetic @ self._passed_down(np.eye(n, len(whole[some]), -first))
            whole[some] = np.einsum("ij,ij->j", change, change)
            credited = self._genetic.T @ (change - self._fixed @ self._fit(change))
            flow_up(model.lineage.sire, model.lineage.dam, credited.reshape(model.lineage.size, -1))
            left[:, some] = credited[:n]
        scale = np.where(whole > 0, whole, 1) ** -0.5
        values, vectors = np.linalg.eigh(left * np.outer(scale, scale))
        null = vectors[:, values < _INVISIBLE]
        self.zeroed, self._null = first_independent(null), scale[:, None] * null
        self.redundant = n - 1 - first_independent(null[::-1])

    @property
    def count(self) -> int:
        """Without the coefficients that the model leaves out."""
        variance = np.diag(self._model.genetic_covariance)
        return int(np.count_nonzero(variance[self.zeroed % len(variance)]))

    def apply(self, solution: Array) -> None:
        """Move any solution, or each column of several, in place, to the constrained one."""
        genetic = solution[self._model.first_genetic :]
        groups = -self._null @ np.linalg.solve(self._null[self.zeroed], genetic[self.zeroed])
        change = self._passed_down(groups.reshape(len(groups), -1)).reshape(genetic.shape)
        genetic += change
        genetic[self.zeroed] = 0
        solution[: self._model.n_fixed] -= self._fit(self._genetic @ change)

    def imposed_on(self, equations: MixedEquations) -> MixedEquations:
        """The equations without the zeroed groups, so that their inverse has this constraint."""
        kept = zeroing(self._model.first_genetic + self.zeroed, equations.size)
        *others, pedigree = (replace(term, design=term.design @ kept) for term in equations.terms)
        return replace(equations, others=tuple(others), pedigree=pedigree)

    def _fit(self, change: Array) -> Array:
        return self._factor.solve(self._fixed.T @ change)

    def _passed_down(self, groups: Array) -> Array:
        """From the groups' equations to all genetic equations, a column at a time."""
        lineage = self._model.lineage
        return passed_down(lineage, groups.reshape(lineage.n_groups, -1)).reshape(
            -1, groups.shape[1]
        )
