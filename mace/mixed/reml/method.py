"""What the search asks of the exact and the sampled method."""

from typing import NamedTuple, Protocol

from mace.mixed.reml.parameters import Floors
from ordering.kernel import Array


class UnsolvedError(ArithmeticError):
    """The equations cannot be solved at these values, which a shorter step may mend."""


class Slope(NamedTuple):
    gradient: Array
    information: Array


class Method(Protocol):
    """`slope` and `precision` are those of the values last visited."""

    name: str
    floors: Floors
    samples: int

    def visit(self, values: Array, gain: float = 0) -> float | None:
        """Solve the equations, and return the deviance if it is known.

        After a step that promised a large `gain`, the solutions may be rough.
        """

    def slope(self) -> Slope: ...

    def precision(self) -> tuple[Array, Array | None]:
        """The average information; and N, where NN' is the covariance of the gradient's noise."""

    def expected_information(self, values: Array) -> Array:
        """From draws, and so accurately that it shows its rank. It ends the last visit."""
