"""A user's symmetric matrix with the ids of its levels, from any of the usual forms."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from factor.memory import require_memory
from mace.errors import InputError, listed, warn
from mace.files.matrices import read_matrix
from mace.files.matrix_cells import Cells, file_cells, frame_as_cells, is_number, listed_ids
from mace.files.sources import as_path, is_path
from mace.files.tables.codes import NO_NUMBER, whole_numbers
from mace.files.tables.containers import list_cells
from mace.files.tables.table import LARGEST, Table
from mace.files.tables.text import read_bytes
from mace.pedigrees.ids import positions
from ordering.kernel import Array

_ASYMMETRY = 1e-6  # of the two diagonal entries
_GCTA = (".grm.bin", ".grm.gz", ".grm.sp")
_NEEDS_IDS = 'give them beside it, as in { matrix = "k.mtx", ids = "ids.txt" }'


class Related(NamedTuple):
    name: str  # for messages
    ids: pl.Series
    matrix: Array | sparse.csr_array  # with both triangles. It is the reader's own copy


def read_related(source: Any, ids: Any, name: str) -> Related:
    """`ids` name the rows in their order, if the source does not. `name` is for one in memory."""
    given = None if ids is None else _given_ids(ids)
    if is_path(source):
        related = _from_file(as_path(source), given)
    elif hasattr(source, "columns"):
        related = _from_cells(frame_as_cells(source, name), given)
    else:
        related = _with_ids(name, _from_memory(source, name), given)
    return related._replace(matrix=_symmetric(related))


def companions(source: Any) -> list[Path]:
    """The further files that belong to a GCTA matrix."""
    found = _gcta_files(as_path(source)) if is_path(source) else None
    return list(found) if found else []


def _given_ids(ids: Any) -> pl.Series:
    cells = None if is_path(ids) or hasattr(ids, "columns") else list_cells(_as_list(ids))
    return whole_numbers(listed_ids(ids) if cells is None else cells)


def _as_list(ids: Any) -> Any:
    if list_cells(ids) is None:
        raise InputError(f"ids must be a file or a list of ids, not {type(ids).__name__}")
    return ids


def _from_file(path: Path, ids: pl.Series | None) -> Related:
    if files := _gcta_files(path):
        return _from_gcta(*files, ids)
    if path.suffix == ".npy":
        try:
            return _with_ids(str(path), _from_memory(np.load(path), str(path)), ids)
        except (OSError, EOFError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{path} cannot be read as a NumPy array: save it again") from None
    if (cells := file_cells(path)) is None:
        return _with_ids(str(path), read_matrix(path), ids)
    return _from_cells(cells, ids)


def _from_memory(source: Any, name: str) -> Array | sparse.csr_array:
    try:
        is_real = not np.iscomplexobj(source)
        if is_real and sparse.issparse(source):
            matrix = sparse.csr_array(source, dtype=float, copy=True)
        else:
            matrix = np.array(source if is_real else None, dtype=float, order="C")
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} must be a path, a data frame or a square matrix of numbers")
    return matrix


def _with_ids(name: str, matrix: Array | sparse.csr_array, ids: pl.Series | None) -> Related:
    if ids is None:
        raise InputError(f"{name} does not name its rows, so it needs their ids: {_NEEDS_IDS}")
    if len(ids) != matrix.shape[0]:
        first = f", which begin with {listed(ids.head(3))}" if len(ids) else ""
        raise InputError(
            f"{name} has {matrix.shape[0]:,} rows, and there are {len(ids):,} ids{first}: give "
            "one for each row"
        )
    for twice in ids.filter(ids.is_duplicated() | (ids == "")).head(1):
        problem = f"the id {twice} twice" if twice else "an empty id"
        raise InputError(f"{name} has {problem}: give each row an id of its own")
    return Related(name, ids, matrix.astype(float, copy=False))


def _gcta_files(path: Path) -> tuple[Path, Path] | None:
    """The matrix and its ids. The path may also be that of the ids, or the files' prefix."""
    text = str(path)
    for suffix in _GCTA:
        if text.endswith(suffix):
            return path, Path(text.removesuffix(suffix) + ".grm.id")
    prefix = text.removesuffix(".id").removesuffix(".grm")
    if not text.endswith((".grm.id", ".grm")) and path.is_file():
        return None
    found = [Path(prefix + each) for each in (*_GCTA, ".grm") if Path(prefix + each).is_file()]
    ids = Path(prefix + ".grm.id")
    return (found[0], ids) if found and ids.is_file() else None


def _from_gcta(path: Path, id_path: Path, ids: pl.Series | None) -> Related:
    ids = whole_numbers(listed_ids(id_path, column=1)) if ids is None else ids
    if path.suffix != ".bin":
        cells = file_cells(path)
        if cells is None or len(cells.columns) not in (3, 4):
            raise InputError(f"{path} is no matrix of GCTA, whose lines have 3 or 4 numbers")
        cells = cells._replace(columns=[*cells.columns[:2], cells.columns[-1]])
        return _from_triplets(cells, ids, first=0 if path.suffix == ".sp" else 1)
    n, content = len(ids), read_bytes(path)
    if len(content) != 2 * n * (n + 1):
        raise InputError(
            f"{path} has {len(content):,} bytes, and the {n:,} ids of {id_path} need "
            f"{2 * n * (n + 1):,}: check that both files are whole, and of one run"
        )
    require_memory(9 * n**2, f"the matrix of {path}", "use fewer levels")
    matrix = np.zeros((n, n))
    matrix[np.tri(n, dtype=bool)] = np.frombuffer(content, "<f4")
    return _with_ids(str(path), matrix, ids)


def _from_cells(cells: Cells, ids: pl.Series | None) -> Related:
    if named := cells.named_triplets():
        return _from_triplets(named, ids, first=1)
    if square := _from_square(cells, ids):
        return square
    if len(cells.columns) == 4 and cells.has_row_names:
        cells = cells._replace(columns=cells.columns[1:])
    if len(cells.columns) != 3:
        raise InputError(
            f"{cells.name} has {len(cells.lines):,} rows of {len(cells.columns):,} cells, so it is "
            "neither a square table, with the same ids in its header and its first column, nor "
            "triplets of two ids and a value"
        )
    return _from_triplets(cells, ids, first=1)


def _from_square(cells: Cells, ids: pl.Series | None) -> Related | None:
    """None unless the cells have the shape of a square table, with or without its ids."""
    may_be_headed = cells.header is None and not _is_bare(cells, ids)
    if may_be_headed and (headed := _from_square(cells.with_header(), ids)):
        return headed
    n, width = len(cells.lines), len(cells.columns)
    if not n or width not in (n, n + 1):
        return None
    across = None if cells.header is None else whole_numbers(cells.header.tail(n))
    down = whole_numbers(cells.columns[0]) if width > n else None
    columns = cells.columns[width - n :]
    is_labelled = down is not None and across is not None and _are_alike(across, down)
    may_be_triplets = width == 3 or (width == 4 and cells.has_row_names)
    if may_be_triplets and not is_labelled and not _mirrors(columns):
        return None  # they happen to be so few
    if cells.has_counted_header:  # such a program numbers the rows too, if they have no names
        across, down = None, None if down is None or _counts(down) else down
    elif down is not None and across is not None and not is_labelled:
        if _counts(across) or (across.str.strip_prefix("X") == down).all():  # as R mends names
            across = None
        elif _counts(down):
            down = None
        elif cells.is_header_guessed:
            return None
        else:
            raise _other_ids(cells.name, across, down)
    own = across if down is None else down
    related = _with_ids(cells.name, _values(cells, columns), _chosen(cells.name, own, ids))
    if across is None or own is None or across.equals(own):
        return related
    return related._replace(matrix=np.ascontiguousarray(related.matrix[:, positions(own, across)]))


def _are_alike(ids: pl.Series, others: pl.Series) -> bool:
    return ids.sort().equals(others.sort())


def _counts(ids: pl.Series) -> bool:
    """Whether they only number the rows, from 0 or from 1."""
    numbers = ids.cast(pl.Int64, strict=False).fill_null(-1).to_numpy()
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _chosen(name: str, own: pl.Series | None, given: pl.Series | None) -> pl.Series | None:
    """The ids that are given beside a table name its rows, unless it has real ones."""
    if own is None or given is None:
        return given if own is None else own
    if _counts(own):
        _warn_of_renumbering(name, own, given)
        return given
    if not _are_alike(own, given):
        raise InputError(
            f"{name} has ids of its own, such as {listed(own.head(3))}, and those given beside it "
            "are others: remove the key ids"
        )
    return own


def _warn_of_renumbering(name: str, numbers: pl.Series, ids: pl.Series) -> None:
    if _are_alike(numbers, ids) and not numbers.equals(ids):
        first = int((numbers != ids).arg_true()[0])
        warn(
            f"{name}: its numbers are taken for places in the list of ids, so that "
            f"{numbers[first]} stands for the id {ids[first]}. If they are the ids themselves, "
            "remove the key ids"
        )


def _is_bare(cells: Cells, ids: pl.Series | None) -> bool:
    """The first row of a symmetric matrix is its first column too, just as a header of ids is."""
    first = cells.columns[0]
    if len(cells.lines) != len(cells.columns) or not is_number(first).all():
        return False
    like_ids = (
        whole_numbers(first).str.contains(r"^\d+$").all() and first.slice(1).is_unique().all()
    )
    return not like_ids or (ids is not None and len(ids) == len(first))


def _other_ids(name: str, across: pl.Series, down: pl.Series) -> InputError:
    odd = [*across.filter(~across.is_in(down.implode())), *down.filter(down.is_duplicated())]
    odd = odd or down.filter(~down.is_in(across.implode())).to_list()
    return InputError(
        f"{name} has {len(down):,} rows and columns, but its header and its first column differ in "
        f"{listed(dict.fromkeys(odd))}: give both the same ids, each once"
    )


def _mirrors(columns: list[pl.Series]) -> bool:
    """Whether they are a symmetric matrix, of which a triangle may be empty."""
    if not all((is_number(column) | (column == "")).all() for column in columns):
        return False
    points = [column.str.replace(",", ".", literal=True) for column in columns]
    values = np.array([column.cast(pl.Float64, strict=False).to_numpy() for column in points])
    return not (abs(values - values.T) > _ASYMMETRY).any()


def _values(cells: Cells, columns: list[pl.Series]) -> Array:
    """An empty cell takes the value across the diagonal."""
    n = len(columns)
    require_memory(100 * n**2, f"reading {cells.name}", "save it as GCTA's binary file, or as .npy")
    flat = pl.concat(columns, rechunk=True)
    table = cells.table(["value"], [flat], np.tile(cells.lines, n))
    wrong = ~is_number(flat) & ~flat.str.contains(NO_NUMBER)
    table.refuse(wrong, flat.alias("value"), "is not a number: write it like 0.25")
    by_column = table.numbers("value", optional=True).reshape(n, n)
    is_empty = np.isnan(by_column)
    table.refuse((is_empty & is_empty.T).ravel(), flat.alias("value"), "is missing: fill it in")
    return np.ascontiguousarray(np.where(is_empty, by_column.T, by_column).T)


def _from_triplets(cells: Cells, ids: pl.Series | None, first: int) -> Related:
    """With `ids`, rows and columns may be given by their numbers, which count from `first`."""
    table = cells.table(["row", "column", "value"], cells.columns, cells.lines)
    ends = [whole_numbers(table.labels(name)) for name in ("row", "column")]
    value = table.numbers("value")
    if ids is None:
        ids = pl.concat(ends).unique(maintain_order=True)
    elif _are_places(pl.concat(ends), ids, first):
        _warn_of_renumbering(cells.name, pl.Series(np.arange(len(ids)) + first).cast(str), ids)
        ends = [_numbered(table, each, ids, first) for each in ends]
    n = len(_with_ids(cells.name, sparse.csr_array((len(ids), len(ids))), ids).ids)
    row, column = (positions(each, ids) for each in ends)
    for places, each in zip((row, column), ends, strict=True):
        table.refuse(places < 0, each, "is not among the ids: add it to them")
    pairs = pl.Series(row * n + column)
    table.refuse(~pairs.is_first_distinct(), ends[0], "is given twice with that column: keep one")
    for lacking in np.flatnonzero(np.bincount(row[row == column], minlength=n) == 0)[:1]:
        raise InputError(
            f"{cells.name} has no entry for {ids[int(lacking)]} with itself: give every level its "
            "diagonal entry"
        )
    has_mirror = pl.Series(column * n + row).is_in(pairs.implode()).to_numpy()
    if not (has_mirror & (row != column)).any():  # each pair stands once, in either triangle
        row, column = np.maximum(row, column), np.minimum(row, column)
    return Related(cells.name, ids, sparse.csr_array((value, (row, column)), shape=(n, n)))


def _are_places(names: pl.Series, ids: pl.Series, first: int) -> bool:
    """Numbers are, unless some lie past the end of the ids and all are among them."""
    if not names.str.contains(r"^\d{1,18}$").all():
        return False
    fit = names.cast(pl.Int64).is_between(first, first + len(ids) - 1).all()
    return fit or not names.is_in(ids.implode()).all()


def _numbered(table: Table, numbers: pl.Series, ids: pl.Series, first: int) -> pl.Series:
    places = numbers.cast(pl.Int64) - first
    problem = f"is no row of the {len(ids):,} ids, which are numbered from {first}"
    table.refuse((places < 0) | (places >= len(ids)), numbers, problem)
    return ids.gather(places).alias(numbers.name)


def _symmetric(related: Related) -> Array | sparse.csr_array:
    """One triangle alone stands for both."""
    name, ids, matrix = related
    is_dense = isinstance(matrix, np.ndarray)
    if not abs(matrix).max() <= LARGEST:
        entries = sparse.coo_array(matrix)
        at = np.argmin(abs(entries.data) <= LARGEST)
        pair = f"{ids[int(entries.row[at])]} with {ids[int(entries.col[at])]}"
        raise InputError(f"{name} has {entries.data[at]} for {pair}: give a finite number")
    triangles = np if is_dense else sparse
    lower, upper = triangles.tril(matrix, -1), triangles.triu(matrix, 1)
    if not (abs(lower).max() and abs(upper).max()):
        whole = matrix + lower.T + upper.T
    else:
        gaps = sparse.coo_array(lower - upper.T)
        sd = np.sqrt(abs(matrix.diagonal()))
        for at in np.flatnonzero(abs(gaps.data) > _ASYMMETRY * sd[gaps.row] * sd[gaps.col])[:1]:
            i, j = int(gaps.row[at]), int(gaps.col[at])
            raise InputError(
                f"{name} is not symmetric, as it has {matrix[i, j]} for {ids[i]} with {ids[j]}, "
                f"and {matrix[j, i]} the other way round: make them equal, or give one triangle"
            )
        whole = (matrix + matrix.T) / 2
    return np.ascontiguousarray(whole) if is_dense else sparse.csr_array(whole)
