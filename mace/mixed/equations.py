"""Mixed model equations as a sum of weighted squares, and their product without the matrix.

A *term* has rows Ex - y in independent blocks, with the inverse covariance W. Records are one
term, and the animals' deviations from their parents another. The equations are

    (sum of E'WE) x = sum of E'Wy.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from factor.iterative.blocks import block_pattern, invert_blocks
from factor.memory import require_memory
from ordering.kernel import Array, index_type, kernel


@dataclass(frozen=True)
class Term:
    design: sparse.csr_array  # E
    precision: sparse.csr_array  # W, on a `block_pattern`
    observed: Array  # y

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """As the kernels take a term."""
        design, precision = self.design, self.precision
        return design.indptr, design.indices, design.data, precision.indptr, precision.data

    def diagonal(self) -> Array:
        """Of E'WE."""
        return np.asarray(self.design.multiply(self.precision @ self.design).sum(axis=0))


@dataclass(frozen=True)
class MixedEquations:
    """The unknowns lie in blocks: a level or an animal, over its traits or countries.

    A block of the `pedigree` term may be an animal's deviation from its parents. It then has a
    row for each of the animal's equations, whose last entry is a 1 in that equation, and `own`
    names it. Parents come before their offspring, in rows and in equations.
    """

    others: tuple[Term, ...]
    pedigree: Term
    own: Array  # for each row of `pedigree`; -1 if it is no animal's deviation
    widths: Array  # of the blocks of unknowns
    n_absorbed: int  # the first equations: the fixed effect that competes most with the animals
    level: Array  # for a genetic equation its trait or country; -1 for the others

    @property
    def terms(self) -> tuple[Term, ...]:
        return *self.others, self.pedigree

    @property
    def size(self) -> int:
        return len(self.level)

    @cached_property
    def rhs(self) -> Array:
        return np.asarray(sum(t.design.T @ (t.precision @ t.observed) for t in self.terms))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        # A block joins an animal and two parents: up to 9 copies of it, in several passing arrays.
        needed = 250 * sum(term.precision.nnz for term in self.terms)
        require_memory(needed, f"forming {self.size:,} equations", "use --solver pcg")
        design = sparse.vstack([term.design for term in self.terms], format="csr")
        weighted = sparse.vstack([t.precision @ t.design for t in self.terms], format="csr")
        # Transposing the product sorts its indices, faster than a sort does.
        return (design.T.tocsr() @ weighted).T.tocsr()

    @property
    def operator(self) -> LinearOperator:
        return sum_of_terms(self.terms)

    def diagonal(self) -> Array:
        return np.asarray(sum(term.diagonal() for term in self.terms))

    def rows(self, equations: Array) -> sparse.csr_array:
        """Some rows of the matrix."""
        return sum(t.design[:, equations].T.tocsr() @ t.precision @ t.design for t in self.terms)


def sum_of_terms(terms: tuple[Term, ...]) -> LinearOperator:
    """The sum of E'WE, as a product on the data."""
    size = terms[0].design.shape[1]
    widest = max(np.diff(term.precision.indptr).max(initial=0) for term in terms)

    def multiply(x: Array) -> Array:
        x, product = np.ascontiguousarray(x.ravel(), dtype=float), np.zeros(size)
        for term in terms:
            _add_product(*term.arrays, x, product, np.empty(widest))
        return product

    return LinearOperator((size, size), multiply, multiply, dtype=float)


def selection(column: Array, width: int, value: Array | float = 1.0) -> sparse.csr_array:
    """The matrix whose row i has one entry, in `column[i]`."""
    index = index_type(width, len(column))
    data = np.broadcast_to(value, column.shape).astype(float)
    start = np.arange(len(column) + 1, dtype=index)
    return sparse.csr_array((data, column.astype(index), start), shape=(len(column), width))


def block_precision(
    widths: Array, trait: Array, covariance: Array, scale: Array, added: Array | float = 0.0
) -> sparse.csr_array:
    """W, for blocks with the covariance scale x covariance[S, S] + diag(added).

    `trait` lists each block's S, block after block. `scale` goes by block, and `added` by row.
    """
    require_memory(
        40 * int(np.square(widths).sum()),
        "the blocks of the equations",
        "use the Klei reduction, fewer traits, or a machine with more memory",
    )
    blocks = block_pattern(widths)
    row = np.repeat(np.arange(len(trait)), np.diff(blocks.indptr))
    blocks.data[:] = covariance[trait[row], trait[blocks.indices]] * np.repeat(scale, widths**2)
    blocks.data[row == blocks.indices] += added
    return invert_blocks(blocks)


@kernel
def _add_product(
    start: Array,
    columns: Array,
    values: Array,
    block_start: Array,
    blocks: Array,
    x: Array,
    product: Array,
    deviation: Array,
) -> None:
    """product += E'WEx."""
    row, one = np.uint64(0), np.uint64(1)
    while row < np.uint64(len(start) - 1):
        offset = np.uint64(block_start[row])
        width = np.uint64(block_start[row + one]) - offset
        if width == 1:  # the usual case, without the loops' overhead
            first, end, total = np.uint64(start[row]), np.uint64(start[row + one]), 0.0
            for at in range(first, end):
                total += values[at] * x[np.uint64(columns[at])]
            total *= blocks[offset]
            for at in range(first, end):
                product[np.uint64(columns[at])] += values[at] * total
            row += one
            continue
        for i in range(width):
            total = 0.0
            for at in range(np.uint64(start[row + i]), np.uint64(start[row + i + one])):
                total += values[at] * x[np.uint64(columns[at])]
            deviation[i] = total
        for i in range(width):
            total = 0.0
            for j in range(width):
                total += blocks[offset + i * width + j] * deviation[j]
            for at in range(np.uint64(start[row + i]), np.uint64(start[row + i + one])):
                product[np.uint64(columns[at])] += values[at] * total
        row += width
