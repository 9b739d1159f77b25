"""GBLUP with a singular G, on its principal components.

With G = RR', the genotyped animals' merits are Ra, and the components a are independent, as the
merits of founders are. So a takes the places of those animals, and their prior: with S for the
map from the unknowns to the merits, the equations are (S'NS + I x G0^-1) x = S'b. The places that
are left over have their prior alone.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from factor.iterative import block_diagonal
from factor.iterative.batches import BatchOperator, product, rows_like
from factor.iterative.monitor import Product
from factor.memory import require_memory
from mace.mixed.equations import Formed, MixedEquations, selection, sum_of_terms, zeroing
from mace.mixed.inverse import Inverse
from mace.mixed.sampling import Sampler
from mace.national.forms import RegularForm
from mace.national.h_inverse import BYTES_AN_ENTRY
from mace.national.model import AnimalModel
from mace.national.relationships import GenomicRelationships
from ordering.kernel import Array

_AT_ONCE = 256  # columns, or animals


class ComponentForm(RegularForm):
    """For a lineage of founders."""

    def __init__(
        self, model: AnimalModel, equations: MixedEquations, genomic: GenomicRelationships
    ) -> None:
        super().__init__(model, equations)
        self._nodes, self._root = genomic.nodes, genomic.g_root
        self._places = genomic.nodes[: self._root.shape[1]]

    def regular(self, x: Array) -> Array:
        """Sx, of a vector or of columns."""
        moved = x.copy()
        merits = self.model.by_node(moved)
        merits[self._nodes] = np.tensordot(self._root, merits[self._places], 1)
        return moved

    def rhs(self, b: Array) -> Array:
        """S'b."""
        moved = b.copy()
        into = self.model.by_node(moved)
        into[self._nodes] = 0
        into[self._places] = np.tensordot(self._root.T, self.model.by_node(b)[self._nodes], 1)
        return moved

    def product(self, data: Product, x: Array) -> Array:
        return super().product(lambda each: self.rhs(data(self.regular(each))), x)

    def diagonal(self) -> Array:
        return self._blocks.diagonal()

    def preconditioner(self) -> LinearOperator:
        return aslinearoperator(self.inverse_blocks)

    @cached_property
    def inverse_blocks(self) -> sparse.csr_array:
        """Of the diagonal blocks. If all animals have alike records, no two components meet."""
        widths = self.equations.widths
        return block_diagonal(self._blocks, np.repeat(np.arange(len(widths)), widths))

    def stored(self) -> Formed:
        own, places = self._equations_of(self._nodes), self._equations_of(self._places)
        purpose = f"the factor for {len(self._nodes):,} genotyped animals"
        require_memory(BYTES_AN_ENTRY * len(own) * len(places), purpose, "use --solver pcg")
        data, root = self._data, np.kron(self._root, np.eye(len(self.precision)))
        kept, into = zeroing(own, self.size), selection(places, self.size)
        across = kept @ data[:, own] @ sparse.csr_array(root) @ into
        among = root.T @ (data[own][:, own] @ root)
        among = into.T @ sparse.csr_array((among + among.T) / 2) @ into
        matrix = kept @ data @ kept + across + across.T + among + self._prior
        return Formed(sparse.csr_array(matrix), self.rhs(self.equations.rhs))

    def error_blocks(self, inverse: Inverse, blocks: Array) -> None:
        """Among the nodes' `blocks`, put the genotyped animals' blocks of S C^-1 S'."""
        places, width = self._equations_of(self._places), len(self.precision)
        parts = np.array_split(places, 1 + len(places) // _AT_ONCE)
        among = np.hstack([inverse.columns(some)[places] for some in parts])
        for first in range(0, len(self._nodes), _AT_ONCE):
            root = self._root[first : first + _AT_ONCE]
            left = (root @ among.reshape(len(self._places), -1)).reshape(
                len(root), width, -1, width
            )
            blocks[self._nodes[first:][: len(root)]] = np.einsum("ikjl,ij->ikl", left, root)

    def as_merits(self, blocks: Array) -> Array:
        """From the blocks of independent unknowns, by node, to those of the merits."""
        blocks = blocks.copy()
        blocks[self._nodes] = np.tensordot(self._root**2, blocks[self._places], 1)
        return blocks

    def sampler(self, max_rounds: int) -> Sampler:
        data, prior = sum_of_terms(self.equations.others), self._prior

        def multiply(x: Array, out: Array) -> None:
            data.apply(self.regular(x), of_data := rows_like(x))
            product(prior, x, out)
            out += self.rhs(of_data)

        precondition = BatchOperator(self.size, lambda r, x: product(self.inverse_blocks, r, x))
        operators = BatchOperator(self.size, multiply), precondition
        return Sampler(self.equations, max_rounds, operators=operators, of_data=self.rhs)

    @cached_property
    def _data(self) -> sparse.csr_array:
        return sparse.csr_array(sum(term.matrix for term in self.equations.others))

    @cached_property
    def _prior(self) -> sparse.csr_array:
        return self.equations.pedigree.matrix

    @cached_property
    def _blocks(self) -> sparse.csr_array:
        """A matrix with the diagonal blocks of the equations, but for what joins two animals."""
        model, own = self.model, self._equations_of(self._nodes)
        gathered = np.tensordot(self._root.T**2, model.node_blocks(self._data)[self._nodes], 1)
        into, kept = selection(self._equations_of(self._places), self.size), zeroing(own, self.size)
        places = np.arange(len(gathered) + 1)
        among = sparse.bsr_array((gathered, places[:-1], places))
        return sparse.csr_array(kept @ self._data @ kept + into.T @ among @ into + self._prior)

    def _equations_of(self, nodes: Array) -> Array:
        return self.model.by_node(np.arange(self.size))[nodes].ravel()
