"""The MACE equations, under any combination of the reductions.

Every chain (see `Layout`) gives one independent *deviation*, over a set S of countries:

    a group             g                                    the groups' prior on S
    a kept animal       u - its parents' mean                d G0[S, S]
    an absorbed bull    y - mean - its parents' mean         d G0[S, S] + R

Absorbed dams are replaced by their own parents, and d = sum of share^2 x variance over the chain.
Stack the deviations as Ex + y, with x the unknowns, and let W be their inverse covariance, a block
a chain. With the records of kept bulls, y = Zx + e, the equations are

    (E'WE + Z'R^-1 Z) x = Z'R^-1 y - E'Wy.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from factor.memory import require_memory
from factor.relationship.gene_flow import parent_matrix
from mace.international.model import Model
from mace.international.reductions import Layout, Reductions, lay_out
from ordering.kernel import Array


@dataclass(frozen=True)
class Deviations:
    """One row for each chain and country of its S, sorted by chain."""

    head: Array
    country: Array
    design: sparse.csr_array  # E
    offset: Array  # y; zero but for absorbed bulls
    precision: sparse.csr_array  # W


@dataclass(frozen=True)
class Equations:
    """The country means come first, then the merits that have an equation, node by node."""

    model: Model
    layout: Layout
    number: Array  # nodes x countries: the equation, or -1
    deviations: Deviations
    matrix: sparse.csr_array
    rhs: Array

    @property
    def size(self) -> int:
        return len(self.rhs)

    @property
    def upper_nonzeros(self) -> int:
        return int(self.matrix.nnz + np.count_nonzero(self.matrix.diagonal())) // 2


def build_equations(model: Model, reductions: Reductions) -> Equations:
    layout = lay_out(model, reductions)
    records = model.records
    size = model.n_countries + int(layout.has_equation.sum())
    index = np.int32 if size < 2**31 else np.int64
    number = np.full(layout.has_equation.shape, -1, dtype=index)
    number[layout.has_equation] = np.arange(model.n_countries, size)
    deviations = _deviations(model, layout, number, size)

    in_equations = np.ones(len(deviations.head))
    if model.fixed_groups:
        in_equations[deviations.head < model.lineage.n_groups] = 0
    kept = ~layout.absorbed_bull[records.node]
    country, merit = records.country[kept], number[records.node[kept], records.country[kept]]
    incidence = selection(country, size) + selection(merit, size)
    weighted = sparse.vstack(
        [
            deviations.precision @ (sparse.diags_array(in_equations) @ deviations.design),
            sparse.diags_array(1 / records.variance[kept]) @ incidence,
        ],
        format="csr",
    )
    design = sparse.vstack([deviations.design, incidence], format="csr")
    # Transposing the product sorts its indices, faster than a sort does.
    matrix = (design.T.tocsr() @ weighted).T.tocsr()
    rhs = weighted.T @ np.concatenate([-deviations.offset, records.value[kept]])
    return Equations(model, layout, number, deviations, matrix, rhs)


def selection(column: Array, width: int, value: Array | float = 1.0) -> sparse.csr_array:
    """The matrix whose row i has one entry, in `column[i]`."""
    index = np.int32 if max(width, len(column)) < 2**31 else np.int64
    data = np.broadcast_to(value, column.shape).astype(float)
    start = np.arange(len(column) + 1, dtype=index)
    return sparse.csr_array((data, column.astype(index), start), shape=(len(column), width))


def in_countries(
    by_node: sparse.csr_array, country: Array, number: Array, size: int
) -> sparse.csr_array:
    """Turn rows over the nodes into rows over the equations, each in its own country."""
    equation = number[by_node.indices, np.repeat(country, np.diff(by_node.indptr))]
    start = by_node.indptr.astype(np.int32 if by_node.nnz < 2**31 else np.int64)
    return sparse.csr_array((by_node.data, equation, start), shape=(len(country), size))


def _deviations(model: Model, layout: Layout, number: Array, size: int) -> Deviations:
    lineage, records = model.lineage, model.records
    absorbed = layout.absorbed_bull[records.node]
    cells = layout.has_equation.copy()
    cells[records.node[absorbed], records.country[absorbed]] = True
    head, country = np.nonzero(cells)
    block_size = cells.sum(axis=1)
    # A block joins an animal and two parents: up to 9 copies of it, in several passing arrays.
    require_memory(
        250 * int((block_size**2).sum()),
        f"building {size:,} equations",
        "use the Klei reduction, which is the default",
    )

    row = np.searchsorted(
        head * model.n_countries + country,
        records.node[absorbed] * model.n_countries + records.country[absorbed],
    )
    offset, residual_variance = np.zeros((2, len(head)))
    offset[row], residual_variance[row] = records.value[absorbed], records.variance[absorbed]

    # Summing share x (u - parents' mean) over a chain cancels its absorbed dams.
    chains = selection(layout.head, lineage.size, layout.share).T.tocsr()
    own = sparse.eye_array(lineage.size, format="csr") - parent_matrix(lineage.sire, lineage.dam)
    kept = sparse.diags_array(1.0 * ~(layout.absorbed_bull | layout.absorbed_dam))
    design = in_countries((chains @ own @ kept)[head], country, number, size)
    design = design - selection(country, size, layout.absorbed_bull[head])

    variance = np.bincount(layout.head, layout.share**2 * lineage.variance, lineage.size)
    precision = _precision(model, head, country, block_size, variance, residual_variance)
    return Deviations(head, country, design, offset, precision)


def _precision(
    model: Model,
    head: Array,
    country: Array,
    block_size: Array,
    variance: Array,
    residual_variance: Array,
) -> sparse.csr_array:
    """W, by inverting all the blocks of one size together."""
    first_row = np.cumsum(block_size) - block_size
    start = np.concatenate([[0], np.cumsum(block_size[head])])
    index = np.int32 if start[-1] < 2**31 else np.int64
    data, column = np.empty(start[-1]), np.empty(start[-1], dtype=index)
    for width in np.unique(block_size[block_size > 0]):
        nodes = np.flatnonzero(block_size == width)
        within = np.arange(width)
        rows = first_row[nodes, None] + within
        prior = (nodes < model.lineage.n_groups).astype(int)[:, None, None]
        blocks = model.priors[prior, country[rows][:, :, None], country[rows][:, None, :]]
        blocks *= variance[nodes, None, None]
        blocks[:, within, within] += residual_variance[rows]
        # Countries' units differ by orders of magnitude, so invert the correlations.
        sd = np.sqrt(blocks[:, within, within])
        scale = sd[:, :, None] * sd[:, None, :]
        inverse = np.linalg.inv(blocks / scale) / scale
        entries = start[rows][:, :, None] + within
        data[entries] = (inverse + inverse.transpose(0, 2, 1)) / 2
        column[entries] = rows[:, None, :]
    return sparse.csr_array((data, column, start.astype(index)), shape=(len(head), len(head)))
