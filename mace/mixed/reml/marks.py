"""The estimates' errors, their place on the boundary, and what the data leave open."""

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from mace.mixed.reml.estimate import INVOLVED, Errors, jacobian
from mace.mixed.reml.parameters import Floors, FreeMatrix, Parameters
from ordering.kernel import Array

_READABLE = 2e-8  # the least eigenvalue of correlations that a model file may have, with a margin
_COMPLETING_STEPS = 200


def tangent(parameters: Parameters, floors: Floors, roots: list[Array]) -> Array:
    """Orthonormal changes in the parameters that keep the structures."""
    blocks = [np.empty((0, 0))]
    for free, root in zip(parameters.free, roots, strict=True):
        changes = np.eye(len(free.rows))
        if free.factors:
            unit, loadings = np.eye(len(root)), root[:, : free.factors]
            moved = unit[free.rows, :, None] * loadings[free.columns, None]
            moved += unit[free.columns, :, None] * loadings[free.rows, None]
            both = np.hstack([moved.reshape(len(moved), -1), changes[:, free.rows == free.columns]])
            changes = linalg.orth(both, rcond=floors.variance**0.5)
        blocks.append(changes)
    return np.asarray(linalg.block_diag(*blocks))


def errors_of(
    information: Array, noise: Array | None, allowed: Array, null: Array, units: Array
) -> Errors:
    """The estimates have the covariance 2 x the inverse information, within the `allowed` changes.

    The boundary is not taken as known, so an estimate on it keeps a standard error.
    """
    left, cosines, _ = np.linalg.svd(allowed.T @ null)
    count = np.count_nonzero(cosines > 1 - 1e-8)
    unseen, seen = allowed @ left[:, :count], allowed @ left[:, count:]
    within = seen.T @ information @ seen
    scale = (abs(within.diagonal()) + 1e-8 * (seen.T**2 @ units**-2.0)) ** -0.5
    values, vectors = np.linalg.eigh(within * np.outer(scale, scale))
    directions, known = seen * scale @ vectors, values > 1e-12
    root = directions[:, known] / np.sqrt(values[known])
    unbounded = np.linalg.qr(np.hstack([unseen, directions[:, ~known]]))[0]
    sampling = None if noise is None else root @ (root.T @ noise)
    return Errors(np.sqrt(2) * root, sampling, unseen, unbounded)


def completed(parameters: Parameters, floors: Floors, values: Array, null: Array) -> Array:
    """With each uninformed variance and correlation as in the start, if the others allow that."""
    values, uninformed = values.copy(), np.square(null).sum(axis=1) > 1 - INVOLVED
    for free in parameters.free:
        if free.factors or not uninformed[free.own].any():
            continue
        matrix, start = free.square(values[free.own]), parameters.start_of(free)
        is_open = free.square(uninformed[free.own]) > 0
        sd = np.sqrt(np.where(is_open, start, matrix).diagonal())
        np.fill_diagonal(is_open, False)
        matrix, start = _correlations(matrix), _correlations(start)
        tried = np.where(is_open, start, matrix)
        if is_open.any() and np.linalg.eigvalsh(tried)[0] < floors.correlation / 2:
            tried = _nearest(matrix, start, *np.nonzero(np.tril(is_open)))
        values[free.own] = (tried * np.outer(sd, sd))[free.rows, free.columns]
    return values


def _nearest(matrix: Array, start: Array, i: Array, j: Array) -> Array:
    """Change these entries to minimise trace(start^-1 matrix) - log det matrix.

    Newton's steps, damped by their own length, keep the matrix positive definite.
    """
    target = np.linalg.inv(start)[i, j]
    for _ in range(_COMPLETING_STEPS):
        k = np.linalg.inv(matrix)
        curvature = k[np.ix_(i, i)] * k[np.ix_(j, j)] + k[np.ix_(i, j)] * k[np.ix_(j, i)]
        step = linalg.lstsq(curvature, k[i, j] - target)[0]
        length = np.sqrt(abs(2 * step @ (k[i, j] - target)))
        matrix[i, j] = matrix[j, i] = matrix[i, j] + step / (1 + length)
        if length < 1e-6:
            break
    return matrix


def readable(matrix: Array) -> Array:
    """On regressors that are far from centred, the floors may be too low for a model file."""
    used = np.flatnonzero(matrix.diagonal())
    least = np.linalg.eigvalsh(_correlations(matrix[np.ix_(used, used)])).min(initial=1)
    return matrix + max(_READABLE - least, 0) * np.diag(matrix.diagonal())


def _correlations(matrix: Array) -> Array:
    sd = np.sqrt(matrix.diagonal())
    return matrix / np.outer(sd, sd)


def marked(
    parameters: Parameters, floors: Floors, values: Array, roots: list[Array], unseen: Array
) -> tuple[list[Array], list[list[tuple[int, int, int]]]]:
    """Each matrix's marks, and the sets of entries that are confounded."""
    matrices, lowered = parameters.matrices(values), parameters.lowered(values, floors)
    marks = [
        np.where((each.structure == "held") & (matrix != 0), "held", "absent").astype("U10")
        for each, matrix in zip(parameters.covariances, matrices, strict=True)
    ]
    for free, root in zip(parameters.free, roots, strict=True):
        own = _on_boundary(parameters, free, free.square(lowered[free.own]), root, floors)
        is_free = free.square(np.ones(len(free.rows))) > 0
        marks[free.number][np.ix_(free.used, free.used)] = np.where(
            is_free, np.where(own, "boundary", ""), "absent"
        )

    entries = [
        (free.number, int(free.used[i]), int(free.used[j]))
        for free in parameters.free
        for i, j in zip(free.rows, free.columns, strict=True)
    ]
    sets = []
    if unseen.size:
        slopes = jacobian(
            parameters, matrices, lambda m: np.array([m[k][i, j] for k, i, j in entries])
        )
        along = slopes @ unseen / np.linalg.norm(slopes, axis=1)[:, None]
        share = np.linalg.norm(along, axis=1)
        for (k, i, j), each in zip(entries, share, strict=True):
            if each > INVOLVED:
                mark = "uninformed" if each > 1 - INVOLVED else "confounded"
                marks[k][i, j] = marks[k][j, i] = mark
        among = np.flatnonzero((share > INVOLVED) & (share <= 1 - INVOLVED))
        unit = along[among] / share[among, None]
        count, label = connected_components(abs(unit @ unit.T) > 30 * INVOLVED, directed=False)
        sets = [[entries[k] for k in among[label == each]] for each in range(count)]
    for own, each in zip(marks, parameters.covariances, strict=True):
        if each.structure == "tied":
            np.fill_diagonal(own, marks[0].diagonal())
    return marks, sets


def _on_boundary(
    parameters: Parameters, free: FreeMatrix, matrix: Array, root: Array, floors: Floors
) -> Array:
    """A variance of 0 with its covariances; and the covariances within a singular part."""
    least = floors.variance * np.broadcast_to(floors.raised, parameters.count)[free.own.start]
    zero = matrix.diagonal() < least
    sd = np.sqrt(np.where(zero, 1, matrix.diagonal()))
    correlations = np.where(zero | zero[:, None], np.eye(len(sd)), matrix / np.outer(sd, sd))
    values, vectors = np.linalg.eigh(correlations)
    singular = np.linalg.norm(vectors[:, values < floors.correlation / 10], axis=1) > 0.03
    covariance = parameters.covariances[free.number]
    if covariance.basis is not None:  # it mixes the coefficients
        singular |= singular.any() or zero.any()
        mixing = (covariance.basis * np.sqrt(covariance.typical))[np.ix_(free.used, free.used)]
        floor = least + floors.correlation * matrix.diagonal()
        zero = ((mixing @ matrix) * mixing).sum(axis=1) < mixing**2 @ floor
    marks = zero | zero[:, None] | (np.outer(singular, singular) & ~np.eye(len(sd), dtype=bool))
    if free.factors:  # no specific variance
        marks |= np.diag(root[:, free.factors :].diagonal() ** 2 < floors.correlation / 10 * sd**2)
    return np.asarray(marks)
