"""A random regression's equations, condensed onto its genetic coefficients.

With many records an animal, its genetic and permanent curves and its herd's test days all explain
the same records, and an iteration trades among them slowly. So all but the first are absorbed
exactly. An animal's permanent effect meets only its own records, and goes first. That leaves

    | K   B |
    | B'  X | + A^-1 x G0^-1,

with K on the fixed and any other independent effects, and X a block for each animal. K joins only
the levels that share an animal, so it has a small factor where animals stay in their herds. PCG
then solves with X - B'K^-1 B + A^-1 x G0^-1, which is as easy as one record an animal.
"""

from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from factor.iterative.blocks import block_pattern
from factor.iterative.sharing import Spares, Waves, parts_for, rows_between
from mace.mixed.block_factor import BlockFactor
from mace.mixed.equations import RECORDS, MixedEquations, Term, selection
from mace.mixed.inverse import FixedInverse
from mace.mixed.preconditioner import invert_shifts
from mace.national.covariates import first_slope
from mace.national.equations import prior_name, prior_term
from mace.national.model import AnimalModel, RandomEffect, genetic_of
from mace.national.nested import enclosing
from mace.national.solving import cliques
from mace.national.solving.cliques import Animals, Parts
from mace.relationships.base import Identity
from ordering import order
from ordering.kernel import Array, index_type
from ordering.threads import in_parts, side_by_side

# For each entry of the records' design. Past these, condensing would cost more than it saves.
_MOST_ENTRIES, _MOST_FLOPS = 12, 2000
_WORTH_A_THREAD = 5000  # nodes


class Condensed:
    def __init__(
        self,
        model: AnimalModel,
        equations: MixedEquations,
        animals: Animals,
        attached: RandomEffect | None,
    ) -> None:
        self._model, self._equations = model, equations
        self._genetic = genetic_of(model)
        self._start = animals.start
        width = self._genetic.width
        self._width = (0,) * width
        self._spares, self._node_spares = Spares(), Spares()
        first_genetic = model.span(self._genetic).start
        self._permanent = model.span(attached) if attached else slice(0)
        self._others = np.delete(np.arange(first_genetic), self._permanent)
        prior = attached.precision if attached else np.empty((0, 0))
        priors = [equations.terms[prior_name(e)] for e in model.random[:-1] if e is not attached]
        place = np.zeros(first_genetic, animals.clique.dtype)
        place[self._others] = np.arange(len(self._others))
        self._clique, sizes = place[animals.clique], np.diff(animals.start)

        squares, p = np.append(0, np.cumsum(sizes**2)), len(prior)
        among, self._b = np.empty(squares[-1]), np.empty((len(self._clique), width))
        self._x, pivots = np.empty((len(sizes), width, width)), np.zeros((len(sizes), p * p))
        given = (
            equations.records.arrays,
            animals,
            Parts(squares, among, self._b, self._x, pivots),
            prior,
        )

        def eliminate(nodes: slice) -> None:
            work = np.zeros(equations.size, np.uint32), np.empty((sizes.max() + width + p + 1) ** 2)
            cliques.eliminate_permanent(*given, (nodes.start, nodes.stop), *work)

        in_parts(eliminate, len(sizes), _WORTH_A_THREAD)
        own = np.flatnonzero(animals.permanent >= 0)
        self._pivots = pivots[own[np.argsort(animals.permanent[own])]].reshape(len(own), p, p)

        n = len(self._others)
        member = sparse.csr_array(
            (np.arange(len(self._clique)), self._clique, self._start), (len(sizes), n)
        ).tocsc()
        entries = member.indptr, member.indices, member.data, self._start, self._clique
        self.k = sparse.csr_array(cliques.assemble(*entries, squares, among), shape=(n, n))
        for term in priors:
            self.k += term.matrix[self._others][:, self._others]
        self.plan = order(self.k, "amd")

    def factorise(self) -> None:
        model, design = self._model, self._equations.records.design
        is_single = sum(not e.is_covariate or e.is_nested for e in model.fixed) == 1
        classes = None if is_single else design[:, : first_slope(model)]
        self._inverse = FixedInverse(self.k, classes, self.plan)

    @property
    def operator(self) -> LinearOperator:
        pedigree, precision = self._genetic.pedigree, self._genetic.precision
        shape = (self._x[..., 0].size,) * 2

        def multiply(x: Array) -> Array:
            merits = x.reshape(len(self._x), -1)
            product = self._less_b(merits, self._explained(x))
            pedigree.add_inverse_product(precision, merits, product, self._node_spares)
            return product.ravel()

        return LinearOperator(shape, multiply, multiply, dtype=float)

    def preconditioner(self) -> LinearOperator:
        """The block factor, and an exact solution for shifts of all animals in a coefficient."""
        (n, width, _), size = self._x.shape, self._x[..., 0].size
        widths, blocks = np.full(n, width), block_pattern(np.full(n, width))
        blocks.data[:] = self._x.ravel()
        records = Term(selection(np.arange(size), size), blocks, np.zeros(size))
        terms = {RECORDS: records, prior_name(self._genetic): prior_term(self._genetic, 0, size)}
        level = np.tile(np.arange(width), n)
        factor = BlockFactor(MixedEquations(terms, widths, 0, level))
        pivots, gains = (each.reshape(self._x.shape) for each in factor.pivots_and_gains)
        lineage = self._genetic.pedigree.lineage
        parents = lineage.sire, lineage.dam
        waves = Waves(np.maximum(*parents), np.full(n, 2 * width * (width + 2)))
        up = partial(cliques.pass_up, self._width, *parents, gains)
        down = partial(cliques.pass_down, self._width, *parents, pivots, gains)

        ones, operator = np.ones(n), self.operator
        energy = np.array(
            [ones @ (operator @ (1.0 * (level == k))).reshape(n, -1) for k in range(width)]
        )
        # With fixed groups a shift may cost nothing at all: judge that against its cost in X.
        sizes = abs(energy.diagonal()) + self._x.sum(axis=0).diagonal()
        coarse = invert_shifts(energy, sizes, 1e-10)

        def apply(residual: Array) -> Array:
            by_node = residual.reshape(n, width)
            waves.sweep_up(up, x := by_node.copy(), width, waves.parts(), self._node_spares)
            waves.sweep_down(down, x, waves.parts())
            return x.ravel() + np.tile(coarse @ (ones @ by_node), n)

        return LinearOperator((size, size), apply, apply, dtype=float)

    @property
    def rhs(self) -> Array:
        left, fitted = self._without_merits
        return (left + self._less_b(np.zeros_like(left), fitted)).ravel()

    def complete(self, genetic: Array) -> Array:
        """A solution of the whole equations."""
        equations = self._equations
        x = np.append(np.zeros(equations.size - len(genetic)), genetic)
        x[self._others] = self._without_merits[1] - self._explained(genetic)
        x[self._permanent] = self._of_permanent(equations.rhs - equations.operator @ x)
        return x

    @cached_property
    def _without_merits(self) -> tuple[Array, Array]:
        """Without the permanent effect: the genetic right-hand side, and K^-1 times that of K."""
        equations, x = self._equations, np.zeros(self._equations.size)
        x[self._permanent] = self._of_permanent(equations.rhs)
        left = equations.rhs - equations.operator @ x
        return self._model.by_unknown(self._genetic, left), self._inverse(left[self._others])

    def _of_permanent(self, b: Array) -> Array:
        by_level = b[self._permanent].reshape(self._pivots.shape[:2])
        return np.einsum("ijk,ik->ij", self._pivots, by_level).ravel()

    def _explained(self, genetic: Array) -> Array:
        """K^-1 B times them."""
        merits, product = genetic.reshape(len(self._x), -1), np.zeros(len(self._others))

        def add(low: float, high: float, into: Array) -> None:
            first, end = rows_between(low, high, len(merits), self._start.__getitem__)
            start = self._start[first:]
            cliques.times_b(self._width, start, self._clique, self._b, merits[first:end], into)

        self._spares.add_in_parts(add, parts_for(self._b.size), product)
        return self._inverse(product)

    def _less_b(self, merits: Array, others: Array) -> Array:
        product = np.empty_like(merits)
        parts = parts_for(self._b.size)

        def subtract(k: int) -> None:
            own = slice(
                *rows_between(k / parts, (k + 1) / parts, len(merits), self._start.__getitem__)
            )
            of_b = self._start[own.start :], self._clique, self._b
            cliques.x_less_b(self._width, *of_b, self._x[own], merits[own], others, product[own])

        side_by_side(*(partial(subtract, k) for k in range(parts)))
        return product


def condense(model: AnimalModel, equations: MixedEquations) -> Condensed | None:
    """None for a model that is no such random regression, or whose K would be costly."""
    genetic, records = genetic_of(model), equations.records
    if genetic.regressors is None or not genetic.is_plain:
        return None
    if not all(isinstance(effect.relationship, Identity) for effect in model.random[:-1]):
        return None
    node, n = genetic.level[0], genetic.n_levels
    first_genetic = model.span(genetic).start
    attached, permanent = _attached(model)
    rows = np.append(0, np.cumsum((~np.isnan(model.observed)).sum(axis=1)))
    first_record = np.append(0, np.cumsum(np.bincount(node, minlength=n)))
    clique = np.empty(records.design.nnz, index_type(first_genetic))
    by_node = rows[np.argsort(node, kind="stable")]
    animals = Animals(first_record, by_node, permanent, np.zeros(n + 1, np.int64), clique)
    seen = np.full(model.n_equations, -1)
    seen[first_genetic:] = n
    if attached is not None:
        seen[model.span(attached)] = n
    cliques.find_cliques(
        records.design.indptr, records.design.indices, records.precision.indptr, animals, seen
    )
    if (np.diff(animals.start) ** 2).sum() > _MOST_ENTRIES * records.design.nnz:
        return None
    animals = animals._replace(clique=clique[: animals.start[-1]])
    condensed = Condensed(model, equations, animals, attached)
    if condensed.plan.flops > _MOST_FLOPS * records.design.nnz:
        return None
    condensed.factorise()
    return condensed


def _attached(model: AnimalModel) -> tuple[RandomEffect | None, Array]:
    """The independent effect with a level for each recorded animal, and the nodes' equations."""
    genetic = genetic_of(model)
    node, n = genetic.level[0], genetic.n_levels
    for effect in model.random[:-1]:
        level = enclosing(node, effect.level[0], n) if effect.is_plain else None
        if level is not None and np.array_equal(np.sort(level[level >= 0]), range(effect.n_levels)):
            first = model.span(effect).start + effect.width * level
            return effect, np.where(level < 0, -1, first)
    return None, np.full(n, -1)
