"""Mixed model equations as a sum of weighted squares, and their product without the matrix.

A *term* has rows Ex - y in independent blocks, with the inverse covariance W. Records are one
term, and the animals' deviations from their parents another. The equations are

    (sum of E'WE) x = sum of E'Wy.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from factor.iterative.batches import (
    AHEAD,
    SOON,
    BatchOperator,
    foresee,
    foresee_row,
    gather,
    rows_like,
    scatter,
    transposed_times,
)
from factor.iterative.blocks import block_pattern, invert_blocks, whole_blocks
from factor.iterative.sharing import Spares, parts_for, rows_between
from factor.memory import require_memory
from factor.vectors import row, set_row
from ordering.kernel import Array, bare_kernel, index_type
from ordering.threads import in_parts

_WORTH_A_THREAD = 20_000  # blocks
_AN_ENTRY = 8  # of E takes as long as so many of W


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

    @property
    def entries(self) -> int:
        """Of E and W, by which the costs of solving are predicted."""
        return int(self.design.nnz + self.precision.nnz)

    @property
    def widest(self) -> int:
        """The rows of its largest block."""
        return int(np.diff(self.precision.indptr).max(initial=0))

    def rows_between(self, low: float, high: float) -> list[int]:
        """The first row and the end of the blocks between two shares of the work."""
        design, precision, count = self.design.indptr, self.precision.indptr, len(self.observed)
        rows = rows_between(
            low, high, count, lambda i: _AN_ENTRY * int(design[i]) + int(precision[i])
        )
        return whole_blocks(self.precision, rows)

    @property
    def matrix(self) -> sparse.csr_array:
        """E'WE."""
        return self.design.T.tocsr() @ (self.precision @ self.design)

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

    @property
    def n_rows(self) -> int:
        """Of all terms: the records, and the rows of the priors."""
        return sum(len(term.observed) for term in self.terms)

    @property
    def entries(self) -> int:
        return sum(term.entries for term in self.terms)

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
    def operator(self) -> BatchOperator:
        return sum_of_terms(self.terms)

    def diagonal(self) -> Array:
        return np.asarray(sum(term.diagonal() for term in self.terms))

    def rows(self, equations: Array) -> sparse.csr_array:
        """Some rows of the matrix."""
        return sum(t.design[:, equations].T.tocsr() @ t.precision @ t.design for t in self.terms)


class Formed(NamedTuple):
    """Equations that are no sum of sparse terms."""

    matrix: sparse.csr_array
    rhs: Array


def sum_of_terms(terms: tuple[Term, ...]) -> BatchOperator:
    """The sum of E'WE, as a product on the data."""
    widest, entries = max(term.widest for term in terms), sum(term.entries for term in terms)
    spares = Spares()

    def add(x: Array, low: float, high: float, into: Array) -> None:
        for term in terms:
            top, end = term.rows_between(low, high)
            _add_product(*term.arrays, top, end, x, into, rows_like(x, 2 * widest))

    def multiply(x: Array, product: Array) -> None:
        product.fill(0)
        spares.add_in_parts(partial(add, x), parts_for(entries) if x.ndim == 1 else 1, product)

    return BatchOperator(terms[0].design.shape[1], multiply)


def selection(column: Array, width: int, value: Array | float = 1.0) -> sparse.csr_array:
    """The matrix whose row i has one entry, in `column[i]`."""
    index = index_type(width, len(column))
    data = np.broadcast_to(value, column.shape).astype(float)
    start = np.arange(len(column) + 1, dtype=index)
    return sparse.csr_array((data, column.astype(index), start), shape=(len(column), width))


def zeroing(left_out: Array, size: int) -> sparse.csr_array:
    """The identity, but with zeros in the rows that are left out."""
    kept = np.ones(size)
    kept[left_out] = 0
    return sparse.diags_array(kept, format="csr")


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
    blocks, tops = block_pattern(widths), np.append(0, np.cumsum(widths))
    given = trait.astype(np.int64), np.array(covariance, float, order="C"), scale.astype(float)
    on_rows = np.array(np.broadcast_to(added, trait.shape), float)

    def fill(part: slice) -> None:
        own = slice(part.start, part.stop + 1)
        _fill_blocks(tops[own], *given[:2], given[2][part], on_rows, blocks.indptr, blocks.data)

    in_parts(fill, len(widths), _WORTH_A_THREAD)
    return invert_blocks(blocks)


def kronecker_precision(scale: Array, covariance: Array) -> sparse.csr_array:
    """W, for blocks with the covariance scale x covariance."""
    width = len(covariance)
    one = block_precision(np.array([width]), np.arange(width), covariance, np.ones(1))
    require_memory(24 * len(scale) * width**2, "the blocks of the equations", "use fewer traits")
    blocks = block_pattern(np.full(len(scale), width))
    np.divide(one.data, scale[:, None], out=blocks.data.reshape(len(scale), width**2))
    return blocks


@bare_kernel
def _fill_blocks(
    tops: Array,
    trait: Array,
    covariance: Array,
    scale: Array,
    added: Array,
    start: Array,
    blocks: Array,
) -> None:
    for k in range(len(scale)):
        for i in range(tops[k], tops[k + 1]):
            own, at = covariance[trait[i]], np.int64(start[i]) - tops[k]
            for j in range(tops[k], tops[k + 1]):
                blocks[np.uint64(at + j)] = own[np.uint64(trait[np.uint64(j)])] * scale[k]
            blocks[at + i] += added[i]


@bare_kernel
def _add_product(
    start: Array,
    columns: Array,
    values: Array,
    block_start: Array,
    blocks: Array,
    top: int,
    last: int,
    x: Array,
    product: Array,
    work: Array,
) -> None:
    """product += E'WEx."""
    deviation, weighted_rows = work, work[len(work) // 2 :]
    while top < last:
        offset = np.int64(block_start[np.uint64(top)])
        width = block_start[np.uint64(top + 1)] - offset
        if width == 1:  # the usual case, without the loops' overhead
            first, end = start[np.uint64(top)], start[np.uint64(top + 1)]
            foresee(columns, first + SOON, x)
            foresee(columns, first + SOON, product)
            weighted = gather(columns, values, first, end, x) * blocks[np.uint64(offset)]
            scatter(columns, values, first, end, weighted, product)
        else:
            for i in range(width):
                first, end = start[np.uint64(top + i)], start[np.uint64(top + i + 1)]
                foresee(columns, first + SOON, x)
                foresee_row(blocks, offset + i * width + AHEAD)
                set_row(deviation, i, gather(columns, values, first, end, x))
            transposed_times(blocks, offset, width, deviation, weighted_rows)
            for i in range(width):
                first, end = start[np.uint64(top + i)], start[np.uint64(top + i + 1)]
                foresee(columns, first + SOON, product)
                scatter(columns, values, first, end, row(weighted_rows, i), product)
        top += width
