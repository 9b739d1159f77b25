"""The stopping rules, and the verdict on a run."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, Protocol, TypeVar, get_args

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from factor.iterative.batches import KernelOperator
from factor.iterative.batches import product as sparse_product
from factor.iterative.sharing import parts_for
from ordering.graph import Matrix
from ordering.kernel import Array
from ordering.threads import threads_for_kernels

Rule = Literal[
    "relative-residual",  # |b - Ax| / |b|
    "squared-residual",  # its square, as in BLUPF90
    "preconditioned-residual",  # |M^-1 (b - Ax)| / |M^-1 b|
    "relative-change",  # |x - the x before| / |x|
    "largest-change",  # in any one unknown
]
RULES: tuple[Rule, ...] = get_args(Rule)
RULE: Rule = "relative-residual"
TOLERANCE, MAX_ROUNDS = 1e-10, 10_000
Operator = Matrix | LinearOperator
Product = Callable[[Array], Array]
Callback = Callable[[Array, float], object]
_Solver = TypeVar("_Solver", bound=Callable[..., Any])

_STOPPING = f"""start : array_like, optional
    The starting values of x. The default is zero.
rule : str, default "{RULE}"
    The measure that decides when to stop: one of `RULES`.
tolerance : float, default {TOLERANCE:g}
    The value of that measure at which to stop.
max_rounds : int, default {MAX_ROUNDS}
    The largest number of iterations.
callback : callable, optional
    It is called as `callback(x, value)` after each iteration, with the measure's value.

Returns
-------
Solution
    The last x, and whether it converged.

Raises
------
ValueError
    If the shapes disagree, b is not finite, or an option is out of range.

Warns
-----
ConvergenceWarning
    If the solver stopped short of the tolerance."""

_DIVERGED = 1e8  # times the size of the first step
_FALSE_ALARMS = 4


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance. The `status` of its `Solution` says why."""


@dataclass(frozen=True)
class Solution:
    """The outcome of an iterative solver.

    Attributes
    ----------
    x : numpy.ndarray
        The solution, or the last values if the solver did not converge.
    status : str
        Why the solver stopped: "converged"; "out of rounds", at `max_rounds`; "stagnated", when the
        true residual no longer fell; "diverged", when the steps grew without bound; or "breakdown",
        when the method could take no further step. All but the first give a `ConvergenceWarning`.
    residual : float
        The relative residual norm(b - Ax) / norm(b), computed afresh from x.
    history : numpy.ndarray
        The stopping rule's value after each iteration.
    estimated_error : float
        An estimate of sqrt(e'Ae), where e is the difference between x and the exact solution.
        `pcg` gives it under every rule, and from the other solvers it is NaN.
    """

    x: Array = field(repr=False)
    status: str
    residual: float
    history: Array = field(repr=False)
    estimated_error: float = np.nan

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    @property
    def rounds(self) -> int:
        """The number of iterations that were made."""
        return len(self.history)


def warned_of(solution: Solution, stacklevel: int) -> Solution:
    if not solution.converged:
        warnings.warn(
            f"no convergence ({solution.status}) after {solution.rounds:,} rounds: the relative "
            f"residual is {solution.residual:.1e}",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
    return solution


def solver(function: _Solver) -> _Solver:
    """Put what all solvers share in the place of the docstring's line `{stopping}`."""
    function.__doc__ = (inspect.getdoc(function) or "").replace("{stopping}", _STOPPING)
    return function


class _Multiply(Protocol):
    def __call__(self, x: Array, room: Array | None = None, /) -> Array:
        """The product, which may be in the `room` that it is given, and is never in x."""


def threads_for(*operators: Any) -> AbstractContextManager[None]:
    """Our own kernels take BLAS's threads, unless some operator may have a use for them."""
    ours = (
        each is None or sparse.issparse(each) or isinstance(each, KernelOperator)
        for each in operators
    )
    return threads_for_kernels() if all(ours) else nullcontext()


def as_product(matrix: Any, n: int, name: str) -> _Multiply:
    if matrix is None:
        return lambda x, room=None: x.copy()
    operator = aslinearoperator(matrix if hasattr(matrix, "shape") else np.asarray(matrix))
    if operator.shape != (n, n):
        raise ValueError(f"the {name} has the shape {operator.shape}, and b has {n} rows")
    apply = matrix.apply if isinstance(matrix, KernelOperator) else None
    if sparse.issparse(matrix) and matrix.format == "csr" and matrix.dtype == float:
        apply = partial(sparse_product, matrix) if parts_for(matrix.nnz) > 1 else None

    def multiply(x: Array, room: Array | None = None) -> Array:
        if apply:
            apply(
                np.ascontiguousarray(x, dtype=float), room := np.empty(n) if room is None else room
            )
            return room
        product = np.asarray(operator.matvec(x), dtype=float)
        return product.copy() if np.may_share_memory(product, x) else product

    return multiply


def _vector(given: ArrayLike, name: str) -> Array:
    vector = np.array(given)
    if vector.ndim != 1 or vector.dtype.kind not in "fiub" or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a vector of finite real numbers")
    return vector.astype(float, copy=False)


class Monitor:
    """One run: its system, its current `x`, and whether to go on."""

    rules: tuple[str, ...] = RULES

    def __init__(
        self,
        matrix: Any,
        b: ArrayLike,
        preconditioner: Any = None,
        start: ArrayLike | None = None,
        rule: str = RULE,
        tolerance: float = TOLERANCE,
        max_rounds: int = MAX_ROUNDS,
        callback: Callback | None = None,
    ) -> None:
        if rule not in self.rules:
            raise ValueError(f"unknown rule '{rule}': choose from {', '.join(self.rules)}")
        if not (tolerance >= 0 and max_rounds >= 1):
            raise ValueError("the tolerance cannot be negative, nor max_rounds under 1")
        self.b = _vector(b, "b")
        self.multiply = as_product(matrix, len(self.b), "matrix")
        self.precondition = as_product(preconditioner, len(self.b), "preconditioner")
        self.x = np.zeros(len(self.b)) if start is None else _vector(start, "start")
        if self.x.shape != self.b.shape:
            raise ValueError(f"start has {len(self.x)} rows, and b has {len(self.b)}")
        self.rule, self._tolerance, self._max_rounds = rule, tolerance, max_rounds
        self._callback = callback
        self._size = float(norm(self.b))
        self._preconditioned_size = 0.0
        self._history: list[float] = []
        self._first_step = 0.0
        self._alarms: list[float] = []
        self.status = ""
        self.must_restart = False  # the solver's own residual has drifted from the true one
        if self._size == 0:
            self.x[:], self.status = 0, "converged"
        elif start is not None and self._truly_met():
            self.status = "converged"

    def residual(self) -> Array:
        return self.b - self.multiply(self.x) if self.x.any() else self.b.copy()

    def record(
        self,
        direction: Array,
        length: float = 1.0,
        residual: Array | None = None,
        preconditioned: Array | None = None,
    ) -> None:
        """End a round that moved x by `length` x `direction`, and set `status` if it is the last.

        The residual, plain and preconditioned, is computed here if needed and not given.
        """
        step = abs(length) * float(norm(direction))
        if self.rule == "relative-change":
            value = step / (float(norm(self.x)) or 1)
        elif self.rule == "largest-change":
            value = abs(length) * float(abs(direction).max())
        else:
            residual = self.residual() if residual is None else residual
            value = self._of_round(residual, preconditioned)
        self._history.append(value)
        self._first_step = self._first_step or max(step, 1e-8 * float(norm(self.x)))
        self.must_restart = False
        if self._callback:
            self._callback(self.x, value)

        if not (np.isfinite(value) and step <= _DIVERGED * self._first_step):
            self.status = "diverged"
        elif value <= self._tolerance:
            if self._truly_met(by_change=True):
                self.status = "converged"
            elif self._is_stuck():
                self.status = "stagnated"
            self.must_restart = True
        if not self.status and len(self._history) >= self._max_rounds:
            self.status = "out of rounds"

    def break_down(self) -> None:
        """The method cannot take another step, which is fine if none is needed."""
        self.status = "converged" if self._truly_met() else "breakdown"

    def solution(self, estimated_error: float = np.nan) -> Solution:
        return warned_of(self.outcome(estimated_error), stacklevel=4)

    def outcome(self, estimated_error: float) -> Solution:
        with np.errstate(all="ignore"):
            residual = float(norm(self.residual())) / (self._size or 1)
        return Solution(self.x, self.status, residual, np.array(self._history), estimated_error)

    def _of_round(self, residual: Array, preconditioned: Array | None) -> float:
        return self._of_residual(residual, preconditioned)

    def _of_residual(self, residual: Array, preconditioned: Array | None) -> float:
        if self.rule != "preconditioned-residual":
            return float(norm(residual) / self._size) ** (
                2 if self.rule == "squared-residual" else 1
            )
        if not self._preconditioned_size:
            self._preconditioned_size = float(norm(self.precondition(self.b))) or 1
        if preconditioned is None:
            preconditioned = self.precondition(residual)
        return float(norm(preconditioned)) / self._preconditioned_size

    def _truly_met(self, *, by_change: bool = False) -> bool:
        """A small change counts only with a true residual under the tolerance's square root."""
        residual = self.residual()
        self._alarms.append(self._of_residual(residual, None))
        if self.rule.endswith("change"):
            return self._alarms[-1] <= (np.sqrt(self._tolerance) if by_change else 1e-14)
        # A preconditioner of low rank could hide any residual.
        hidden = norm(residual) > np.sqrt(self._tolerance) * self._size
        return self._alarms[-1] <= self._tolerance and not hidden

    def _is_stuck(self) -> bool:
        recent, earlier = self._alarms[-_FALSE_ALARMS:], self._alarms[:-_FALSE_ALARMS]
        return bool(earlier) and min(recent) >= min(earlier)
