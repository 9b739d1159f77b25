"""The hybrid model of Fernando et al. (2016), with an extra polygenic effect.

A merit is p + u. The polygenic effect p has the covariance `polygenic` A, and holds the groups. A
genotyped animal's u is Za, plus a constant if G is tuned. Any other animal's u is an unknown,
which varies about its regression on the genotyped ones. That adds to the sum of squares

    (u'A^-1 u - u2' A22^-1 u2) / (1 - polygenic) + a'a / marker_variance,

so nothing is imputed. The unknowns are the non-genetic effects, p, u, a and the constant. u has a
row for every node, which stays 0 for groups and genotyped animals.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

from factor.iterative.monitor import Product
from mace.mixed.block_factor import BlockFactor
from mace.mixed.equations import MixedEquations
from mace.mixed.preconditioner import pedigree_preconditioner
from mace.national.equations import data_terms, prior_name, prior_term, pseudo_records
from mace.national.model import AnimalModel, genetic_of
from mace.national.solving.forms import Form, on_pedigree_alone
from mace.pedigrees.products import add_prior, passed_down, passed_up
from mace.relationships.additive import Additive
from mace.relationships.single_step import Genomic
from ordering.kernel import Array

_HELD_STILL = 1e-6  # the variance of a pseudo-record that pins a merit
_SKETCH = 768  # the most directions that the markers' preconditioner resolves


class MarkerForm(Form):
    def __init__(self, model: AnimalModel) -> None:
        super().__init__(on_pedigree_alone(model))
        self._genetic = genetic_of(model)
        h = self._genetic.relationship
        assert isinstance(h, Genomic)
        self._h, self._g = h, h.g
        self._lineage = h.lineage
        self._precision = self._genetic.precision
        self._n_groups = h.n_groups
        self._n_snps = h.g.genotypes.n_snps
        self._held = np.append(np.arange(h.n_groups), h.nodes)
        # The weights of the nodes' deviations, in u and in p.
        self._remainder = h.weight / (1 - h.g.polygenic)
        self._polygenic = h.weight.copy()
        self._polygenic[h.n_groups :] /= h.g.polygenic or 1
        # Without a blend, p is the groups alone.
        n_polygenic = h.n_levels if h.g.polygenic else h.n_groups
        rows = np.cumsum([0, n_polygenic, h.n_levels, self._n_snps, int(h.g.constant > 0)])
        first = model.span(self._genetic).start
        *self._first, self.size = (first + self._genetic.width * rows).tolist()

    def effects(self) -> Array:
        return np.union1d(super().effects(), [first for first in self._first if first < self.size])

    def marker_effects(self, x: Array) -> Array:
        return self._parts(x)[2]

    def regular(self, x: Array) -> Array:
        return self._with_polygenic(x, self._genomic_merits(x))

    def start(self, regular: Array, weights: Array | None) -> Array:
        """Only the non-genetic effects carry over, as merits do not tell their parts."""
        first = self._first[0]
        return np.append(regular[:first], np.zeros(self.size - first))

    def rhs(self, b: Array) -> Array:
        rhs = self._spread(b)
        self._credit_markers(rhs, np.zeros(1))
        return rhs

    def product(self, data: Product, x: Array) -> Array:
        genomic, n = self._g, self._n_groups
        merits = self._genomic_merits(x)
        product = self._spread(data(self._with_polygenic(x, merits)))
        p, _, a, constant = self._parts(x)
        into_p, into_u, into_a, into_constant = self._parts(product)
        add_prior(self._lineage, self._remainder, self._precision, merits, into_u)
        counted_twice = genomic.a22_inverse @ merits[genomic.nodes] @ self._precision
        self._credit_markers(product, -counted_twice / (1 - genomic.polygenic))
        into_a += a @ self._precision / genomic.marker_variance
        into_constant += constant @ self._precision / (genomic.constant or 1)
        if genomic.polygenic:
            add_prior(self._lineage, self._polygenic, self._precision, p, into_p)
        else:
            into_p += self._h.weight[:n, None] * p @ self._precision
        return product

    def diagonal(self) -> Array:
        genomic, by_trait = self._g, np.diag(self._precision)
        diagonal = np.zeros(self.size)
        p, u, a, constant = self._parts(diagonal)
        data, first = self._data_diagonal(), self._first[0]
        diagonal[:first] = data[:first]
        records = self._by_node(data)
        p[:] = self._polygenic_equations().diagonal()[first:].reshape(u.shape)[: len(p)]
        prior = self.equations.terms[prior_name(self._genetic)].diagonal()
        u[:] = records + self._by_node(prior) / (1 - genomic.polygenic)
        u[self._held] = 0

        def of_covariates(rows: Array, variance: float) -> Array:
            relatives = (rows.T * self._h.from_relatives(rows.T)).sum(axis=0)
            prior = relatives / (1 - genomic.polygenic) + 1 / variance
            return rows**2 @ records[genomic.nodes] + np.outer(prior, by_trait)

        for snps, block in genomic.genotypes.blocks():
            a[snps] = of_covariates(block, genomic.marker_variance)
        if constant.size:
            constant[:] = of_covariates(np.ones((1, len(genomic.nodes))), genomic.constant)
        return diagonal

    def preconditioner(self) -> LinearOperator:
        """Three blocks: u with the non-genetic effects, p, and the markers."""
        first, width = self._first[0], len(self._precision)
        on_u = self._ungenotyped_preconditioner()
        on_p = BlockFactor(self._polygenic_equations())
        on_markers = self._marker_preconditioner()

        def apply(residual: Array) -> Array:
            x, regular = np.empty(self.size), np.zeros(self.equations.size)
            (p, u, _, _), (into_p, into_u, _, _) = self._parts(residual), self._parts(x)
            by_node = self._by_node(regular)
            by_node[: len(p)] = p
            on_p.solve_in_place(regular)
            into_p[:] = by_node[: len(p)]
            regular[:first], by_node[:] = residual[:first], u
            regular = on_u @ regular
            x[:first], into_u[:] = regular[:first], self._by_node(regular)
            into_u[self._held] = 0
            markers = on_markers(residual[self._first[2] :].reshape(-1, width))
            x[self._first[2] :] = (markers @ self._genetic.covariance).ravel()
            return x

        return LinearOperator((self.size, self.size), lambda r: apply(r.ravel()), dtype=float)

    def _by_node(self, x: Array) -> Array:
        return self.model.by_unknown(self._genetic, x)

    def _parts(self, x: Array) -> list[Array]:
        """Views of p, u, a and the constant."""
        return [part.reshape(-1, len(self._precision)) for part in np.split(x, self._first)[1:]]

    def _genomic_merits(self, x: Array) -> Array:
        _, u, a, constant = self._parts(x)
        merits = u.copy()
        merits[: self._n_groups] = 0
        merits[self._g.nodes] = self._g.genotypes.times(a) + constant.sum(axis=0)
        return merits

    def _with_polygenic(self, x: Array, merits: Array) -> Array:
        regular, p = np.empty(self.equations.size), self._parts(x)[0]
        regular[: self._first[0]] = x[: self._first[0]]
        whole = p if self._g.polygenic else passed_down(self._lineage, p)
        np.add(whole, merits, out=self._by_node(regular))
        return regular

    def _spread(self, regular: Array) -> Array:
        """A vector of the regular form, on the non-genetic effects, p and every node's u."""
        spread, by_node = np.empty(self.size), self._by_node(regular)
        p, u, _, _ = self._parts(spread)
        spread[: self._first[0]], u[:] = regular[: self._first[0]], by_node
        p[:] = by_node if self._g.polygenic else passed_up(self._lineage, by_node)
        return spread

    def _credit_markers(self, x: Array, added: Array) -> None:
        """Move the genotyped animals' rows of u, plus `added`, to the markers' rows."""
        _, u, a, constant = self._parts(x)
        genotyped = u[self._g.nodes] + added
        a[:] = self._g.genotypes.transposed_times(genotyped)
        constant[:] = genotyped.sum(axis=0)
        u[self._held] = 0

    def _data_diagonal(self) -> Array:
        terms = data_terms(self.equations, self._genetic)
        return np.asarray(sum(term.diagonal() for term in terms))

    def _polygenic_equations(self) -> MixedEquations:
        """Of p alone. Without a blend, a tiny variance makes the animals follow their groups."""
        lineage, share = self._lineage, self._g.polygenic or _HELD_STILL
        variance = lineage.variance * np.where(np.arange(lineage.size) < self._n_groups, 1, share)
        return self._with_variance(variance)

    def _with_variance(self, variance: Array) -> MixedEquations:
        lineage = replace(self._lineage, variance=variance)
        pedigree = Additive(lineage, fixed_groups=self._h.fixed_groups)
        effect = replace(self._genetic, relationship=pedigree)
        prior = prior_term(effect, self._first[0], self.equations.size)
        return self.equations.with_terms({prior_name(effect): prior})

    def _ungenotyped_preconditioner(self) -> LinearOperator:
        equations = self._with_variance(self._lineage.variance * (1 - self._g.polygenic))
        held = pseudo_records(self.model, self._genetic, self._held, _HELD_STILL)
        level = equations.level.copy()
        self._by_node(level)[self._held[self._n_groups :]] = -1
        return pedigree_preconditioner(replace(equations.with_terms({"held": held}), level=level))

    def _marker_preconditioner(self) -> Product:
        """The markers' block is near (Z'WZ + I / marker_variance) x G0^-1.

        W holds what the records and the relatives say of a genotyped animal. Nystrom's sketch finds
        the largest eigenvalues of Z'WZ, which come from families and much-used sires. The others
        are taken to equal the smallest that it found.
        """
        genomic, genotypes = self._g, self._g.genotypes
        records = self._by_node(self._data_diagonal())[genomic.nodes]
        own = (records @ np.diag(self._genetic.covariance))[:, None] / len(self._precision)

        def weighted(values: Array) -> Array:
            return own * values + self._h.from_relatives(values) / (1 - genomic.polygenic)

        rank = min(_SKETCH, self._n_snps, len(own))
        probes = genotypes.transposed_times(
            weighted(np.random.default_rng(0).standard_normal((len(own), rank)))
        )
        probes = linalg.qr(probes, mode="economic")[0]
        image = genotypes.transposed_times(weighted(genotypes.times(probes)))
        prior = 1 / genomic.marker_variance
        core = probes.T @ image
        shift = 1e-9 * (np.trace(core) + prior)  # keeps the core definite
        root = linalg.cholesky(core + shift * np.eye(rank), lower=True)
        sketch = linalg.solve_triangular(root, (image + shift * probes).T, lower=True)
        basis, roots, _ = linalg.svd(sketch.T, full_matrices=False)
        inverse = 1 / (roots**2 + prior)
        constant = 1 / (weighted(np.ones_like(own)).sum() + 1 / (genomic.constant or 1))

        def apply(residual: Array) -> Array:
            a = residual[: self._n_snps]
            resolved = basis @ ((inverse - inverse[-1])[:, None] * (basis.T @ a))
            return np.vstack([inverse[-1] * a + resolved, constant * residual[self._n_snps :]])

        return apply
