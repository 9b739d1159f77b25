"""The regular equations with H^-1 = A^-1 + E'(G^-1 - A22^-1)E.

Ex is the genotyped animals' merits, less what they have from the groups.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from factor.iterative.monitor import Product
from factor.memory import require_memory
from factor.threads import in_threads
from mace.mixed.equations import MixedEquations, Term, selection
from mace.national.forms import RegularForm
from mace.national.model import AnimalModel
from mace.national.relationships import GenomicRelationships
from mace.pedigrees.products import gene_shares
from ordering.kernel import Array

_STRIP = 2000  # rows of the inverse of G, for a thread
_BYTES_AN_ENTRY = 250  # on the way to a factor


class HInverseForm(RegularForm):
    def __init__(
        self, model: AnimalModel, equations: MixedEquations, genomic: GenomicRelationships
    ) -> None:
        super().__init__(model, equations)
        self._genomic, self._g_inverse = genomic, genomic.g_inverse
        self._shares = gene_shares(self.lineage, genomic.nodes)

    def product(self, data: Product, x: Array) -> Array:
        product, nodes, n_groups = (
            super().product(data, x),
            self._genomic.nodes,
            self.lineage.n_groups,
        )
        merits, into = self.model.by_node(x), self.model.by_node(product)
        own = (merits[nodes] - self._shares @ merits[:n_groups]) @ self.precision
        strips = np.array_split(self._g_inverse, 1 + len(own) // _STRIP)
        added = np.vstack(in_threads(lambda strip: strip @ own, strips))
        added -= self._genomic.a22_inverse @ own
        into[nodes] += added
        into[:n_groups] -= self._shares.T @ added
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
        require_memory(_BYTES_AN_ENTRY * (n * width) ** 2, purpose, "use --solver pcg")
        added = self._g_inverse - self._genomic.a22_inverse @ np.eye(n)
        own = selection(self._genomic.nodes, self.lineage.size)[:, self.lineage.n_groups :]
        genetic = sparse.kron(sparse.hstack([-self._shares, own]), sparse.eye_array(width))
        design = sparse.hstack([sparse.csr_array((n * width, self.model.first_genetic)), genetic])
        precision = sparse.csr_array(np.kron((added + added.T) / 2, self.precision))
        term = Term(sparse.csr_array(design), precision, np.zeros(n * width))
        return replace(self.equations, others=(*self.equations.others, term))
