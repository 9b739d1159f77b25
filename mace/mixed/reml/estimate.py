"""The result of REML, and the standard errors of anything that is computed from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mace.mixed.reml.parameters import Parameters
from ordering.kernel import Array

Round = dict[str, Any]
_STEP = 1e-30  # imaginary, so that nothing cancels
INVOLVED = 1e-3  # the share of a gradient's length that lies in some directions


class Journal(Protocol):
    """Where the rounds are kept, so that a run can resume. The key stands for all its input."""

    def earlier(self, key: str) -> list[Round]: ...

    def keep(self, key: str, rounds: list[Round]) -> None: ...


class Derived(NamedTuple):
    value: Array
    standard_error: Array  # with the noise of sampling; NaN where there is none
    sampling_share: Array  # of its square
    determined: Array  # whether the data can tell the value


class Errors(NamedTuple):
    """Each has a row a parameter."""

    statistical: Array  # a root of the estimates' covariance
    sampling: Array | None  # a root of what the noise adds
    unseen: Array  # orthonormal changes that the data cannot see
    unbounded: Array  # those and any others that have no average information


@dataclass(frozen=True)
class Estimate:
    """A mark is "", "boundary", "held", "uninformed", "confounded" or "absent".

    Each set in `confounded` lists entries as (matrix, row, column). If the search has not
    converged, the matrices are only a start.
    """

    matrices: list[Array]
    marks: list[Array]
    confounded: list[list[tuple[int, int, int]]]
    why: str  # it has not converged
    method: str
    samples: int
    rounds: list[Round]
    resumed_after: int
    log_likelihood: float | None
    n_parameters: int
    parameters: Parameters
    errors: Errors

    @property
    def converged(self) -> bool:
        return not self.why

    @property
    def aic(self) -> float | None:
        if self.log_likelihood is None:
            return None
        return 2 * (self.n_parameters - self.log_likelihood)

    def derived(self, function: Callable[[list[Array]], Array]) -> Derived:
        """By the delta method. The function must also take complex matrices."""
        errors = self.errors
        with np.errstate(all="ignore"):
            value = np.asarray(function(self.matrices)).real
            slopes = jacobian(self.parameters, self.matrices, function)
            length = np.linalg.norm(slopes, axis=-1)
            unseen, unbounded = (
                np.linalg.norm(slopes @ directions, axis=-1) > INVOLVED * length
                for directions in (errors.unseen, errors.unbounded)
            )
            statistical = np.square(slopes @ errors.statistical).sum(axis=-1)
            noise = 0 if errors.sampling is None else np.square(slopes @ errors.sampling).sum(-1)
            total = np.where(unbounded | (length == 0), np.nan, statistical + noise)
            share = noise / total if self.samples else np.full(value.shape, np.nan)
        return Derived(value, np.sqrt(total), share, ~unseen)

    def summary(self) -> dict[str, Any]:
        """For a run's record."""
        return {
            "method": self.method,
            "samples": self.samples,
            "converged": self.converged,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "parameters": self.n_parameters,
            "resumed_after": self.resumed_after,
            "rounds": [{k: v for k, v in each.items() if k != "roots"} for each in self.rounds],
        }


def jacobian(
    parameters: Parameters, matrices: list[Array], function: Callable[[list[Array]], Array]
) -> Array:
    """The function's derivatives, with the parameters along a last axis."""
    slopes = np.empty((*np.shape(function(matrices)), parameters.count))
    for i, unit in enumerate(np.eye(parameters.count)):
        moves = parameters.matrices(1j * _STEP * unit)
        moved = [matrix + 1j * move.imag for matrix, move in zip(matrices, moves, strict=True)]
        slopes[..., i] = np.imag(function(moved)) / _STEP
    return slopes
