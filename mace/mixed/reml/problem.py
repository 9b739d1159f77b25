"""Terms whose covariances depend on the parameters, and what both methods compute from them."""

import hashlib
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from factor.iterative.batches import product
from factor.iterative.blocks import block_places, block_roots, invert_blocks
from factor.memory import require_memory
from factor.vectors import LANES
from mace.mixed.equations import MixedEquations, Term, selection
from mace.mixed.reml.parameters import Parameters
from ordering.kernel import Array, index_type

_ENTRIES_AT_ONCE = 2048  # whose rows of the samples stay in the cache
_BYTES_AN_ENTRY = 100
_EXTREME = 1e4  # the ratio of two weights
_SPARSE = 16  # times as many parameters as a block has


def times(matrix: sparse.csr_array, x: Array) -> Array:
    return product(matrix, np.ascontiguousarray(x)) if x.shape[1:] == (LANES,) else matrix @ x


def if_extreme(name: str, weights: Array) -> tuple[str, ...]:
    """For `Problem.doubts`."""
    if not weights.size or weights.max() < _EXTREME * weights.min():
        return ()
    return (f"the {name}, which range from {weights.min():g} to {weights.max():g}",)


class Part(NamedTuple):
    """It adds root[i] root[j] S[coefficient[i], coefficient[j]] to the entry (i, j) of a block.

    S is the model's matrices along one diagonal. A block's coefficients are all of one matrix.
    """

    coefficient: Array
    root: Array


class HeldCorrelations(NamedTuple):
    """Each adds correlation x sd[one] x sd[other] to an entry of a block.

    The sd of a row is the root of the variance that the `part` gives it.
    """

    part: Part
    one: Array
    other: Array
    correlation: Array


class VaryingTerm:
    """The entries of its blocks V are `fixed` + `slopes` @ the parameters.

    Under held correlations that is so only for the term `at` those parameters.

    A term with a coupling Q adds only a constant to log det V. The formulas hold for it with
    (Q x I) Wr for l, and V_i Wr for a column of F.
    """

    def __init__(
        self,
        term: Term,
        parts: list[Part],
        parameters: Parameters,
        held: HeldCorrelations | None = None,
    ) -> None:
        self.term, pattern = term, term.precision
        self.held, self._parameters = held if held and len(held.one) else None, parameters
        require_memory(_BYTES_AN_ENTRY * pattern.nnz, "REML", "use fewer records or traits")
        index, n = index_type(pattern.nnz + 1), pattern.shape[0]
        self.rows = np.repeat(np.arange(n, dtype=index), np.diff(pattern.indptr))
        self.columns, self.fixed = pattern.indices, np.zeros(pattern.nnz)
        self.slopes = sparse.csr_array((pattern.nnz, parameters.count))
        for coefficient, root in parts:
            pair = parameters.entry(coefficient[self.rows], coefficient[self.columns])
            scale, parameter = root[self.rows] * root[self.columns], parameters.parameter[pair]
            self.fixed += scale * parameters.fixed[pair]
            varies = (parameter >= 0) & (scale != 0)
            slopes = (scale * parameters.multiple[pair])[varies]
            start = np.append(0, np.cumsum(varies)).astype(index)
            self.slopes += sparse.csr_array((slopes, parameter[varies], start), self.slopes.shape)

    def at(self, values: Array) -> "VaryingTerm":
        """With the derivatives at these values. The root of a product ab is half of itself by a,
        and half by b, so they still give the entries.
        """
        if self.held is None:
            return self
        (coefficient, root), one, other, correlation = self.held
        entry = self._parameters.entry(coefficient, coefficient)
        parameter = self._parameters.parameter[entry]
        sd = root * np.sqrt(self._parameters.multiple[entry] * values[parameter])
        half, own = correlation * sd[one] * sd[other] / 2, parameter[np.append(one, other)]
        places = np.tile(block_places(self.term.precision, one, other), 2)
        slopes = np.tile(half, 2) / values[own]
        linear = copy(self)
        linear.held, linear.transpose = None, self.transpose
        linear.slopes = self.slopes + sparse.csr_array((slopes, (places, own)), self.slopes.shape)
        vars(linear).pop("_by_parameter", None)
        return linear

    @cached_property
    def transpose(self) -> sparse.csr_array:
        """E'."""
        return self.term.design.T.tocsr()

    def on_blocks(self, entries: Array) -> sparse.csr_array:
        pattern = self.term.precision
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def coupling(self) -> sparse.csr_array | None:
        """Q, for the exact method."""
        return sparse.csr_array(self.term.coupling.matrix()) if self.term.coupling else None

    def working_variates(self, weighted: Array) -> sparse.csr_array:
        """F, from Wr."""
        pattern = self.term.precision
        entries = weighted[self.columns], np.arange(pattern.nnz, dtype=self.rows.dtype)
        by_row = sparse.csr_array((*entries, pattern.indptr), (len(weighted), pattern.nnz))
        return by_row @ self.slopes

    def add_crossed(self, left: Array, weighted: Array, crossed: Array, i: int) -> None:
        """From columns l and Wr. Then crossed[a, b] and its mirror sum to l_a' V_i l_b."""
        start, rows, columns, slopes = self._by_parameter
        for first in range(start[i], start[i + 1], _ENTRIES_AT_ONCE):
            some = slice(first, min(first + _ENTRIES_AT_ONCE, start[i + 1]))
            scaled = left.take(rows[some], axis=0)
            scaled *= slopes[some, None].astype(scaled.dtype)
            crossed += scaled.T @ weighted.take(columns[some], axis=0)

    @cached_property
    def _by_parameter(self) -> tuple[Array, Array, Array, Array]:
        """The lower triangle of each V_i, with half its diagonal."""
        share = (self.rows > self.columns) + 0.5 * (self.rows == self.columns)
        lower = (sparse.diags_array(share) @ self.slopes).tocsc()
        return lower.indptr, self.rows[lower.indices], self.columns[lower.indices], lower.data


@dataclass(frozen=True)
class Problem:
    """The precisions of `equations` give only the blocks' pattern.

    `terms` has those of the equations, in their order. `dropped` gives the fixed effects' equations
    that depend on others, and the constant of the deviance but for its multiple of log 2 pi. Where
    the records depend on the matrices, `renew` rewrites them. `doubts` names what in the input may
    hinder a solution.
    """

    parameters: Parameters
    equations: MixedEquations
    terms: list[VaryingTerm]
    dropped: Callable[[], tuple[Array, float]]
    renew: Callable[[list[Array]], None] | None = None
    doubts: tuple[str, ...] = ()

    def fingerprint(self) -> str:
        """Rounding may differ between processors, so numbers count in single precision."""
        digest = hashlib.sha256()
        arrays = [each.start for each in self.parameters.covariances]
        for each in self.terms:
            design = each.term.design
            sums = design @ np.ones(design.shape[1]), each.slopes.data, each.fixed
            arrays += [design.indices, each.slopes.indices, each.term.observed, *sums]
            arrays += [each.held.correlation] if each.held else []
            arrays += [each.term.coupling.fingerprint()] if each.term.coupling else []
        for array in arrays:
            fraction, exponent = np.frexp(array) if array.dtype.kind == "f" else (array, array[:0])
            digest.update(fraction.astype(np.float32).tobytes() + exponent.tobytes())
        digest.update(repr([(f.structure, f.factors) for f in self.parameters.free]).encode())
        if self.parameters.is_held.any():
            digest.update(self.parameters.is_held.tobytes())
        return digest.hexdigest()


class Residuals(NamedTuple):
    """An array for each term: Wr, and l, which is Wr times any coupling."""

    plain: list[Array]
    coupled: list[Array]

    def each(self, change: Callable[[Array], Array]) -> "Residuals":
        plain = [change(own) for own in self.plain]
        parts = zip(self.plain, self.coupled, plain, strict=True)
        return Residuals(plain, [new if own is its else change(its) for own, its, new in parts])


class Weighted:
    """The terms at some values of the parameters. Rows go in lists, an array a term."""

    def __init__(self, problem: Problem, values: Array) -> None:
        self.problem = replace(problem, terms=[each.at(values) for each in problem.terms])
        self.roots, self.terms = list[sparse.csr_array](), list[Term]()
        for each in self.problem.terms:
            covariance = each.on_blocks(each.fixed + each.slopes @ values)
            self.roots.append(each.on_blocks(block_roots(covariance)))
            self.terms.append(replace(each.term, precision=invert_blocks(covariance)))

    def __iter__(self) -> Iterator[tuple[VaryingTerm, Term]]:
        return zip(self.problem.terms, self.terms, strict=True)

    @property
    def equations(self) -> MixedEquations:
        given = self.problem.equations
        precisions = (term.precision for term in self.terms)
        return given.reweighted(dict(zip(given.terms, precisions, strict=True)))

    @property
    def observed(self) -> list[Array]:
        return [term.observed for term in self.terms]

    def rhs(self, y: list[Array], without: int | None = None) -> Array:
        """E'Wy, perhaps without the term in one place."""
        parts = (part for k, part in enumerate(zip(self, y, strict=True)) if k != without)
        each = (
            times(v.transpose, v.term.coupled(times(t.precision, own))) for (v, t), own in parts
        )
        return np.asarray(reduce(np.add, each))

    def weighted_residuals(self, y: list[Array], x: Array) -> list[Array]:
        """W(y - Ex), before any coupling."""
        parts = zip(self.terms, y, strict=True)
        return [times(t.precision, own - times(t.design, x)) for t, own in parts]

    def residuals(self, y: list[Array], x: Array) -> Residuals:
        plain = self.weighted_residuals(y, x)
        return Residuals(plain, [t.coupled(w) for t, w in zip(self.terms, plain, strict=True)])

    def squares(self, residuals: Residuals) -> Array:
        """l'V_i l."""
        parts = zip(self.problem.terms, *residuals, strict=True)
        return np.asarray(sum((left[v.rows] * w[v.columns]) @ v.slopes for v, w, left in parts))

    def draws(self, standard: list[Array]) -> list[Array]:
        """Records and prior means with the covariance V."""
        return [times(root, z.astype(float)) for root, z in zip(self.roots, standard, strict=True)]


class WorkingVariates:
    """F, for the solution of the real records."""

    def __init__(self, weighted: Weighted, residuals: Residuals) -> None:
        self._weighted, parts = weighted, zip(weighted.problem.terms, residuals.plain, strict=True)
        self._terms, self._f = weighted.problem.terms, [v.working_variates(w) for v, w in parts]

    def times(self, directions: Array) -> list[Array]:
        return [times(f, directions) for f in self._f]

    def information(self, residuals: Residuals) -> Array:
        """F'Py, from the residuals of y."""
        return np.asarray(sum(f.T @ own for f, own in zip(self._f, residuals.coupled, strict=True)))

    @property
    def are_sparse(self) -> bool:
        """Whether each block has few of the parameters, as it has among many residual classes."""
        widest = max(each.term.widest for each in self._terms)
        return self._f[0].shape[1] >= _SPARSE * widest * (widest + 1) / 2

    def products(self) -> tuple[Array, sparse.csr_array]:
        """F'WF, and B = F'WE. Then F'PF = F'WF - B C^-1 B', for the equations' matrix C."""
        crossed, with_design = [], []
        for term, f in zip(self._weighted.terms, self._f, strict=True):
            weighted = term.precision @ f
            if term.coupling is not None:
                used = np.unique(weighted.indices)
                mixed = sparse.csr_array(term.coupled(weighted[:, used].toarray()))
                weighted = mixed @ selection(used, f.shape[1])
            transpose = weighted.T.tocsr()
            crossed.append(transpose @ f)
            with_design.append(transpose @ term.design)
        return reduce(add, crossed).toarray(), reduce(add, with_design)
