"""The design of an animal model's records: a row for each record and each trait that it has."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mace.national.model import AnimalModel, RandomEffect
from ordering.kernel import Array, bare_kernel, index_type

_ROWS_AT_ONCE = 8192  # which stay in the cache as each effect is filled in


class _Entries(NamedTuple):
    """Those of a fixed effect, or of one share of a random one. All have one type, for numba."""

    start: int  # the equation of the first level's first coefficient
    width: int  # of a level
    varies: Array  # for each regressor and trait. A variance of 0 leaves its equations empty
    level: Array
    value: Array  # records x traits
    regressors: Array  # records x regressors


def record_design(model: AnimalModel) -> sparse.csr_array:
    """It is built over the effects' levels, and the loadings then lead to their unknowns."""
    t, n = model.n_traits, len(model.observed)
    parts = [
        _entries(start, t, np.ones(t, bool), effect.level, effect.by_trait(t), np.ones((1, 1)), n)
        for start, effect in zip(model.starts, model.fixed, strict=False)
    ]
    size = model.n_fixed
    for effect in model.random:
        parts += _of_random(effect, size, n, t)
        size += effect.n_levels * effect.width
    record, trait = np.nonzero(~np.isnan(model.observed))
    design = _assembled(parts, record, trait, size)
    if any(len(effect.shares) > effect.n_columns for effect in model.random):
        design.sum_duplicates()  # two shares of a record may have one level
    design.eliminate_zeros()
    if all(effect.relationship.loadings is None for effect in model.random):
        return design
    return (design @ _loadings(model)).sorted_indices()


def _of_random(effect: RandomEffect, start: int, n: int, t: int) -> list[_Entries]:
    varies = (effect.covariance.diagonal() > 0).reshape(effect.n_columns, -1)
    regressors = np.ones((1, 1)) if effect.regressors is None else effect.regressors
    parts = []
    for level, (column, weight) in zip(effect.level, effect.shares, strict=True):
        first, value = start + column * varies.shape[1], np.full((1, t), float(weight))
        parts.append(_entries(first, effect.width, varies[column], level, value, regressors, n))
    return parts


def _entries(
    start: int, width: int, varies: Array, level: Array, value: Array, regressors: Array, n: int
) -> _Entries:
    level = np.broadcast_to(level.astype(int, copy=False), n)
    value, regressors = (np.broadcast_to(each, (n, each.shape[1])) for each in (value, regressors))
    return _Entries(int(start), width, varies, level, value, regressors)


def _assembled(parts: list[_Entries], record: Array, trait: Array, size: int) -> sparse.csr_array:
    row_length = sum(part.regressors.shape[1] for part in parts)
    index = index_type(size, len(record) * row_length)
    columns = np.empty(len(record) * row_length, index)
    values = np.empty(len(columns))
    first = np.arange(len(record) + 1, dtype=index) * index(row_length)
    for top in range(0, len(record), _ROWS_AT_ONCE):
        rows, at = slice(top, top + _ROWS_AT_ONCE), 0
        for part in parts:
            _fill(record[rows], trait[rows], part, first[:-1][rows] + at, columns, values)
            at += part.regressors.shape[1]
    return sparse.csr_array((values, columns, first), shape=(len(record), size))


def _loadings(model: AnimalModel) -> sparse.csr_array:
    """From all unknowns to all levels."""
    blocks = [sparse.eye_array(model.n_fixed)]
    for effect in model.random:
        own = effect.relationship.loadings
        own = sparse.eye_array(effect.n_levels) if own is None else own
        blocks.append(sparse.kron(own, sparse.eye_array(effect.width), "csr"))
    return sparse.block_diag(blocks, format="csr")


@bare_kernel
def _fill(
    record: Array, trait: Array, part: _Entries, first: Array, columns: Array, values: Array
) -> None:
    """The part's entries begin at `first` in each row."""
    start, width, varies, level, value, regressors = part
    for row in range(len(record)):
        i, k, at = np.uint64(record[row]), trait[row], np.uint64(first[row])
        for regressor in range(regressors.shape[1]):
            columns[at] = start + width * max(level[i], 0) + k
            applies = level[i] >= 0 and varies[k]
            values[at] = value[i, trait[row]] * regressors[i, regressor] if applies else 0.0
            k, at = k + value.shape[1], at + np.uint64(1)
