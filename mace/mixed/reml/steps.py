"""The step: the least of a quadratic model of the deviance, among the matrices that are allowed.

If Newton's step leaves them, the model is minimised over their roots, where every value is allowed.
It is then a polynomial of the fourth degree, so the best length of an inner step is known exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from factor.threads import threads_for_kernels
from mace.mixed.reml.method import Slope
from mace.mixed.reml.parameters import Floors, Parameters
from ordering.kernel import Array

_MOST_INNER_STEPS, _OTHER_VALLEYS = 300, 8
_NEGLIGIBLE, _SMALL_SHARE = 1e-13, 1e-4  # of the deviance; of what the inner steps have gained
_FLAT = 1e-10  # an eigenvalue, on a diagonal of 1


class Step(NamedTuple):
    roots: list[Array]
    change: Array  # in the parameters
    gain: float  # the fall in the deviance that the model promises


def best_step(
    parameters: Parameters, floors: Floors, roots: list[Array], slope: Slope, kept: float = 0
) -> Step:
    """The information must be positive definite.

    Each matrix keeps at least the share `kept` of its variance in every direction, unless it has
    factors: such a sum would have more of them.
    """
    stretch = 1 + floors.correlation * parameters.is_variance
    gradient, curvature = slope.gradient * stretch, slope.information * np.outer(stretch, stretch)
    shares = [0 if free.factors else kept for free in parameters.free]
    moving = [np.sqrt(1 - share) * root for share, root in zip(shares, roots, strict=True)]
    origin = parameters.entries(moving)
    entries = origin - linalg.cho_solve(linalg.cho_factor(curvature), gradient)
    matrices = [free.square(entries[free.own]) for free in parameters.free]
    if any(free.factors for free in parameters.free) or not all(map(_is_definite, matrices)):
        with threads_for_kernels():  # the matrices are too small to share
            moving = _OverRoots(parameters, moving, Slope(gradient, curvature)).minimum()
        entries = parameters.entries(moving)
    change = entries - origin
    whole = parameters.entries(roots) + change
    found = [
        root if free.factors else free.nearest_root(free.square(whole[free.own]))
        for free, root in zip(parameters.free, moving, strict=True)
    ]
    return Step(found, change * stretch, -change @ (gradient + curvature @ change / 2))


def step_from(
    parameters: Parameters, floors: Floors, start: list[Array], values: Array, slope: Slope
) -> Step:
    """The step from `values`, where the model has this slope, but sought from another start."""
    moved = parameters.lifted(parameters.entries(start), floors) - values
    there = Slope(slope.gradient + slope.information @ moved, slope.information)
    step = best_step(parameters, floors, start, there)
    gain = step.gain - moved @ (slope.gradient + there.gradient) / 2
    return Step(step.roots, moved + step.change, gain)


def step_to_other_valley(
    parameters: Parameters, floors: Floors, roots: list[Array], slope: Slope
) -> Step:
    """With factors the model may have several. Each try draws the weakest factor anew."""
    rng, steps = np.random.default_rng(0), []
    values = parameters.lifted(parameters.entries(roots), floors)
    for _ in range(_OTHER_VALLEYS):
        start = [root.copy() for root in roots]
        for free, root in zip(parameters.free, start, strict=True):
            if k := free.factors:
                size = np.linalg.norm(root, axis=1)
                root[:, :k] = root[:, :k] @ np.linalg.svd(root[:, :k])[2].T
                root[:, k - 1] = size * rng.standard_normal(len(root)) / 3
                root[:, k:] = np.diag(size / 3)
        steps.append(step_from(parameters, floors, start, values, slope))
    return max(steps, key=lambda step: step.gain)


def _is_definite(matrix: Array) -> bool:
    return bool(linalg.lapack.dpotrf(matrix, lower=True)[1] == 0)


class _OverRoots:
    """The unknowns are the entries of each T that may change (see `FreeMatrix.chart`)."""

    def __init__(self, parameters: Parameters, roots: list[Array], slope: Slope) -> None:
        self._parameters, self._slope, self._origin = parameters, slope, parameters.entries(roots)
        self._chart(roots)

    def _chart(self, roots: list[Array]) -> None:
        charts = [free.chart(r) for free, r in zip(self._parameters.free, roots, strict=True)]
        self._bases, self._masks = [c[0] for c in charts], [c[2] for c in charts]
        self._t = np.concatenate([triangle[mask] for _, triangle, mask in charts])
        ends = np.cumsum([mask.sum() for mask in self._masks])
        self._parts = [slice(end - m.sum(), end) for end, m in zip(ends, self._masks, strict=True)]

    def minimum(self) -> list[Array]:
        gained = 0.0
        for _ in range(_MOST_INNER_STEPS):
            gain = sum(self._move_along(direction) for direction in self._directions())
            self._chart(self._roots(self._t))
            gained += gain
            if gain < _NEGLIGIBLE + _SMALL_SHARE * gained:
                break
        return self._roots(self._t)

    def _roots(self, t: Array) -> list[Array]:
        roots = []
        for basis, mask, part in zip(self._bases, self._masks, self._parts, strict=True):
            triangle = np.zeros(mask.shape)
            triangle[mask] = t[part]
            roots.append(basis @ triangle)
        return roots

    def _gradient(self, roots: list[Array]) -> Array:
        """Of the model, by the entries of the matrices."""
        change = self._parameters.entries(roots) - self._origin
        return self._slope.gradient + self._slope.information @ change

    def _directions(self) -> list[Array]:
        """Newton's; and at a saddle, such as a column of 0 that should grow, the way off it."""
        roots, n = self._roots(self._t), len(self._t)
        gradient = self._gradient(roots)
        jacobian, bending = np.zeros((len(gradient), n)), np.zeros((n, n))
        for k, free in enumerate(self._parameters.free):
            (a, b), part, basis = np.nonzero(self._masks[k]), self._parts[k], self._bases[k]
            u, r = basis[:, a], roots[k][:, b]
            jacobian[free.own, part] = (
                u[free.rows] * r[free.columns] + r[free.rows] * u[free.columns]
            )
            twice = free.square(gradient[free.own] * (1 + (free.rows == free.columns)))
            bending[part, part] = (basis.T @ twice @ basis)[np.ix_(a, a)] * (b[:, None] == b)
        hessian = jacobian.T @ (self._slope.information @ jacobian)
        sizes = hessian.diagonal() + abs(bending.diagonal())
        scale = np.maximum(sizes, 1e-30 * sizes.max() + 1e-100) ** -0.5
        hessian, downhill = (
            (hessian + bending) * np.outer(scale, scale),
            -gradient @ jacobian * scale,
        )
        factor, failed = linalg.lapack.dpotrf(hessian + _FLAT * np.eye(n), lower=True)
        if not failed:
            return [scale * linalg.cho_solve((factor, True), downhill)]
        values, vectors = np.linalg.eigh(hessian)
        newton = vectors @ (downhill @ vectors / np.maximum(abs(values), _FLAT))
        return [scale * newton, scale * vectors[:, 0]]

    def _move_along(self, direction: Array) -> float:
        """To the least on the line, and return the gain. The entries change by ta + t^2 b."""
        if not direction.any():
            return 0.0
        roots, moves = self._roots(self._t), self._roots(direction / abs(direction).max())
        products = [root @ move.T for root, move in zip(roots, moves, strict=True)]
        pairs = zip(self._parameters.free, products, strict=True)
        a = np.concatenate([(p + p.T)[free.rows, free.columns] for free, p in pairs])
        b, gradient, h = self._parameters.entries(moves), self._gradient(roots), self._slope[1]
        quartic = np.array(
            [b @ h @ b / 2, a @ h @ b, a @ h @ a / 2 + gradient @ b, gradient @ a, 0]
        )
        lengths = np.append(np.roots(quartic[:-1] * [4, 3, 2, 1]).real, 0)
        changes = np.polyval(quartic, lengths)
        self._t = self._t + lengths[changes.argmin()] * direction / abs(direction).max()
        return float(-changes.min())
