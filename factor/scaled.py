"""A caller's matrix, checked, copied, and scaled to a diagonal near 1."""

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from scipy import sparse

from factor.errors import NotPositiveDefiniteError
from ordering.graph import Graph, without_diagonal
from ordering.kernel import Array, Integer, bare_kernel, index_type
from ordering.threads import side_by_side

Triangle = Literal["lower", "upper"]
_ASYMMETRY = 1e-8  # on a diagonal near 1
_FEW_ENTRIES = 100_000
_SOUND, _NOT_POSITIVE = -2, -1
_Stored = Any  # a sparse matrix or array, in the format CSR, CSC or COO


@dataclass
class Scaled:
    """diag(scale) A diag(scale), by rows. The scales are powers of 2, so nothing is rounded."""

    start: Array
    columns: Array
    entries: Array
    scale: Array

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Only on need, as SciPy's checks take longer than a small factor."""
        return sparse.csr_array((self.entries, self.columns, self.start), (len(self.scale),) * 2)


def scaled_copy(
    matrix: Any, triangle: Triangle | None = None, shift: float = 0.0
) -> tuple["Pattern", Scaled]:
    stored = _as_stored(matrix)
    pattern = Pattern(stored, triangle)
    return pattern, pattern.with_values(stored.data[: stored.nnz], shift)


class Pattern:
    """A matrix's pattern, made symmetric and given a whole diagonal, in ascending rows.

    It keeps where the first matrix stored its values, so that later values can take their places.
    If one `triangle` stands for the matrix, any entry of the other has a place past the end.
    """

    _triangle: Triangle | None = None  # older pickles lack it

    def __init__(self, given: _Stored, triangle: Triangle | None = None) -> None:
        self._shape, self._format, self._triangle = given.shape, given.format, triangle
        self._layout = tuple(array.copy() for array in _layout(given))
        self._places: Array | None = None  # of the first matrix's values, unless they are in order
        if triangle or self._format == "coo" or not self._adopt(*self._layout):
            rows, columns, used = self._used(given)
            self._cover(rows, columns)
            self._places = self._locate(rows, columns, used)

    def including(self, rows: Array, columns: Array) -> "Pattern":
        """With room for these entries too. It is this same pattern if it has that room."""
        if _find_places(self._start, self._columns, rows, columns, np.empty(len(rows), int)) < 0:
            return self
        wider, own = copy.copy(self), self.coordinates()
        wider._cover(np.append(own[0], rows), np.append(own[1], columns))
        moved = np.append(wider.places(*own), len(wider._columns))
        wider._places = moved[:-1] if self._places is None else moved[self._places]
        return wider

    def graph(self) -> Graph:
        return without_diagonal(self._start, self._columns)

    def with_entries(self, entries: Array) -> sparse.csr_array:
        """It shares the pattern's indices."""
        return sparse.csr_array((entries, self._columns, self._start), shape=self._shape)

    def mirrored(self, entries: Array, scale: Array) -> sparse.csr_array:
        """In place: both entries of each pair across the diagonal become their sum, scaled."""
        _mirror(self._start, self._columns, self._diagonal, scale, entries, self._diagonal + 1)
        return self.with_entries(entries)

    def coordinates(self) -> tuple[Array, Array]:
        return np.repeat(np.arange(self._shape[0]), np.diff(self._start)), self._columns

    def with_values(self, new: Any, shift: float = 0.0) -> Scaled:
        """`new` is a matrix within the pattern, or a vector like the first matrix's `.data`."""
        places, count, size = self._places, len(self._layout[1]), len(self._columns)
        if np.ndim(new) == 1:
            values = require_real(np.asarray(new))
            if len(values) != count:
                raise ValueError(f"the matrix stored {count:,} values, and {len(new):,} were given")
        else:
            stored = _as_stored(new)
            self._require_shape(stored)
            layout = _layout(stored)
            values = stored.data[: len(layout[1])]
            if not (stored.format == self._format and _is_same(layout, self._layout)):
                stored = sparse.coo_array(stored, copy=True).tocsr()
                stored.eliminate_zeros()
                values, places = stored.data, self._locate(*self._used(stored))
        if places is not None:
            values = np.bincount(places, values, size)[:size]
        values = np.array(values, dtype=float, order="C", copy=True if shift else None)
        if self._triangle:
            self.mirrored(values, np.ones(self._shape[0]))
        if shift:
            values[self._diagonal] += shift
        return self.scaled(values)

    def scaled(self, values: Array, sizes: Array | None = None) -> Scaled:
        """From a value for each place. The scales bring the `sizes`, or the diagonal, near 1."""
        scale = np.empty(self._shape[0])
        if sizes is None:
            sizes, at = values, self._diagonal
        else:
            at = np.arange(len(sizes), dtype=self._diagonal.dtype)
        _choose_scales(sizes.view(np.int64), at, scale.view(np.int64))
        entries, mirror = np.empty(len(values)), np.empty_like(self._diagonal)
        given = self._start, self._columns, values, scale
        if len(values) < _FEW_ENTRIES:
            _scale(*given, entries)
            wrong = _check(*given, self._diagonal, mirror)
        else:
            steps = (
                partial(_check, *given, self._diagonal, mirror),
                partial(_scale, *given, entries),
            )
            wrong = side_by_side(*steps)[0]
        if wrong != _SOUND:
            self._explain(values, values[self._diagonal], wrong)
        return Scaled(self._start, self._columns, entries, scale)

    def places(self, rows: Array, columns: Array) -> Array:
        places = np.empty(len(rows), dtype=np.int64)
        if (outside := _find_places(self._start, self._columns, rows, columns, places)) >= 0:
            raise ValueError(
                f"entry ({rows[outside]}, {columns[outside]}) is outside the pattern that was "
                "factored: call cholesky() on the new matrix"
            )
        return places

    def _require_shape(self, stored: _Stored) -> None:
        if stored.shape != self._shape:
            raise ValueError(f"the factor is of shape {self._shape}, and the matrix {stored.shape}")

    def _used(self, stored: _Stored) -> tuple[Array, Array, Array | None]:
        """The rows and columns of the entries that count, and which those are, unless all do."""
        rows, columns = stored.tocoo(copy=False).coords
        if not self._triangle:
            return rows, columns, None
        used = rows >= columns if self._triangle == "lower" else rows <= columns
        return rows[used], columns[used], used

    def _locate(self, rows: Array, columns: Array, used: Array | None) -> Array:
        if used is None:
            return self.places(rows, columns)
        places = np.full(len(used), len(self._columns))
        places[used] = self.places(rows, columns)
        return places

    def _cover(self, rows: Array, columns: Array) -> None:
        """Take the smallest pattern that holds these entries."""
        whole = sparse.coo_array((np.ones(len(rows), bool), (columns, rows)), self._shape).tocsr()
        if not self._adopt(whole.indptr, whole.indices):
            whole = whole + whole.T + sparse.eye_array(self._shape[0], dtype=bool, format="csr")
            whole.sum_duplicates()
            self._adopt(whole.indptr, whole.indices)

    def _adopt(self, start: Array, columns: Array) -> bool:
        """Take these rows as the pattern, and say whether they are fit to be one."""
        index = index_type(len(start), len(columns))
        self._start, self._columns = (a.astype(index, copy=False) for a in (start, columns))
        self._diagonal = np.empty(len(start) - 1, dtype=index)
        return _is_whole(self._start, self._columns, self._diagonal, np.empty_like(self._start))

    def _explain(self, values: Array, diagonal: Array, asymmetric_at: int) -> None:
        """Raise the error, unless there are only rows of zeros."""
        rows, columns = self.coordinates()
        for at in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(
                f"entry ({rows[at]}, {columns[at]}) is {values[at]}: it must be finite"
            )
        for equation in np.flatnonzero(diagonal < 0)[:1]:
            raise NotPositiveDefiniteError(equation)
        if asymmetric_at >= 0:
            row, column = columns[asymmetric_at], rows[asymmetric_at]
            raise ValueError(
                f"the matrix is not symmetric: entries ({row}, {column}) and ({column}, {row}) "
                "differ. If it holds one triangle, give triangle='lower' or triangle='upper'"
            )
        for equation in rows[(diagonal == 0)[rows] & (values != 0)][:1]:
            raise NotPositiveDefiniteError(equation)


def require_real(matrix: Any) -> Any:
    if matrix.dtype.kind not in "fiub":
        raise ValueError(f"need a matrix of real numbers, not of {matrix.dtype}")
    return matrix


def _as_stored(matrix: Any) -> _Stored:
    """With its values in their order, and without a copy if it can."""
    if not (is_sparse := sparse.issparse(matrix)):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"need a square matrix, not shape {matrix.shape}")
    require_real(matrix)
    if not is_sparse:
        return sparse.csr_array(matrix.astype(float, copy=False))
    return matrix if matrix.format in ("csr", "csc") else matrix.tocoo()


def _layout(stored: _Stored) -> tuple[Array, Array]:
    """The columns of a symmetric matrix serve as its rows."""
    if stored.format == "coo":
        return stored.coords
    return stored.indptr, stored.indices[: stored.indptr[-1]]


def _is_same(one: tuple[Array, ...], other: tuple[Array, ...]) -> bool:
    if len(one[1]) < _FEW_ENTRIES and one[1].dtype == other[1].dtype:  # quicker to start
        return one[0].tobytes() == other[0].tobytes() and one[1].tobytes() == other[1].tobytes()
    return all(map(np.array_equal, one, other))


@bare_kernel
def is_finite(values: Array) -> bool:
    """NumPy's test takes as long as a small solve."""
    finite = True
    for i in range(len(values)):
        finite &= abs(values[i]) < np.inf
    return finite


@bare_kernel
def _is_whole(start: Array, columns: Array, diagonal: Array, mirror: Array) -> bool:
    """Whether the rows ascend, hold the diagonal, and are symmetric.

    Going down the rows meets the entries of a column in the order of its mirror row.
    """
    for i in range(len(diagonal)):
        at, end, before = np.int64(start[i]), np.int64(start[i + 1]), -1
        while at < end and before < columns[np.uint64(at)] < i:
            j: Integer = np.uint32(columns[np.uint64(at)])
            before = j
            if mirror[j] == start[j + 1] or columns[np.uint64(mirror[j])] != i:
                return False
            mirror[j] += 1
            at += 1
        if at == end or columns[at] != i:
            return False
        diagonal[i], mirror[i] = at, at + 1
    for i in range(len(diagonal)):  # noqa: SIM110 (numba has no generator expressions)
        if mirror[i] != start[i + 1]:
            return False
    return True


@bare_kernel
def _find_places(start: Array, index: Array, rows: Array, columns: Array, places: Array) -> int:
    """Return the first entry that has no place, or -1."""
    for k in range(len(places)):
        low, high = np.int64(start[rows[k]]), np.int64(start[rows[k] + 1] - 1)
        if k and low <= places[k - 1] < high and index[places[k - 1] + 1] == columns[k]:
            low = high = places[k - 1] + 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if index[middle] < columns[k] else (low, middle)
        if index[low] != columns[k]:
            return k
        places[k] = low
    return -1


@bare_kernel
def _mirror(
    start: Array, columns: Array, diagonal: Array, scale: Array, entries: Array, mirror: Array
) -> None:
    for i in range(len(scale)):
        for at in range(np.uint64(start[i]), np.uint64(diagonal[i])):
            j = np.uint32(columns[at])
            other = np.uint64(mirror[j])
            entries[at] = entries[other] = (entries[at] + entries[other]) * scale[i] * scale[j]
            mirror[j] += 1
        entries[diagonal[i]] = entries[diagonal[i]] * scale[i] * scale[i]


@bare_kernel
def _choose_scales(sizes: Array, at: Array, scale: Array) -> None:
    """Both as the bits of doubles: the scale's exponent is minus half that of its size."""
    for i in range(len(scale)):
        size = sizes[np.uint64(at[i])]
        exponent = ((size >> 52) & 2047) - 1022 if size > 0 else 0
        scale[i] = (1023 - (exponent >> 1)) << 52


@bare_kernel
def _scale(start: Array, columns: Array, values: Array, scale: Array, entries: Array) -> None:
    for i in range(len(scale)):
        own = scale[i]
        for at in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            entries[at] = values[at] * scale[np.uint32(columns[at])] * own


@bare_kernel
def _check(
    start: Array, columns: Array, values: Array, scale: Array, diagonal: Array, mirror: Array
) -> Integer:
    """Return the first entry that is not finite or differs from its mirror, or else a verdict."""
    verdict = _SOUND
    for i in range(len(scale)):
        own, mirror[i] = scale[i], diagonal[i] + 1
        for at in range(np.uint64(start[i]), np.uint64(diagonal[i])):
            j = np.uint32(columns[at])
            below = values[at] * scale[j] * own
            above = values[np.uint64(mirror[j])] * scale[j] * own
            if not abs(below - above) <= _ASYMMETRY:
                return np.int64(at)
            mirror[j] += 1
        if not np.isfinite(values[np.uint64(diagonal[i])]):
            return diagonal[i]
        if values[np.uint64(diagonal[i])] <= 0:
            verdict = _NOT_POSITIVE
    return verdict
