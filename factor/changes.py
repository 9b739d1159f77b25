"""The updates and downdates of a matrix, kept until the matrix itself is needed."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from factor import rank
from factor.scaled import Pattern, Scaled
from ordering.kernel import Array, bare_kernel


class Change(NamedTuple):
    """By sign x CC'. C is in compressed columns that hold each row once, and no zero."""

    sign: int
    start: Array
    rows: Array
    entries: Array

    @classmethod
    def of(cls, c: sparse.csc_array, sign: int) -> "Change":
        if np.count_nonzero(c.data) < len(c.data):
            c = c.copy()
            c.eliminate_zeros()
        return cls(sign, c.indptr.astype(np.int64), c.indices.astype(np.int64), c.data.copy())


_NO_CHANGE = Change(1, np.zeros(2, np.int64), np.empty(0, np.int64), np.empty(0))


class Changes:
    """A downdate leaves the rounding of the larger matrix before it.

    So what counts as zero is judged against the `peak` that each diagonal entry has reached.
    """

    def __init__(self, scaled: Scaled) -> None:
        self.waiting: list[Change] = []
        self._diagonal = scaled.matrix.diagonal() / scaled.scale / scaled.scale
        self.peak = self._diagonal.copy()

    def add(self, change: Change) -> None:
        self.waiting.append(change)
        _follow_diagonal(change.sign, change.rows, change.entries, self._diagonal, self.peak)

    def applied(self, pattern: Pattern, scaled: Scaled) -> tuple[Pattern, Array]:
        """The changed matrix: a pattern, perhaps the old one, and its values without scales."""
        of_changes, starts, rows, entries = zip(_NO_CHANGE, *self.waiting, strict=True)
        lengths = [np.diff(start) for start in starts]
        start = np.append(0, np.hstack(lengths).cumsum())
        signs = np.repeat(of_changes, [*map(len, lengths)])
        shape = len(self.peak), len(signs)
        c = sparse.csc_array((np.hstack(entries), np.hstack(rows), start), shape)
        added = (c @ sparse.diags_array(1.0 * signs) @ c.T).tocoo()
        # An entry that two changes cancel is kept, as the factor has made room for it.
        wider = pattern.including(*(abs(c) @ abs(c).T).tocoo().coords)

        own_rows, own_columns = pattern.coordinates()
        values = np.zeros(len(wider.coordinates()[1]))
        own = slice(None) if wider is pattern else wider.places(own_rows, own_columns)
        values[own] = scaled.matrix.data / scaled.scale[own_rows] / scaled.scale[own_columns]
        values[wider.places(*added.coords)] += added.data
        return wider, self._without_vanished(wider, values)

    def _without_vanished(self, pattern: Pattern, values: Array) -> Array:
        """An equation of which downdates left only rounding is empty, as if never added."""
        (rows, columns), size = pattern.coordinates(), np.sqrt(self.peak)
        matters = ~(abs(values) < rank.TOLERANCE * size[rows] * size[columns]) & (values != 0)
        is_left = np.bincount(rows[matters], minlength=len(size)) > 0
        return np.where(is_left[rows] & is_left[columns], values, 0.0)


@bare_kernel
def _follow_diagonal(sign: int, rows: Array, entries: Array, diagonal: Array, peak: Array) -> None:
    for k, row in enumerate(rows):
        diagonal[row] += sign * entries[k] ** 2
        peak[row] = max(peak[row], diagonal[row])
