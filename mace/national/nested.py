"""Covariates with a slope for each level, made orthogonal within the levels.

The covariates C of one nesting class are split, in each level, as C = 1m' + QR. The mean m is
taken out only where a fixed class can hold it: one whose levels each lie within one of these.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mace.national.model import AnimalModel, FixedEffect
from ordering.kernel import Array

# What is left of a dependent column: the rounding of its values, and the error of the fit.
ROUNDING, FIT = 1e-14, 1e-11
_NEAR = 1e-4  # the equations square it, which leaves half of their digits


def enclosing(inner: Array, outer: Array, n_inner: int) -> Array | None:
    """Each inner level's outer one, or -1 if it has no records. None if one lies in several."""
    found = np.full(n_inner, -1, dtype=outer.dtype)
    found[inner] = outer
    return found if np.array_equal(found[inner], outer) else None


def standardise_nested(model: AnimalModel) -> tuple[AnimalModel, sparse.csr_array, Array]:
    """The model with Q for C; the map from its solutions to those of C; the dependent equations."""
    t, starts, size = model.n_traits, model.starts, model.n_fixed
    values = {k: np.zeros(model.observed.shape) for k, e in enumerate(model.fixed) if e.is_nested}
    basis, dependent, kept = sparse.csr_array((size, size)), np.zeros(size, bool), np.ones(size)
    for trait, rows in enumerate(~np.isnan(model.observed.T)):
        for family in _families(model.fixed, trait):
            level, n = model.fixed[family[0]].level[rows], model.fixed[family[0]].n_levels
            columns = np.stack([model.fixed[k].by_trait(t)[rows, trait] for k in family])
            holder = holding_class(model.fixed, trait, rows, level)
            q, means, r, lacking = _split(level, n, columns, centre=holder is not None)
            slopes = starts[family] + t * np.arange(n)[:, None] + trait  # levels x covariates
            inverse, dependent[slopes], kept[slopes] = np.linalg.inv(r), lacking, 0
            for k, column in zip(family, q, strict=True):
                values[k][rows, trait] = column
            entries = [(inverse, slopes[:, :, None], slopes[:, None])]
            if holder is not None:
                k, outer = holder
                held = np.flatnonzero(outer >= 0)
                given_back = -np.einsum("li,lij->lj", means, inverse)[outer[held]]
                entries.append(
                    (given_back, starts[k] + t * held[:, None] + trait, slopes[outer[held]])
                )
            for each in entries:
                data, i, j = (part.ravel() for part in np.broadcast_arrays(*each))
                basis += sparse.csr_array((data, (i, j)), shape=basis.shape)
    fixed = [replace(e, value=values.get(k, e.value)) for k, e in enumerate(model.fixed)]
    return replace(model, fixed=fixed), basis + sparse.diags_array(kept), dependent


def nearly_constant(standardised: AnimalModel) -> set[tuple[int, ...]]:
    """The families that kept their means, and now all but span the constant, as a class does."""
    found, t = set(), standardised.n_traits
    for trait, rows in enumerate(~np.isnan(standardised.observed.T)):
        for family in _families(standardised.fixed, trait):
            level = standardised.fixed[family[0]].level[rows]
            q = [standardised.fixed[k].by_trait(t)[rows, trait] for k in family]
            counts = np.maximum(np.bincount(level), 1)
            left = 1 - sum(each * (np.bincount(level, each) / counts)[level] for each in q)
            has_constant = any(np.ptp(each) < FIT for each in q)
            if not has_constant and np.sqrt(np.mean(left**2)) < _NEAR:
                found.add(tuple(family))
    return found


def _families(fixed: list[FixedEffect], trait: int) -> list[list[int]]:
    """The places of a trait's nested covariates, by their class."""
    families: dict[bytes, list[int]] = {}
    for k, effect in enumerate(fixed):
        if effect.is_nested and effect.is_for(trait):
            families.setdefault(effect.level.tobytes(), []).append(k)
    return list(families.values())


def holding_class(
    fixed: list[FixedEffect], trait: int, rows: Array, level: Array
) -> tuple[int, Array] | None:
    """The smallest class that can hold the levels' means, and the level around each of its own."""
    for k, effect in reversed(list(enumerate(fixed))):
        if not effect.is_covariate and effect.is_for(trait):
            outer = enclosing(effect.level[rows], level, effect.n_levels)
            if outer is not None:
                return k, outer
    return None


def _split(level: Array, n: int, columns: Array, *, centre: bool) -> tuple[Array, ...]:
    """Q, with a row a covariate and a mean square of 1 in each level; m; R; the dependent ones."""
    counts, p = np.maximum(np.bincount(level, minlength=n), 1), len(columns)

    def mean(values: Array) -> Array:
        return np.bincount(level, values, n) / counts

    q, means, r = np.zeros_like(columns), np.zeros((n, p)), np.zeros((n, p, p))
    sizes, dependent = np.sqrt([mean(c**2) for c in columns]).T, np.ones((n, p), dtype=bool)
    for j, left in enumerate(columns.copy()):
        for _ in range(2 * centre):  # each second pass removes the rounding of the first
            means[:, j] += (share := mean(left))
            left -= share[level]
        spread = np.sqrt(mean(left**2))
        for i in [*range(j)] * 2:
            r[:, i, j] += (share := mean(left * q[i]))
            left -= share[level] * q[i]
        slopes = np.linalg.solve(r[:, :j, :j], r[:, :j, j, None])[..., 0]
        rounding = ROUNDING * (sizes[:, j] + (abs(slopes) * sizes[:, :j]).sum(axis=1))
        size = np.sqrt(mean(left**2))
        dependent[:, j] = size <= rounding + FIT * spread
        r[:, j, j] = np.where(dependent[:, j], sizes[:, j] + (sizes[:, j] == 0), size)
        q[j] = left * (~dependent[:, j] / r[:, j, j])[level]
    return q, means, r, dependent


def divide_alike(level: Array | None, other: Array) -> bool:
    """Whether both put the records into the same classes."""
    if level is None:
        return False
    pairs = (level, other), (other, level)
    return all(enclosing(a + 1, b, a.max() + 2) is not None for a, b in pairs)
