"""Matrices as Matrix Market, NumPy and triplet files."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy import io as scipy_io
from scipy import sparse

from mace.errors import InputError
from mace.files.output import Content
from mace.files.sources import as_path, is_path
from mace.files.tables.text import read_bytes
from ordering.kernel import Array

DENSE_FORMATS = {"npy": "npy", "mtx": "mtx", "triplets": "csv"}  # with their suffixes
_STRIP = 256


def read_matrix(source: Any) -> sparse.csr_array:
    """A square matrix, from a path or as it is."""
    name, matrix = "the matrix", source
    if is_path(source):
        name, content = str(source), read_bytes(as_path(source))
        try:
            # The reader needs the last line ended.
            matrix = scipy_io.mmread(
                io.BytesIO(content.removeprefix(b"\xef\xbb\xbf") + b"\n"), spmatrix=False
            )
        except (ValueError, OverflowError, RuntimeError) as error:
            raise InputError(
                f"{name} is not a whole Matrix Market file ({error}): write it with "
                "scipy.io.mmwrite or `mace solve --save-equations`"
            ) from None
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(f"{name} has the shape {shape}: give a square, symmetric matrix")
    return sparse.csr_array(matrix)


def matrix_market(matrix: Any, *, symmetric: bool = True) -> Content:
    """A symmetric matrix is stored as its lower triangle."""

    def write(path: Path) -> None:
        stored = sparse.tril(matrix) if symmetric and sparse.issparse(matrix) else matrix
        with path.open("wb") as file:  # given a path, SciPy does not report a failed write
            scipy_io.mmwrite(file, stored, symmetry="symmetric" if symmetric else "general")

    return write


def triplets(matrix: Array | sparse.csr_array, ids: pl.Series) -> pl.DataFrame:
    """The diagonal, which keeps the order of the ids, and then what lies below it."""
    below, own = sparse.tril(sparse.coo_array(matrix), -1), np.arange(len(ids))
    entries = {
        "row": ids.gather(np.append(own, below.row)),
        "column": ids.gather(np.append(own, below.col)),
        "value": np.append(matrix.diagonal(), below.data),
    }
    return pl.DataFrame(entries)


def dense_symmetric(matrix: Array, ids: pl.Series, format: str) -> Content:
    """NumPy's whole array, or the non-zeros of the lower triangle as text, a strip at a time."""
    strips = range(0, len(matrix), _STRIP)

    def lower(top: int) -> Array:
        return np.tril(matrix[top : top + _STRIP, : top + _STRIP], top)

    def write(path: Path) -> None:
        with path.open("wb") as file:
            if format == "npy":
                np.save(file, matrix)
                return
            header, names, separator = "animal1,animal2,value\n", ids, ","
            if format == "mtx":
                n, count = len(matrix), sum(np.count_nonzero(lower(top)) for top in strips)
                header = f"%%MatrixMarket matrix coordinate real symmetric\n{n} {n} {count}\n"
                names, separator = pl.int_range(1, n + 1, eager=True), " "
            file.write(header.encode())
            for top in strips:
                row, column = np.nonzero(strip := lower(top))
                entries = {
                    "i": names.gather(top + row),
                    "j": names.gather(column),
                    "x": strip[row, column],
                }
                pl.DataFrame(entries).write_csv(file, include_header=False, separator=separator)

    return write
