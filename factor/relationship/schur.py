"""The dense inverse of A22 from the sparse inverse of A, by eliminating the excluded animals.

    A22^-1 = A^22 - A^21 (A^11)^-1 A^12

Most excluded animals have few neighbours, and go at almost no cost while all stays sparse. That
leaves a *core* of much-used ancestors, with equations C, and

    A22^-1 = S - B C^-1 B'

for sparse S and B. Each entry of the result then costs as many multiplications as a row of B has
entries: some tens, where a dense inversion takes thousands.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from factor.dense import invert_in_place
from factor.direct import cholesky
from factor.memory import available_memory
from factor.relationship.coefficients import a_inverse
from factor.relationship.extraction import extract
from factor.relationship.products import require_dense_inverse
from ordering.kernel import Array, kernel
from ordering.threads import in_threads

_COLUMNS = 64  # of the result at a time: their part of C^-1 B' stays in the cache
_SOLVED_AT_ONCE = 1024
_DENSE_DEGREE = 30
_MOST_NEIGHBOURS = 100  # excluded ones; beyond this, the factor's ordering does better

# Costs in flops of a matrix product.
_SPARSE_ENTRY = 4000.0
_SPARSE_BY_DENSE = 8.0


class Blocks(NamedTuple):
    """A matrix over excluded and selected animals: [[core, coupling'], [coupling, own]]."""

    core: sparse.csr_array
    coupling: sparse.csr_array
    own: sparse.csr_array


def inverse_blocks(sire: ArrayLike, dam: ArrayLike, selected: ArrayLike) -> Blocks:
    """A^11, A^21 and A^22, for the selected animals and their ancestors."""
    sire, dam, selected, _ = extract(sire, dam, selected)
    return split(a_inverse(sire, dam), selected)


def split(inverse: sparse.csr_array, selected: Array) -> Blocks:
    excluded, rows = np.delete(np.arange(inverse.shape[0]), selected), inverse[selected]
    return Blocks(inverse[excluded][:, excluded], rows[:, excluded], rows[:, selected])


def schur_inverse(sire: ArrayLike, dam: ArrayLike, selected: ArrayLike) -> Array:
    require_dense_inverse(np.size(selected))
    core, coupling, own = _eliminate_fringe(inverse_blocks(sire, dam, selected))
    n, size = coupling.shape
    inverse = np.empty((n, n))
    arrays = coupling.indptr.astype(np.int64), coupling.indices.astype(np.int64), coupling.data

    def fill(left: int, solved: Array) -> None:
        _fill_columns(*arrays, np.ascontiguousarray(solved), left, inverse)

    # What is left of a well-mixed population fills in completely, so a sparse factor gains nothing.
    dense = core.nnz > _DENSE_DEGREE * size and size < 2 * n
    if dense and 8 * (size**2 + n**2) < available_memory():
        core_inverse = invert_in_place(core.toarray())
        in_threads(
            lambda left: fill(left, (coupling[left : left + _COLUMNS] @ core_inverse).T),
            range(0, n, _COLUMNS),
        )
    else:
        f = cholesky(core, precision="double")
        for first in range(0, n, _SOLVED_AT_ONCE):
            solved = f.solve(coupling[first : first + _SOLVED_AT_ONCE].T)
            lefts = range(0, solved.shape[1], _COLUMNS)
            parts = [(first + left, solved[:, left : left + _COLUMNS]) for left in lefts]
            in_threads(lambda part: fill(*part), parts)
    own = sparse.tril(own, format="coo")
    inverse[own.row, own.col] += own.data
    inverse[own.col, own.row] = inverse[own.row, own.col]
    return inverse


def _eliminate_fringe(blocks: Blocks) -> Blocks:
    """In each round, eliminate excluded animals that are cheap and not neighbours."""
    core, coupling, own = blocks
    coupled, n = sparse.csr_array(coupling.T), own.shape[0]  # by excluded animal
    removed = []
    while size := core.shape[0]:
        excluded, chosen = np.diff(core.indptr) - 1.0, np.diff(coupled.indptr).astype(float)
        # An animal that goes hands its selected neighbours on to its excluded ones.
        cost = _SPARSE_ENTRY * (excluded + chosen) ** 2
        cost += _SPARSE_BY_DENSE * (excluded - 1) * chosen * (n / 2 + size)
        cheap = (cost < 3.0 * size * min(size, n)) & (excluded <= _MOST_NEIGHBOURS)
        candidates = np.flatnonzero(cheap & (cost <= 4 * np.quantile(cost, 0.5)))
        goes = np.zeros(size, dtype=bool)
        candidates = candidates[np.argsort(cost[candidates], kind="stable")]
        _pick_strangers(
            core.indptr.astype(np.int64), core.indices.astype(np.int64), candidates, goes
        )
        if goes.sum() <= 0.03 * size:
            break
        scale = sparse.diags_array(core.diagonal()[goes] ** -0.5)
        to_core, to_selected = scale @ core[goes][:, ~goes], scale @ coupled[goes]
        from_core = sparse.csr_array(to_core.T)
        core = core[~goes][:, ~goes] - from_core @ to_core
        coupled = coupled[~goes] - from_core @ to_selected
        removed.append(to_selected)
    if removed:
        fringe = sparse.vstack(removed, format="csr")
        own = own - sparse.csr_array(fringe.T) @ fringe
    return Blocks(core, sparse.csr_array(coupled.T), own)


@kernel
def _pick_strangers(start: Array, neighbours: Array, candidates: Array, picked: Array) -> None:
    for animal in candidates:
        free = True
        for at in range(start[animal], start[animal + 1]):
            free &= not picked[neighbours[at]]
        picked[animal] = free


@kernel
def _fill_columns(
    start: Array, index: Array, value: Array, y: Array, left: int, inverse: Array
) -> None:
    """Write -By into the columns from `left`, on and below the diagonal, and its mirror image."""
    n, width = len(inverse), y.shape[1]
    tile = np.empty((_COLUMNS, width))
    for top in range(left, n, _COLUMNS):
        height = min(_COLUMNS, n - top)
        for i in range(height):
            total, target = tile[i], inverse[top + i, left:]
            for j in range(width):
                total[j] = 0.0
            for at in range(start[top + i], start[top + i + 1]):
                weight, row = value[at], y[index[at]]
                for j in range(width):
                    total[j] -= weight * row[j]
            for j in range(width):
                target[j] = total[j]
        for j in range(width):
            target = inverse[left + j, top:]
            for i in range(j if top == left else 0, height):
                target[i] = tile[i, j]
