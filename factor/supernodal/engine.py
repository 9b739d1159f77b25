"""The built-in engine as `Factor` sees it."""

import mmap
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from factor import rank
from factor.errors import NotPositiveDefiniteError
from factor.memory import FACTOR_ADVICE, require_memory
from factor.scaled import Scaled
from factor.supernodal.groups import group
from factor.supernodal.inverse import invert, read_entries
from factor.supernodal.numeric import factorise
from factor.supernodal.pivots import Pivots
from factor.supernodal.places import trace
from factor.supernodal.probes import new_probes
from factor.supernodal.rounding import plan_rounding
from factor.supernodal.schedule import schedule
from factor.supernodal.symbolic import lay_out
from factor.supernodal.triangular import (
    BACKWARD,
    FORWARD,
    read_rows,
    solve_alone,
    substitute,
    write_rows,
)
from factor.vectors import LANES, LINE_BYTES
from ordering.kernel import Array
from ordering.threads import in_parts, side_by_side, thread_count, together
from ordering.tree import EliminationTree

_PIECES = 16
_MANY = 1e6  # values, which are worth a thread


class Supernodal:
    """LL' of a matrix with a diagonal near 1, in single or double precision."""

    def __init__(
        self,
        matrix: Scaled,
        tree: EliminationTree,
        dtype: DTypeLike,
        *,
        merge: bool = True,
        rounded: bool = False,
    ) -> None:
        """Only the pattern counts here. In single precision, large panels may be `rounded`."""
        layout = lay_out(tree, merge=merge)
        needed = layout.n_values * np.dtype(dtype).itemsize + 4 * (
            layout.n_rows + len(matrix.entries)
        )
        require_memory(needed, "the factor", FACTOR_ADVICE)
        self._layout = layout
        self.permutation, self.position = layout.permutation, layout.position
        self.values = np.empty(layout.n_values, dtype)

        def find_places() -> None:
            self.panels, self._places = trace(layout, matrix.start, matrix.columns)
            self._schedule = schedule(self.panels)
            self._groups = group(self.panels, self._schedule)

        # New memory is slow to touch for the first time, so other threads do that meanwhile.
        pieces = np.array_split(self.values, _PIECES) if layout.n_values > _MANY / 8 else []
        side_by_side(find_places, *(partial(_touch, piece) for piece in pieces))
        self._rounded = rounded
        self.dependent = np.zeros(len(matrix.scale), dtype=bool)  # by position in the permutation
        self.n_dependent = 0

    def __copy__(self) -> "Supernodal":
        """With values of its own. The rest is never changed in place."""
        require_memory(self.values.nbytes, "a copy of the factor", FACTOR_ADVICE)
        twin = object.__new__(Supernodal)
        vars(twin).update(vars(self), values=self.values.copy())
        return twin

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.panels.rows.nbytes

    def factorise(self, matrix: Scaled, *, definite: bool = False) -> None:
        """In single precision, a matrix that is nearly singular also counts as not definite.

        In double, a matrix that is declared `definite` keeps every positive pivot.
        """
        n, double = len(self.permutation), self.values.dtype == np.float64
        pivots = Pivots(
            probes=new_probes(n),
            zero=np.zeros(n),
            tolerance=rank.TOLERANCE if double else rank.SINGLE_TOLERANCE,
            allow_dependent=bool(double),
            negligible=1e-140 if double else 1e-15,
        )
        if definite and double:
            pivots.probes.fill(0)  # they have nothing to decide, and might overflow
            pivots = pivots._replace(tolerance=0.0, allow_dependent=False)
        layout = self.panels, self._places, self._schedule
        rounding = None if double else plan_rounding(self.panels, wanted=self._rounded)
        failed = factorise(matrix.entries, *layout, self.values, pivots, rounding)
        if failed >= 0:
            raise NotPositiveDefiniteError(self.permutation[failed])
        self.dependent = pivots.zero > 0
        self.n_dependent = int(np.count_nonzero(self.dependent))

    def adopt_pattern(self, matrix: Scaled) -> None:
        """A wider one, all of whose entries the panels have room for."""
        self._places = trace(self._layout, matrix.start, matrix.columns)[1]

    def solve(self, b: Array, scale: Array) -> Array:
        """diag(scale) (LL')^-1 diag(scale) b, for columns in the matrix's own order."""
        if b.shape[1] == 1 and len(self._groups.start) == 2 and not self.n_dependent:
            order, x = self._groups.order, np.empty(b.shape)
            solve_alone(self.panels, order, self.values, b, self.position, scale, x)
            return x
        return self._substituted(b, self.position, scale, FORWARD | BACKWARD)

    def forward(self, b: Array) -> Array:
        """L^-1 b, in the order of the factor. A dependent column of L is that of the identity."""
        return self._substituted(b, np.arange(len(b), dtype=np.int32), np.ones(len(b)), FORWARD)

    def backward(self, b: Array) -> Array:
        return self._substituted(b, np.arange(len(b), dtype=np.int32), np.ones(len(b)), BACKWARD)

    def _substituted(self, b: Array, position: Array, scale: Array, ways: int) -> Array:
        """The columns go a batch at a time, or singly if they are too few to fill a register."""
        groups, (n, count), result = self._groups, b.shape, np.empty(b.shape)
        height, step = n + (len(groups.start) - 2) * groups.n_top, LANES if count > 2 else 1
        for first in range(0, count, step):
            width = min(step, count - first)
            padded = width + -width % (LINE_BYTES // self.values.itemsize)
            x = np.empty(height if step == 1 else (height, padded), self.values.dtype)
            x[n:] = 0
            block, least = (position, scale, first, width), _MANY / (8 * width)
            in_parts(partial(read_rows, b, *block, x), n, least)
            if self.n_dependent and ways == FORWARD | BACKWARD:
                self._substitute(x, FORWARD)
                x[:n][self.dependent] = 0
                self._substitute(x, BACKWARD)
            else:
                self._substitute(x, ways)
            in_parts(partial(write_rows, x, *block, result), n, least)
        return result

    def _substitute(self, x: Array, ways: int) -> None:
        groups = self._groups
        tasks = len(groups.start) - 1 + len(groups.order) - groups.start[-1]
        done = np.zeros(2 * tasks + 1, dtype=np.int32)
        arguments = self.panels, self._schedule, groups, self.values, x, done, ways
        if tasks == 1:
            substitute(*arguments)
        else:
            together(partial(substitute, *arguments), min(thread_count(), tasks))

    def logdet(self) -> float:
        panels, p = self.panels, self.panels.of_column
        within = np.arange(len(p)) - panels.first[p]
        diagonal = self.values[panels.value_start[p] + within * (np.diff(panels.first)[p] + 1)]
        return 2 * float(np.log(diagonal).sum())

    def inverse(self, *, overwrite: bool) -> Array:
        """The inverse in the places of the factor's values. Overwriting destroys the factor."""
        inverse = self.values if overwrite else np.empty_like(self.values)
        if not overwrite:
            in_parts(lambda part: np.copyto(inverse[part], self.values[part]), len(inverse), _MANY)
        invert(self.panels, inverse, self.dependent)
        return inverse

    def at_entries(self, values: Array, count: int) -> Array:
        """Those at the matrix's `count` entries. Of each pair across the diagonal, one stays 0."""
        which, places, entries = self._places.entry, self._places.of_entry, np.zeros(count)
        in_parts(
            lambda part: read_entries(values, which[part], places[part], entries),
            len(which),
            _MANY,
        )
        return entries


def _touch(values: Array) -> None:
    values[:: mmap.PAGESIZE // values.itemsize] = 0
