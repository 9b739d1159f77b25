"""Entries of the factor and of the inverse, for those who ask for them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from factor.memory import require_memory
from factor.supernodal.engine import Supernodal
from factor.supernodal.paths import roots_and_lengths, wanted_entries
from factor.supernodal.symbolic import Panels
from factor.supernodal.triangular import BACKWARD, FORWARD, extent, place_among
from ordering.graph import inverse_permutation
from ordering.kernel import Array, Integer, bare_kernel, index_type

# The time of the selected inverse, in values on a path: for a flop of the factor, and a value.
_A_FLOP, _A_VALUE = 0.03, 10


def triangle(numeric: Supernodal, permutation: Array, scale: Array) -> sparse.csc_array:
    """L of the matrix without its scales. A dependent column has only a positive diagonal.

    The permutation may be any that has the factor's tree, as all those give the same entries.
    """
    n, count = len(scale), int(np.count_nonzero(numeric.values))  # some lie above a diagonal
    require_memory(16 * count, "a copy of the factor", "work with solve_lower and solve_upper")
    index = index_type(n + 1, count)
    number = inverse_permutation(permutation)[numeric.permutation]
    lower = np.zeros(n + 1, index), np.empty(count, index), np.empty(count)
    columns, divisor = numeric.position[permutation], scale[numeric.permutation]
    _list_entries(numeric.panels, numeric.values, columns, number, divisor, *lower)
    start, rows, entries = lower
    result = sparse.csc_array((entries[: start[-1]], rows[: start[-1]], start), (n, n))
    result.sort_indices()
    return result


def inverse_entries(
    numeric: Supernodal,
    rows: Array,
    columns: Array,
    flops: float,
    invert: Callable[[Supernodal], Array],
) -> Array:
    """By the factor's own order. A column takes a solve, unless the selected inverse is quicker.

    That is made last, by `invert`, which may destroy the factor.
    """
    panels, n = numeric.panels, len(numeric.position)
    if np.count_nonzero(np.bincount(rows)) < np.count_nonzero(np.bincount(columns)):
        rows, columns = columns, rows
    places, results = np.empty(len(rows), dtype=np.int64), np.empty(len(rows))
    _find_places(panels, rows, columns, places)
    needs_solve = np.bincount(columns[places < 0], minlength=n) > 0
    spared = np.flatnonzero((np.bincount(columns, minlength=n) > 0) & ~needs_solve)
    saving = roots_and_lengths(panels)[1][panels.of_column[spared]].sum(dtype=float)
    is_read = ~needs_solve[columns] & (saving > _A_FLOP * flops + _A_VALUE * len(numeric.values))

    solved = np.flatnonzero(~is_read)
    solved = solved[np.argsort(columns[solved], kind="stable")]
    units, begin = np.unique(columns[solved], return_index=True)
    given = np.arange(len(units) + 1), units.astype(np.int64), np.ones(len(units))
    wanted = np.append(begin, len(solved)), rows[solved].astype(np.int64)
    results[solved] = wanted_entries(numeric, given, wanted, FORWARD | BACKWARD)
    if is_read.any():
        results[is_read] = invert(numeric)[places[is_read]]
    return results


@bare_kernel
def _list_entries(
    panels: Panels,
    values: Array,
    columns: Array,
    number: Array,
    divisor: Array,
    start: Array,
    new_rows: Array,
    entries: Array,
) -> None:
    end = 0
    for k, column in enumerate(columns):
        left, w, at, rows = extent(panels, np.int64(panels.of_column[column]))
        for i in range(column - left, len(rows)):
            entry = values[at + i * w + column - left]
            if entry != 0:
                new_rows[end], entries[end] = number[rows[i]], entry / divisor[rows[i]]
                end += 1
        start[k + 1] = end


@bare_kernel
def _find_places(panels: Panels, rows: Array, columns: Array, places: Array) -> None:
    """Of each entry or its mirror among the values, or -1 if the factor stores neither."""
    row: Integer
    for k in range(len(places)):
        row, column = max(rows[k], columns[k]), min(rows[k], columns[k])
        left, w, at, stored = extent(panels, np.int64(panels.of_column[column]))
        i = place_among(stored, row)
        places[k] = at + i * w + column - left if stored[i] == row else -1
