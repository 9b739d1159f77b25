"""Restarted GMRES, whose residual can never rise. It solves a vector, or each column of a batch.

It lowers the norm of D M^-1 (b - Ax), for some scales D. The cycles may use a rough product and
single precision, as they only find corrections. x itself and the verdict rest on the true residual.
Where the cycles cease to help, they are made longer and more precise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from factor.iterative.arnoldi import Arnoldi
from factor.iterative.batches import Apply, rows_like
from factor.iterative.monitor import Solution
from factor.memory import has_room
from ordering.kernel import Array

_BASIS_BYTES = {1: 2**30, 2: 2**31}  # for a vector, and for a batch
_SHORTEST, _USUAL, _LONGEST = 8, 80, 640  # cycles
_REACH = {4: 3e-3, 8: 1e-6}  # how far a residual may fall unchecked, by the bytes of a number
_HELPS = 0.7  # a cycle must leave at most this share of the residual
AIM = 0.9  # of the goal, so that the true residual is likely to meet it too
_FALSE_STARTS = 3

Watcher = Callable[[Callable[[], Array], float], object]  # it is given a way to x, and the norm


@dataclass(frozen=True)
class Restarted:
    multiply: Apply
    rough: Apply
    precondition: Apply
    scales: Array

    def norms(self, residual: Array) -> Array:
        self._scaled(residual, scaled := rows_like(residual))
        return np.atleast_1d(np.linalg.norm(scaled, axis=0))

    @np.errstate(all="ignore")  # an overflow shows in the residual
    def solve(
        self, b: Array, x: Array, goal: float, max_rounds: int, watch: Watcher | None = None
    ) -> Solution:
        """x is the start, and is improved in place. Each figure is that of the worst column."""
        dtype: Any = np.float32 if b.ndim > 1 else np.float64
        fitting = _BASIS_BYTES[b.ndim] // (b.size * np.dtype(dtype).itemsize)
        arnoldi = Arnoldi(b.shape, min(max(fitting, _SHORTEST), _USUAL, len(b)), dtype)
        history: list[float] = []
        before, false_starts = np.inf, 0
        while True:
            relative = self._true_residual(b, x, arnoldi.vector(0))
            norms = arnoldi.begin()
            if (norms <= goal).all() or len(history) >= max_rounds or not np.isfinite(norms).all():
                break
            if not norms.max() < _HELPS * before:
                length, dtype = min(2 * arnoldi.length, _LONGEST, len(b)), np.float64
                is_better = length > arnoldi.length or arnoldi.dtype != dtype
                if is_better and has_room(8 * (length + 4) * b.size):
                    arnoldi, before = Arnoldi(b.shape, length, dtype), np.inf
                    continue
                if (false_starts := false_starts + 1) > _FALSE_STARTS:
                    break
            before = norms.max()
            aim = np.maximum(AIM * goal, _REACH[arnoldi.dtype.itemsize] * norms)
            self._cycles(arnoldi, x, norms, aim, history, max_rounds, watch)
        status = "stagnated" if len(history) < max_rounds else "out of rounds"
        status = status if np.isfinite(norms).all() else "breakdown"
        return Solution(
            x, "converged" if (norms <= goal).all() else status, relative, np.array(history)
        )

    def _cycles(
        self,
        arnoldi: Arnoldi,
        x: Array,
        norms: Array,
        aim: Array,
        history: list[float],
        max_rounds: int,
        watch: Watcher | None,
    ) -> None:
        """Until they meet their aim, or cease to help."""

        def so_far() -> Array:
            return np.asarray(x + self._unscaled(arnoldi.correction()))

        while True:
            before = norms.max()
            while (
                arnoldi.steps < arnoldi.length and len(history) < max_rounds and (norms > aim).any()
            ):
                norms = arnoldi.step(self._step)
                history.append(float(norms.max()))
                if watch:
                    watch(so_far, history[-1])
            np.add(x, self._unscaled(arnoldi.correction()), out=x)
            if not (
                (norms > aim).any() and norms.max() < _HELPS * before and len(history) < max_rounds
            ):
                return
            arnoldi.keep_residual()
            norms = arnoldi.begin()

    def _true_residual(self, b: Array, x: Array, into: Array) -> float:
        """Preconditioned and scaled. It returns the plain one's norm, relative to that of b."""
        residual = rows_like(x)
        if x.any():
            self.multiply(x, residual)
        np.subtract(b, residual, out=residual)
        squares = [np.einsum("i...,i...->...", each, each) for each in (residual, b)]
        residual = residual.astype(into.dtype, copy=False)
        self._scaled(residual, into)
        return float(np.sqrt(np.max(squares[0] / np.where(squares[1] > 0, squares[1], 1))))

    def _step(self, scaled: Array, into: Array) -> None:
        into[:] = scaled
        self.rough(self._unscaled(into), product := rows_like(into))
        self._scaled(product, into)

    def _scaled(self, residual: Array, into: Array) -> None:
        self.precondition(residual, into)
        np.multiply(into.T, self.scales.astype(into.dtype, copy=False), out=into.T)

    def _unscaled(self, scaled: Array) -> Array:
        """In place."""
        np.divide(scaled.T, self.scales.astype(scaled.dtype, copy=False), out=scaled.T)
        return scaled
