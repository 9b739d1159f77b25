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
from scipy import linalg, sparse

from factor.iterative.blocks import block_places, invert_blocks
from factor.relationship.gene_flow import parent_matrix
from mace.international.model import Model
from mace.international.reductions import Layout, Reductions, lay_out
from mace.international.residuals import correlated_pairs, in_blocks, residual_precision
from mace.mixed.equations import RECORDS, MixedEquations, Term, block_covariance, selection
from ordering.kernel import Array, index_type
from ordering.threads import side_by_side

PEDIGREE = "pedigree"  # the name of its term


@dataclass(frozen=True)
class Deviations:
    """One row for each chain and country of its S, sorted by chain."""

    head: Array
    country: Array
    design: sparse.csr_array  # E
    offset: Array  # y; zero but for absorbed bulls
    precision: sparse.csr_array  # W
    variance: Array  # d, by head
    of_records: Array  # the row of each record of an absorbed bull


@dataclass(frozen=True)
class Equations:
    """The country means come first, then the merits that have an equation, node by node."""

    model: Model
    layout: Layout
    number: Array  # nodes x countries: the equation, or -1
    deviations: Deviations
    mixed: MixedEquations
    kept: Array  # the record in each row of the records' term

    @property
    def size(self) -> int:
        return self.mixed.size


def build_equations(model: Model, reductions: Reductions) -> Equations:
    layout = lay_out(model, reductions)
    records = model.records
    cells = np.flatnonzero(layout.has_equation)
    size, (node, level) = model.n_countries + len(cells), np.divmod(cells, model.n_countries)
    index = index_type(size)
    number = np.full(layout.has_equation.shape, -1, dtype=index)
    number.ravel()[cells] = np.arange(model.n_countries, size)
    deviations = _deviations(model, layout, number, size)

    kept = in_blocks(model, np.flatnonzero(~layout.absorbed_bull[records.node]))
    country, merit = records.country[kept], number[records.node[kept], records.country[kept]]
    weights = residual_precision(model, kept)
    on_kept = Term(selection(country, size) + selection(merit, size), weights, records.value[kept])

    # Fixed groups have no prior, and their rows come first.
    first = np.searchsorted(deviations.head, model.lineage.n_groups) * model.fixed_groups
    design, precision = deviations.design, deviations.precision
    if first:
        design, precision = design[first:], precision[first:, first:]
    widths = np.bincount(node)
    own = number[deviations.head[first:], deviations.country[first:]].astype(np.int64)
    mixed = MixedEquations(
        terms={
            RECORDS: on_kept,
            PEDIGREE: Term(design, precision, -deviations.offset[first:], own),
        },
        widths=np.append(model.n_countries, widths[widths > 0]),
        n_absorbed=model.n_countries,
        level=np.append(np.full(model.n_countries, -1), level),
    )
    return Equations(model, layout, number, deviations, mixed, kept)


def in_countries(
    by_node: sparse.csr_array, country: Array, number: Array, size: int
) -> sparse.csr_array:
    """Turn rows over the nodes into rows over the equations, each in its own country."""
    equation = number[by_node.indices, np.repeat(country, np.diff(by_node.indptr))]
    start = by_node.indptr.astype(index_type(by_node.nnz))
    return sparse.csr_array((by_node.data, equation, start), shape=(len(country), size))


def _deviations(model: Model, layout: Layout, number: Array, size: int) -> Deviations:
    lineage, records = model.lineage, model.records
    absorbed = layout.absorbed_bull[records.node]
    cells = layout.has_equation.copy()
    cells[records.node[absorbed], records.country[absorbed]] = True
    head, country = np.divmod(np.flatnonzero(cells), model.n_countries)
    block_size = np.bincount(head, minlength=lineage.size)

    row = np.searchsorted(
        head * model.n_countries + country,
        records.node[absorbed] * model.n_countries + records.country[absorbed],
    )
    offset, residual_variance = np.zeros((2, len(head)))
    offset[row], residual_variance[row] = records.value[absorbed], records.variance[absorbed]

    def design() -> sparse.csr_array:
        # Summing share x (u - parents' mean) over a chain cancels its absorbed dams.
        own = sparse.eye_array(lineage.size, format="csr") - parent_matrix(
            lineage.sire, lineage.dam
        )
        if not (kept := ~(layout.absorbed_bull | layout.absorbed_dam)).all():
            chains = selection(layout.head, lineage.size, layout.share).T.tocsr()
            own = chains @ own @ sparse.diags_array(1.0 * kept)
        rows = in_countries(own[head], country, number, size)
        if absorbed.any():
            rows = rows - selection(country, size, layout.absorbed_bull[head])
        rows.sort_indices()
        return rows

    def precision() -> sparse.csr_array:
        heads = np.flatnonzero(block_size)
        trait = country + model.n_countries * (head < lineage.n_groups)
        priors = linalg.block_diag(*model.priors)
        given = block_size[heads], trait, priors, variance[heads], residual_variance
        blocks, pairs = block_covariance(*given), correlated_pairs(model, np.flatnonzero(absorbed))
        places = block_places(blocks, row[pairs.one], row[pairs.other])
        blocks.data[places] += pairs.covariance(residual_variance[row])
        return invert_blocks(blocks)

    variance = np.bincount(layout.head, layout.share**2 * lineage.variance, lineage.size)
    of_design, of_precision = side_by_side(design, precision)
    return Deviations(head, country, of_design, offset, of_precision, variance, row)
