"""The exact method: a factor on one ordering, and its selected inverse."""

from collections.abc import Callable
from functools import partial
from operator import call

import numpy as np
from scipy import sparse

from factor import Factor, NotPositiveDefiniteError, cholesky
from factor.memory import require_memory
from factor.vectors import LANES
from mace.mixed.equations import block_tops
from mace.mixed.reml import formed
from mace.mixed.reml.draws import crossed_draws, least_batches, standard_draws
from mace.mixed.reml.method import Slope, UnsolvedError
from mace.mixed.reml.parameters import Floors
from mace.mixed.reml.problem import Problem, Weighted, WorkingVariates
from ordering import Plan, order
from ordering.kernel import Array
from ordering.threads import in_threads, thread_count, threads_for_kernels

_BYTES_AN_ENTRY = 100  # of the matrix, on the way to its inverse

# P is a difference of numbers as large as W, and loses twice the digits of the second floor.
_FLOORS = Floors(variance=1e-8, correlation=1e-6)
_BESIDE_FIXED_GROUPS, _OF_RESIDUALS = 1e3, 1e2
_VALUES_AT_ONCE, _WORTH_THREADS = 30_000_000, 20_000
_MODERATE = 1e3  # times the typical variances, or that much less


def _floors(problem: Problem) -> Floors:
    """Near 0, a residual variance too loses twice its digits, and with them its gradient's sign.

    Records that tell so small a variance from 0 give it a gradient far above that rounding.
    """
    lowest = _beside_groups(problem)
    records, *effects = problem.terms
    raised = np.ones(problem.parameters.count)
    raised[records.slopes.indices] = _OF_RESIDUALS
    for each in effects:  # a residual that is tied to an effect cannot vanish alone
        raised[each.slopes.indices] = 1
    if (raised == 1).all():
        return lowest
    return lowest._replace(raised=raised * lowest.raised, lower=lowest)


def _beside_groups(problem: Problem) -> Floors:
    """A fixed group's pivot is the little that the records add to a sum of its descendants' W.

    Its equations lie along a pedigree, but have no row of their own in its term.
    """
    equations = problem.equations
    own = np.asarray(equations.pedigree.own)
    is_fixed_group = equations.level >= 0
    is_fixed_group[own[own >= 0]] = False
    if not is_fixed_group.any():
        return _FLOORS
    raised = np.ones(problem.parameters.count)
    for each in problem.terms:
        if each.term.own is not None and is_fixed_group[each.term.design.indices].any():
            raised[each.slopes.indices] = _BESIDE_FIXED_GROUPS
    return _FLOORS._replace(raised=raised)


class Exact:
    """The matrix keeps one pattern, with zeros where a covariance happens to be 0."""

    name, samples = "exact", 0

    def __init__(self, problem: Problem) -> None:
        self._problem, self._information = problem, np.empty(0)
        self._factor: Factor | None = None
        self.floors = _floors(problem)
        self._matrix = self._pattern()
        self.plan: Plan = order(self._matrix)

    def _pattern(self) -> sparse.csr_array:
        equations, cliques = self._problem.equations, []
        size = equations.size
        require_memory(_BYTES_AN_ENTRY * equations.coupled_entries, "REML", "use --method sampled")
        for term in equations.independent:
            design = term.design
            start = design.indptr[np.append(block_tops(term.precision), design.shape[0])]
            entries = np.ones(design.nnz, dtype=bool), design.indices, start
            cliques.append(sparse.csr_array(entries, shape=(len(start) - 1, size)))
        joined = sparse.vstack([*cliques, sparse.eye_array(size, dtype=bool)], format="csr")
        pattern = joined.T.tocsr() @ joined
        for each in self._problem.terms:
            if each.coupling is not None:
                block = np.ones((each.term.widest,) * 2, dtype=bool)
                among = sparse.kron(each.coupling.astype(bool), block, "csr")
                chosen = each.term.design.astype(bool)
                pattern += chosen.T.tocsr() @ among @ chosen
        return pattern.T.tocsr().astype(float)

    def visit(self, values: Array, gain: float = 0) -> float:
        parameters = self._problem.parameters
        if self._factor is None:  # the first factor settles the rank, which extremes would hide
            sizes = [np.linalg.eigvalsh(free.square(values[free.own])) for free in parameters.free]
            if any(each[0] < 1 / _MODERATE or each[-1] > _MODERATE for each in sizes):
                self.visit(parameters.typical)
        self._weighted = weighted = Weighted(self._problem, values)
        factor = self._factorise()
        x = self._solve(weighted.rhs(weighted.observed))
        self._residuals = weighted.residuals(weighted.observed, x)
        deviance = self._constant + factor.logdet() - factor.rank * np.log(2 * np.pi)
        for term, root, w in zip(
            weighted.terms, weighted.roots, self._residuals.plain, strict=True
        ):
            deviance += (term.observed - term.design @ x) @ term.coupled(w)
            if term.coupling is None:
                pivots = root.diagonal()  # 0 for a coefficient that is left out
                deviance += 2 * np.log(np.sqrt(2 * np.pi) * pivots[pivots > 0]).sum()
        return float(deviance)

    def _factorise(self) -> Factor:
        matrix = self._matrix
        matrix.data[:] = 0
        for each, term in self._weighted:
            formed.add_term(matrix, term, each.transpose, each.coupling)
        try:
            if self._factor is None:
                dropped, self._constant = self._problem.dropped()
                self._drop(dropped)
                factor = cholesky(matrix, self.plan, "builtin", "double")
                # Any other equation that the factor drops is lost in rounding, and fails below.
                self._drop(np.flatnonzero(matrix.diagonal() == 0))
                self._factor = factor
            else:
                matrix.data[self._dropped_entries] = 0
                factor = self._factor.refactor(matrix.data)
        except NotPositiveDefiniteError:
            raise UnsolvedError("the equations are indefinite") from None
        if factor.rank != self._kept.sum():
            raise UnsolvedError("the equations are too near to singular")
        return factor

    def _drop(self, equations: Array) -> None:
        """The same equations must be left out in every round, or the likelihoods would differ."""
        self._kept, matrix = np.ones(self._matrix.shape[0], dtype=bool), self._matrix
        self._kept[equations] = False
        kept = np.repeat(self._kept, np.diff(matrix.indptr)) & self._kept[matrix.indices]
        self._dropped_entries = np.flatnonzero(~kept)
        matrix.data[self._dropped_entries] = 0

    def _solve(self, b: Array) -> Array:
        assert self._factor is not None
        b[~self._kept] = 0
        return self._factor.solve(b)

    def slope(self) -> Slope:
        assert self._factor is not None
        weighted, count = self._weighted, self._problem.parameters.count
        inverse, information = self._factor.selected_inverse(), np.empty((count, count))
        gradient, variates = np.empty(count), WorkingVariates(weighted, self._residuals)
        columns = self._columns_of_information(variates)

        def differentiate() -> None:
            gradient[:] = -weighted.squares(self._residuals)
            for each, term in weighted:
                blocks = formed.blocks_of_p(inverse, term, each.transpose, each.coupling)
                gradient[:] += blocks @ each.slopes

        def inform(some: slice) -> None:
            information[:, some] = columns(some)

        # Each solve reads the whole factor, so it takes columns of a few times that size.
        rows, length = (
            sum(map(len, self._residuals.plain)),
            self.plan.factor_nonzeros // inverse.shape[0],
        )
        width = min(_VALUES_AT_ONCE // rows, -(-count // thread_count()), 4 * max(length, 16))
        width = max(LANES, width)
        tasks: list[Callable[[], None]] = [differentiate]
        tasks += [partial(inform, slice(first, first + width)) for first in range(0, count, width)]
        if rows > _WORTH_THREADS:
            with threads_for_kernels():
                in_threads(call, tasks)
        else:
            for task in tasks:
                task()
        self._information = (information + information.T) / 2
        return Slope(gradient, self._information)

    def _columns_of_information(self, variates: WorkingVariates) -> Callable[[slice], Array]:
        if variates.are_sparse:
            crossed, b = variates.products()
            return lambda some: crossed[:, some] - b @ self._solve(b[some].T.toarray(order="C"))

        def columns(some: slice) -> Array:
            y = variates.times(np.eye(self._problem.parameters.count)[:, some])
            return variates.information(
                self._weighted.residuals(y, self._solve(self._weighted.rhs(y)))
            )

        return columns

    def precision(self) -> tuple[Array, None]:
        return self._information, None

    def expected_information(self, values: Array) -> Array:
        self.visit(values)
        weighted, batches = self._weighted, []
        for batch in range(least_batches(self._problem)):
            y = weighted.draws(standard_draws(self._problem, 0, batch))
            batches.append(weighted.residuals(y, self._solve(weighted.rhs(y))))
        return crossed_draws(weighted.problem, batches)[1]
