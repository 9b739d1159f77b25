"""The regular and the unsymmetric equations of a simulated repeatability model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from experiments.measurements import rounded
from factor import iterative
from factor.iterative.monitor import Product
from mace.national.model import AnimalModel, genetic_of
from mace.national.solving.forms import RegularForm
from mace.national.solving.unsymmetric import UnsymmetricForm
from mace.relationships.single_step import Changed
from ordering.kernel import Array

TOLERANCE = 1e-12  # of the squared residual, as in his program


class Iteration(NamedTuple):
    solver: Callable[..., iterative.Solution]
    product: Product
    rhs: Array
    precondition: Product

    def run(self, rounds: int, callback: Any = None) -> iterative.Solution:
        shape = len(self.rhs), len(self.rhs)
        return self.solver(
            LinearOperator(shape, self.product, dtype=float),
            self.rhs,
            LinearOperator(shape, self.precondition, dtype=float),
            rule="squared-residual",
            tolerance=TOLERANCE,
            max_rounds=rounds,
            callback=callback,
        )


class Scores:
    """An evaluation of final scores, in which the relationships of `changed` animals may change."""

    def __init__(self, model: AnimalModel, changed: int, seed: int) -> None:
        self._model, rng = model, np.random.default_rng(seed)
        self._genetic = genetic_of(model)
        self._n_groups = self._genetic.relationship.n_groups
        self._regular = RegularForm(model)
        self._equations = self._regular.equations
        self._data = UnsymmetricForm(model).data()
        self._scale = iterative.diagonal(self._regular.diagonal()).diagonal()
        self._animals = self._genetic.n_levels - self._n_groups
        self._nodes = self._n_groups + np.sort(rng.choice(self._animals, changed, replace=False))
        lower = np.tril(rng.random((changed, changed)))
        self._uniform = lower + np.tril(lower, -1).T
        system = self._equations.operator, self._equations.rhs, self._regular.preconditioner()
        self._exact = self._breeding_values(iterative.pcg(*system).x)

    def describe(self) -> dict[str, int]:
        return {
            "animals": self._animals,
            "records": len(self._model.observed),
            "changed": len(self._nodes),
            "herd_years": self._model.fixed[0].n_levels,
            "equations": self._equations.size,
        }

    def regular(self, method: str) -> Iteration:
        """Its product has the same pass over the data as the unsymmetric one."""
        pedigree, precision = self._genetic.pedigree, self._genetic.precision

        def product(x: Array) -> Array:
            result = self._data(x)
            pedigree.add_inverse_product(precision, self._by_node(x), self._by_node(result))
            return result

        solver = getattr(iterative, method)
        return Iteration(solver, product, self._equations.rhs, lambda r: self._scale * r)

    def unsymmetric(self, b: float, *, modified: bool = True, even: bool = False) -> Iteration:
        """The plain preconditioner is the regular equations' diagonal, without the inverse of A.

        `even` changes are all b / 2, the mean of the random ones.
        """
        some = slice(None if b else 0)
        delta = b * self._uniform[some, some]
        if even:
            delta[:] = b / 2
        h = Changed(self._genetic.pedigree, self._nodes[some], delta)
        form = UnsymmetricForm(self._model.with_effect(replace(self._genetic, relationship=h)))
        precision = self._genetic.precision

        def precondition(residual: Array) -> Array:
            x = residual.copy()
            if modified:
                form.times_a_inverse(x)
            else:  # his animals' rows are H times the regular ones, and ours H x G0 times them
                self._by_node(x)[self._n_groups :] *= precision
            x *= self._scale
            return x

        product, rhs = partial(form.misztals_product, self._data), self._equations.rhs.copy()
        return Iteration(iterative.bicgstab, product, form.times_h(rhs), precondition)

    def follow(self, iteration: Iteration, rounds: int) -> dict[str, Any]:
        solution = iteration.run(rounds)
        values = self._breeding_values(solution.x)
        return {
            "status": solution.status,
            "history": [rounded(value) for value in solution.history],
            "correlation": np.corrcoef(values, self._exact)[0, 1],
            "largest_difference": abs(values - self._exact).max(),
        }

    def _by_node(self, x: Array) -> Array:
        return self._model.by_unknown(self._genetic, x)

    def _breeding_values(self, x: Array) -> Array:
        """Fixed groups leave their level open, so they are centred."""
        values = self._by_node(x)[self._n_groups :, 0]
        return values - values.mean() * bool(self._n_groups)
