"""The regular equations with H^-1 = A^-1 + E'(G^-1 - A22^-1)E.

Ex is the genotyped animals' merits, less what they have from the groups.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from factor.iterative.monitor import Product
from factor.memory import require_memory
from mace.mixed.equations import MixedEquations, Term, selection
from mace.national.forms import RegularForm
from mace.national.model import AnimalModel
from mace.national.relationships import GenomicRelationships
from mace.pedigrees.products import gene_shares, relate
from ordering.kernel import Array
from ordering.threads import in_threads

_STRIP = 2000  # rows of the inverse of G, for a thread
BYTES_AN_ENTRY = 250  # on the way to a factor


class GenomicPrior:
    """E'(G^-1 - A22^-1)E x G0^-1, on a vector of all unknowns or on a batch."""

    def __init__(self, model: AnimalModel, genomic: GenomicRelationships) -> None:
        self._model, self._genomic, self._g_inverse = model, genomic, genomic.g_inverse
        self._precision = model.genetic_precision
        self.shares = gene_shares(model.lineage, genomic.nodes)

    def add_product(self, x: Array, product: Array) -> None:
        merits, n_groups = self._by_node(x), self._model.lineage.n_groups
        own = merits[self._genomic.nodes] - self.shares @ merits[:n_groups]
        own = self._across_traits(self._precision, own)
        strips = np.array_split(self._g_inverse, 1 + len(own) // _STRIP)
        added = np.vstack(in_threads(lambda strip: strip @ own, strips))
        self._credit(added - self._genomic.a22_inverse @ own, product)

    def add_draws(self, b: Array, rng: np.random.Generator) -> None:
        """Turn draws with the covariance A^-1 x G0^-1 into such with H^-1 in the place of A^-1.

        Ab is a draw of the merits. Taking A22^-1 times its genotyped part from b leaves
        A^-1 - E'A22^-1 E, and G^-1 times a fresh draw with the covariance G adds the rest.
        """
        genomic, by_node = self._genomic, self._by_node(b)
        merits = relate(self._model.lineage, by_node.copy())[genomic.nodes]
        values, vectors = np.linalg.eigh(self._precision)
        root = vectors * np.sqrt(np.maximum(values, 0))
        fresh = self._across_traits(root, genomic.draw(rng, by_node.shape[1]))
        self._credit(self._g_inverse @ fresh - genomic.a22_inverse @ merits, b)

    def _by_node(self, x: Array) -> Array:
        return self._model.by_node(x).reshape(self._model.lineage.size, -1)

    def _across_traits(self, matrix: Array, rows: Array) -> Array:
        by_trait = rows.reshape(len(rows), len(matrix), -1)
        return np.einsum("kl,ilc->ikc", matrix, by_trait).reshape(rows.shape)

    def _credit(self, added: Array, x: Array) -> None:
        """x += E' added."""
        into = self._by_node(x)
        into[self._genomic.nodes] += added
        into[: self._model.lineage.n_groups] -= self.shares.T @ added


class HInverseForm(RegularForm):
    def __init__(
        self, model: AnimalModel, equations: MixedEquations, genomic: GenomicRelationships
    ) -> None:
        super().__init__(model, equations)
        self._genomic, self._g_inverse = genomic, genomic.g_inverse
        self._prior = GenomicPrior(model, genomic)
        self._shares = self._prior.shares

    def product(self, data: Product, x: Array) -> Array:
        self._prior.add_product(x, product := super().product(data, x))
        return product

    def diagonal(self) -> Array:
        diagonal, genomic, shares = super().diagonal(), self._genomic, self._shares.toarray()
        into, by_trait = self.model.by_node(diagonal), np.diag(self.precision)
        own = self._g_inverse.diagonal() - genomic.a22_inverse.diagonal()
        into[genomic.nodes] += np.outer(own, by_trait)
        if shares.size:
            added = self._g_inverse @ shares - genomic.a22_inverse @ shares
            into[: shares.shape[1]] += np.outer((shares * added).sum(axis=0), by_trait)
        return diagonal

    def stored(self) -> MixedEquations:
        """With the dense block as a further term, for the direct solver."""
        n, width = len(self._g_inverse), len(self.precision)
        purpose = f"the factor for {n:,} genotyped animals"
        require_memory(BYTES_AN_ENTRY * (n * width) ** 2, purpose, "use --solver pcg")
        added = self._g_inverse - self._genomic.a22_inverse @ np.eye(n)
        own = selection(self._genomic.nodes, self.lineage.size)[:, self.lineage.n_groups :]
        genetic = sparse.kron(sparse.hstack([-self._shares, own]), sparse.eye_array(width))
        design = sparse.hstack([sparse.csr_array((n * width, self.model.first_genetic)), genetic])
        precision = sparse.csr_array(np.kron((added + added.T) / 2, self.precision))
        term = Term(sparse.csr_array(design), precision, np.zeros(n * width))
        return replace(self.equations, others=(*self.equations.others, term))
