"""The rows of every panel, and the stored maps into the factor that each factorisation reuses.

Row i of L lies on the tree paths from its entries in A up to its own supernode. So one walk a row
lists the rows in ascending order, and meanwhile row i is the last of every panel that holds it.
"""

from typing import NamedTuple

import numpy as np

from factor.supernodal.symbolic import Panels, Symbolic
from ordering.graph import fetch_ahead
from ordering.kernel import Array, Integer, bare_kernel, inlined


class Places(NamedTuple):
    """Positions among the factor's values."""

    entry: Array  # the matrix's entries that lie in the lower triangle of L
    of_entry: Array
    of_product: Array  # for each column of the fringe, its pairs of rows i >= j under the diagonal


def trace(layout: Symbolic, start: Array, columns: Array) -> tuple[Panels, Places]:
    """From the compressed rows of a symmetric pattern with a whole diagonal."""
    panels = Panels(*layout.panels[:6], np.empty(layout.n_rows, np.int32), *layout.panels[7:])
    n, f = len(layout.permutation), panels.n_fringe
    next_product = np.empty(f, dtype=np.int64)
    entries, products = (len(columns) + n) // 2, _count_products(panels.value_start, next_product)
    index = np.uint32 if max(layout.n_values, len(columns)) < 2**32 else np.uint64
    places = Places(
        np.empty(entries + 1, index), np.empty(entries, index), np.empty(products, index)
    )
    latest, touched = np.zeros(len(panels.leading), np.int32), np.empty(f + 1, np.uint32)
    scratch = panels.row_start.copy(), latest, next_product, touched
    _trace(start, columns, Symbolic(*layout[:2], panels, layout.above), places, *scratch)
    return panels, Places(places.entry[:-1], *places[1:])


@bare_kernel
def _count_products(value_start: Array, first_product: Array) -> int:
    total = 0
    for column in range(len(first_product)):
        height = value_start[column + 1] - value_start[column]
        first_product[column] = total
        total += height * (height - 1) // 2
    return total


@inlined
def _supernode(panels: Panels, column: Integer) -> Integer:
    """By its first panel."""
    if column < panels.n_fringe:
        return np.uint32(column)
    return np.uint32(panels.leading[np.uint32(panels.of_column[np.uint32(column)])])


@inlined
def _in_last_row(panels: Panels, end: Array, column: Integer) -> int:
    """The place of a column's entry in the row that was listed last."""
    if column < panels.n_fringe:
        return end[np.uint32(column)] - 1
    p = np.uint32(panels.of_column[np.uint32(column)])
    row, left = end[np.uint32(panels.leading[p])] - 1 - panels.row_start[p], panels.first[p]
    return panels.value_start[p] + row * (panels.first[p + 1] - left) + column - left


@bare_kernel
def _trace(
    start: Array,
    columns: Array,
    layout: Symbolic,
    places: Places,
    end: Array,
    latest: Array,
    next_product: Array,
    touched: Array,
) -> None:
    """`latest` is 1 more than the last row that a supernode got."""
    panels, rows, entries = layout.panels, layout.panels.rows, np.uint64(0)
    for i in range(len(layout.permutation)):
        fetch_ahead(start, columns, layout.permutation, i)
        own, v, count = _supernode(panels, np.int32(i)), layout.permutation[i], np.uint64(0)
        latest[own], rows[np.uint64(end[own])] = i + 1, i
        end[own] += 1
        first = entries
        for at in range(np.uint64(start[v]), np.uint64(start[v + 1])):
            places.entry[entries] = at
            entries += np.uint64(layout.position[np.uint32(columns[at])] <= i)
        for k in range(first, entries):
            j = layout.position[np.uint32(columns[places.entry[k]])]
            node = _supernode(panels, j)
            while latest[node] <= i:
                latest[node], rows[np.uint64(end[node])], touched[count] = i + 1, i, node
                end[node] += 1
                count += np.uint64(node < panels.n_fringe)
                node = _supernode(panels, layout.above[node])
            places.of_entry[k] = _in_last_row(panels, end, j)
        for column in touched[:count]:
            for at in range(np.uint64(panels.row_start[column] + 1), np.uint64(end[column])):
                place = _in_last_row(panels, end, rows[at])
                places.of_product[np.uint64(next_product[column])] = place
                next_product[column] += 1
