"""H, in which genotypes refine a pedigree's relationships. The genotyped animals are block 2.

    H = A + B (G - A22) B',  with B = A[:, 2] A22^-1      (Legarra et al. 2009)
    H^-1 = A^-1 + E'(G^-1 - A22^-1)E

B regresses every animal on the genotyped ones. Groups stand outside H: a merit is Qg + u, and H is
the covariance of u. So Ex is the genotyped animals' merits, less what they have from the groups.

Among founders G may be singular. Some animals then have a regular part G11 of it, and the merits of
the others are exactly G21 G11^-1 times theirs. Those others' own unknowns are left idle.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from factor.dense import invert_in_place
from factor.memory import require_memory
from factor.relationship.coefficients import henderson_inverse
from factor.relationship.gene_flow import flow_down
from mace.errors import InputError
from mace.mixed.coupling import Coupling, StoredCoupling, dense_times
from mace.mixed.equations import selection, zeroing
from mace.pedigrees.products import gene_shares, relate
from mace.relationships.additive import Additive
from mace.relationships.base import Variances, random_signs
from mace.relationships.genomic import GenomicMatrix
from ordering.kernel import Array

_SINGULAR = 1e9  # a diagonal entry of the inverse of G
_NOTHING_NEW = 1e-9  # of G's diagonal: what the earlier animals leave of an animal's variance
_COLUMNS_AT_ONCE = 32
_MOST_DENSE = 25_000_000  # genotyped animals x nodes
_PROBES = 32
_OTHER_FORMS = (
    'use form = "unsymmetric" or "marker-effects" without reliabilities, which needs no inverse '
    "of G"
)


class Refined(Additive):
    """A pedigree's relationships, changed among some `nodes`."""

    symbol = "H"

    def __init__(self, pedigree: Additive, nodes: Array) -> None:
        super().__init__(pedigree.lineage, fixed_groups=pedigree.fixed_groups)
        self._pedigree = pedigree
        self.nodes = nodes

    @property
    def pedigree(self) -> Additive:
        return self._pedigree


class Changed(Refined):
    """Misztal's simple H = A + delta. It has no inverse, so only his own form can solve it."""

    def __init__(self, pedigree: Additive, nodes: Array, delta: Array) -> None:
        super().__init__(pedigree, nodes)
        self._delta = delta

    def times(self, x: Array) -> Array:
        product = relate(self.lineage, x.copy())
        product[self.nodes] += self._delta @ x[self.nodes]
        return product


class Genomic(Refined):
    """Its products need no dense matrix. Its loadings, coupling and variances do."""

    def __init__(self, pedigree: Additive, g: GenomicMatrix) -> None:
        super().__init__(pedigree, g.nodes)
        self.g = g

    def regress(self, values: Array) -> Array:
        """B values: from the genotyped animals to all nodes."""
        spread = np.zeros((self.lineage.size, values.shape[1]))
        spread[self.nodes] = self.g.a22_inverse @ values
        return relate(self.lineage, spread)

    def times(self, x: Array) -> Array:
        g = self.g
        product = relate(self.lineage, x.copy())
        related = product[self.nodes]
        weights = g.a22_inverse @ related  # B'x
        excess = g.marker_variance * g.genotypes.times(g.genotypes.transposed_times(weights))
        excess += g.constant * weights.sum(axis=0) + (g.polygenic - 1) * related
        product += self.regress(excess)
        return product

    def draw(self, rng: np.random.Generator, columns: int) -> Array:
        lineage = self.lineage
        merits = random_signs(rng, lineage.size, columns) * np.sqrt(lineage.variance)[:, None]
        groups = np.zeros_like(merits)
        groups[self.n_fixed_groups : self.n_groups] = merits[self.n_fixed_groups : self.n_groups]
        merits[: self.n_groups] = 0
        for each in (merits, groups):
            flow_down(lineage.sire, lineage.dam, each)
        excess = self.g.draw(rng, columns) - merits[self.nodes]
        if self.is_singular:
            excess[np.delete(np.arange(len(excess)), self._regular_part[0])] = 0
        return merits + self.regress(excess) + groups

    def variances(self) -> Variances:
        own, from_groups = self.pedigree.variances()
        return Variances(own + self._added_variance(), from_groups)

    def mean_diagonal(self, shares: Array) -> Array:
        """At size, that of H - A is estimated as the mean of z (H - A) z over random signs z."""
        if len(self.nodes) * self.n_levels <= _MOST_DENSE:
            added = self._added_variance()
        else:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.n_levels, _PROBES))
            added = (signs * (self.times(signs) - self.pedigree.times(signs))).mean(axis=1)
        return np.asarray(self.pedigree.mean_diagonal(shares) + added @ shares)

    def from_relatives(self, values: Array) -> Array:
        """A^21 (A^11)^-1 A^12 values: the precision that the other animals add, if held still."""
        return self._own_precision @ values - self.g.a22_inverse @ values

    @property
    def is_singular(self) -> bool:
        """Whether G has no inverse, and can do without one, as all the animals are founders."""
        are_founders = max(self.lineage.sire.max(), self.lineage.dam.max()) < 0
        return bool(are_founders) and self._inverse is None

    @property
    def is_ill_conditioned(self) -> bool:
        return self.is_singular

    @cached_property
    def loadings(self) -> sparse.csr_array | None:
        if not self.is_singular:
            return None
        basis, _, regressions = self._regular_part
        n, others = self.n_levels, np.delete(self.nodes, basis)
        moved = sparse.csr_array(regressions) @ selection(self.nodes[basis], n)
        loadings = sparse.csr_array(zeroing(others, n) + selection(others, n).T @ moved)
        loadings.eliminate_zeros()
        return loadings

    @cached_property
    def coupling(self) -> Coupling:
        if self.is_singular:
            basis, inverse, _ = self._regular_part
            excess = inverse - np.eye(len(basis))
            return StoredCoupling(self.nodes[basis], excess, -np.linalg.slogdet(inverse)[1])
        if self._inverse is None:
            raise InputError(
                f"G of the {len(self.nodes):,} genotyped animals is singular: give [genomic] a "
                f"larger blend, such as 0.05, or {_OTHER_FORMS}"
            )
        return _InverseExcess(self, self._inverse)

    def _dense_g(self) -> Array:
        return self.g.toarray(_OTHER_FORMS)

    @cached_property
    def _inverse(self) -> Array | None:
        try:
            inverse = invert_in_place(self._dense_g())
        except np.linalg.LinAlgError:
            return None
        return inverse if inverse.diagonal().max() < _SINGULAR else None

    @cached_property
    def _regular_part(self) -> tuple[Array, Array, Array]:
        """Its animals, by pivoting; G11^-1; and every other animal's regression on them."""
        n = len(self.nodes)
        require_memory(40 * n**2, f"the singular G of {n:,} animals", _OTHER_FORMS)
        g = self._dense_g()
        _, pivots, rank, _ = linalg.lapack.dpstrf(g, _NOTHING_NEW * g.diagonal().max(), lower=True)
        basis = np.sort(pivots[:rank] - 1)
        inverse = invert_in_place(g[np.ix_(basis, basis)])
        return basis, inverse, np.delete(g[:, basis], basis, axis=0) @ inverse

    @cached_property
    def _own_precision(self) -> sparse.csr_array:
        """A^22, of the whole pedigree."""
        inverse = henderson_inverse(self.lineage.sire, self.lineage.dam, self.lineage.variance)
        return inverse[self.nodes][:, self.nodes]

    def _added_variance(self) -> Array:
        """The diagonal of H - A."""
        excess = self._dense_g() - self.g.a22.toarray()
        added, n = np.zeros(self.n_levels), len(excess)
        for first in range(0, n, _COLUMNS_AT_ONCE):
            some = excess[first : first + _COLUMNS_AT_ONCE].T
            units = np.eye(n, some.shape[1], -first)
            added += np.einsum("ij,ij->i", self.regress(some), self.regress(units))
        return added


class _InverseExcess(Coupling):
    """E'(G^-1 - A22^-1)E, over the groups and the genotyped animals."""

    def __init__(self, genomic: Genomic, g_inverse: Array) -> None:
        self._g_inverse = g_inverse
        self._a22_inverse = genomic.g.a22_inverse
        self._shares = gene_shares(genomic.lineage, genomic.nodes)
        self._n_groups = genomic.n_groups
        self.members = np.append(np.arange(genomic.n_groups), genomic.nodes)

    def times(self, x: Array) -> Array:
        added = self._excess(x[self._n_groups :] - self._shares @ x[: self._n_groups])
        return np.vstack([-self._shares.T @ added, added])

    def matrix(self) -> Array:
        excess = self._g_inverse - self._dense_a22_inverse()
        excess = (excess + excess.T) / 2
        across = -self._shares.T @ excess
        return np.block([[-across @ self._shares, across], [across.T, excess]])

    def diagonal(self) -> Array:
        shares = self._shares.toarray()
        of_groups = (shares * self._excess(shares)).sum(axis=0) if shares.size else []
        return np.append(of_groups, self._g_inverse.diagonal() - self._a22_inverse.diagonal())

    def log_determinant(self) -> float:
        of_a22_inverse = np.linalg.slogdet(self._dense_a22_inverse())[1]
        return float(of_a22_inverse - np.linalg.slogdet(self._g_inverse)[1])

    def _excess(self, x: Array) -> Array:
        return dense_times(self._g_inverse, x) - self._a22_inverse @ x

    def _dense_a22_inverse(self) -> Array:
        return np.asarray(self._a22_inverse @ np.eye(len(self._g_inverse)))
