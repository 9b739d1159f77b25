"""Mixed model equations as a sum of weighted squares, and their product without the matrix.

A *term* has rows Ex - y in blocks, with the inverse covariance W. Records are one term, and the
animals' deviations from their parents another. The equations are

    (sum of E'WE) x = sum of E'Wy.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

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
from mace.mixed.coupling import Coupling, ImplicitCoupling
from ordering.kernel import Array, bare_kernel, index_type
from ordering.threads import in_parts

RECORDS = "records"  # the name of their term
_WORTH_A_THREAD = 20_000  # blocks
_AN_ENTRY = 8  # of E takes as long as so many of W
_LONG_ROW = 128  # entries; many such rows are multiplied as a dense matrix


@dataclass(frozen=True)
class Term:
    """Its blocks are independent, unless it has a `coupling` Q.

    A block may be an animal's deviation from its parents. It then has a row for each of the
    animal's equations, whose last entry is a 1 in that equation, and `own` names it. Parents come
    before their offspring, in rows and in equations.

    With a coupling, each row selects one unknown, all blocks of `precision` are the same G0^-1, and
    W is Q x G0^-1.
    """

    design: sparse.csr_array  # E
    precision: sparse.csr_array  # on a `block_pattern`
    observed: Array  # y
    own: Array | None = None  # by row; -1 if it is no animal's deviation
    coupling: Coupling | None = None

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
    def first_block(self) -> Array:
        return self.precision.data[: self.widest**2].reshape(self.widest, self.widest)

    @property
    def coupled_entries(self) -> int:
        """Those that a coupling adds to the matrix."""
        return self.coupling.entries * self.widest**2 if self.coupling else 0

    def coupled(self, rows: Array) -> Array:
        """Q x I times a vector or columns. Without a coupling, they stay as they are."""
        if self.coupling is None:
            return rows
        by_member = rows.reshape(len(self.coupling.members), -1)
        return self.coupling.times(by_member).reshape(rows.shape)

    @property
    def weighted_design(self) -> sparse.csr_array:
        """WE."""
        if self.coupling is None:
            return self.precision @ self.design
        coupling = sparse.csr_array(self.coupling.matrix())
        return sparse.kron(coupling, sparse.csr_array(self.first_block), "csr") @ self.design

    @property
    def matrix(self) -> sparse.csr_array:
        """E'WE."""
        return crossed(self.design, self.weighted_design)

    def diagonal(self) -> Array:
        """Of E'WE."""
        if self.coupling is None:
            return np.asarray(self.design.multiply(self.weighted_design).sum(axis=0))
        by_row = np.outer(self.coupling.diagonal(), self.first_block.diagonal())
        return np.asarray(self.design.T @ by_row.ravel())


@dataclass(frozen=True)
class MixedEquations:
    """The unknowns lie in blocks: a level or an animal, over its traits or countries.

    The rows of a coupled effect are not independent, so `draws` gives a batch of them by the names
    of their terms, under covariance matrices that are the identity.
    """

    terms: Mapping[str, Term]  # the records come first
    widths: Array  # of the blocks of unknowns
    n_absorbed: int  # the first equations: the fixed effect that competes most with the animals
    level: Array  # for an equation along a pedigree, its trait or country; -1 for the others
    draws: Callable[[np.random.Generator], dict[str, Array]] = lambda rng: {}
    # By the name of a coupled term, the equations of an effect that no diagonal can precondition.
    ill_conditioned: Mapping[str, slice] = field(default_factory=dict)

    @property
    def records(self) -> Term:
        return self.terms[RECORDS]

    @property
    def independent(self) -> list[Term]:
        """The terms without a coupling."""
        return [term for term in self.terms.values() if term.coupling is None]

    @property
    def implicit(self) -> str | None:
        """The name of the term with an implicit coupling. There is one at most."""
        terms = self.terms.items()
        return next((name for name, t in terms if isinstance(t.coupling, ImplicitCoupling)), None)

    @cached_property
    def pedigree(self) -> Term:
        """The terms with animals' deviations, as one."""
        terms = [term for term in self.terms.values() if term.own is not None]
        if len(terms) == 1:
            return terms[0]
        no_rows = np.empty(0, dtype=np.int64)
        return Term(
            sparse.vstack([selection(no_rows, self.size), *(t.design for t in terms)], "csr"),
            _joined_blocks([term.precision for term in terms]),
            np.concatenate([np.empty(0), *(term.observed for term in terms)]),
            np.concatenate([no_rows, *(np.asarray(term.own) for term in terms)]),
        )

    def with_terms(self, terms: Mapping[str, Term]) -> "MixedEquations":
        """Each takes the place of the term of its name, or is added."""
        return replace(self, terms={**self.terms, **terms})

    def reweighted(self, precisions: Mapping[str, sparse.csr_array]) -> "MixedEquations":
        """With other precisions for the terms of these names."""
        return self.with_terms(
            {name: replace(self.terms[name], precision=each) for name, each in precisions.items()}
        )

    @property
    def size(self) -> int:
        return len(self.level)

    @property
    def n_rows(self) -> int:
        """The records, and the independent rows of the priors."""
        return sum(len(term.observed) for term in self.independent)

    @property
    def entries(self) -> int:
        return sum(term.entries for term in self.terms.values())

    @property
    def coupled_entries(self) -> int:
        return sum(term.coupled_entries for term in self.terms.values())

    @cached_property
    def rhs(self) -> Array:
        return np.asarray(sum(t.design.T @ (t.precision @ t.observed) for t in self.independent))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        terms = self.terms.values()
        # A block joins an animal and two parents: up to 9 copies of it, in several passing arrays.
        needed = 250 * sum(term.precision.nnz for term in terms) + 150 * self.coupled_entries
        require_memory(needed, f"forming {self.size:,} equations", "use --solver pcg")
        design = sparse.vstack([term.design for term in terms], format="csr")
        weighted = sparse.vstack([term.weighted_design for term in terms], format="csr")
        # Transposing the product sorts its indices, faster than a sort does.
        return crossed(design, weighted).T.tocsr()

    @property
    def operator(self) -> BatchOperator:
        return sum_of_terms(self.terms.values())

    def diagonal(self) -> Array:
        return np.asarray(sum(term.diagonal() for term in self.terms.values()))

    def rows(self, equations: Array) -> sparse.csr_array:
        """Some rows of the matrix."""
        rows = sparse.csr_array((len(equations), self.size))
        for term in self.terms.values():
            own = term.design[:, equations].T.tocsr()
            if term.coupling is None:
                rows += own @ term.precision @ term.design
            elif own.nnz:
                rows += own @ term.weighted_design
        return rows


def sum_of_terms(terms: Iterable[Term]) -> BatchOperator:
    """The sum of E'WE, as a product on the data."""
    terms = list(terms)
    independent = [term for term in terms if term.coupling is None]
    coupled = [term for term in terms if term.coupling is not None]
    widest = max(term.widest for term in terms)
    entries = sum(term.entries for term in independent)
    spares = Spares()

    def add(x: Array, low: float, high: float, into: Array) -> None:
        for term in independent:
            top, end = term.rows_between(low, high)
            _add_product(*term.arrays, top, end, x, into, rows_like(x, 2 * widest))

    def multiply(x: Array, product: Array) -> None:
        product.fill(0)
        spares.add_in_parts(partial(add, x), parts_for(entries) if x.ndim == 1 else 1, product)
        for term in coupled:
            own = term.design.indices
            product[own] += term.coupled((term.precision @ x[own]).astype(x.dtype, copy=False))

    return BatchOperator(terms[0].design.shape[1], multiply)


def crossed(design: sparse.csr_array, weighted: sparse.csr_array) -> sparse.csr_array:
    """E' times WE. The long rows that a singular relationship matrix gives go through BLAS."""
    is_long = np.diff(design.indptr) > _LONG_ROW
    if np.count_nonzero(is_long) > _LONG_ROW:
        left, right = design[is_long], weighted[is_long]
        columns = np.flatnonzero(np.bincount(np.append(left.indices, right.indices)))
        if 10 * left.nnz > left.shape[0] * len(columns):
            dense = left[:, columns].toarray().T @ right[:, columns].toarray()
            chosen = selection(columns, design.shape[1])
            of_long = chosen.T @ sparse.csr_array(dense) @ chosen
            return sparse.csr_array(design[~is_long].T @ weighted[~is_long] + of_long)
    return design.T.tocsr() @ weighted


def _joined_blocks(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    """Along one diagonal, still on a `block_pattern`."""
    widths = [np.diff(each.indptr)[block_tops(each)] for each in matrices]
    joined = block_pattern(np.concatenate([np.empty(0, dtype=int), *widths]))
    joined.data[:] = np.concatenate([np.empty(0), *(each.data for each in matrices)])
    return joined


def block_tops(blocks: sparse.csr_array) -> Array:
    """The first row of each block, on a `block_pattern`."""
    return np.flatnonzero(blocks.indices[blocks.indptr[:-1]] == np.arange(blocks.shape[0]))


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
    return invert_blocks(block_covariance(widths, trait, covariance, scale, added))


def block_covariance(
    widths: Array, trait: Array, covariance: Array, scale: Array, added: Array | float = 0.0
) -> sparse.csr_array:
    """The inverse of `block_precision`."""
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
    return blocks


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
