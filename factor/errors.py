"""What can go wrong with a matrix."""

from numpy.linalg import LinAlgError


class NotPositiveDefiniteError(LinAlgError):
    """The matrix is indefinite. `equation` is the row where that showed, counted from 0."""

    def __init__(self, equation: int) -> None:
        super().__init__(equation)
        self.equation = int(equation)

    def __str__(self) -> str:
        return (
            f"the matrix is indefinite at equation {self.equation} (counted from 0): check that "
            "its weights are positive and its covariance matrices positive definite"
        )


class TooLargeError(MemoryError):
    """The result would not fit: it takes `needed` bytes, and `available` are free."""

    def __init__(self, message: str, needed: int, available: int) -> None:
        super().__init__(message, needed, available)
        self.needed, self.available = needed, available

    def __str__(self) -> str:
        return str(self.args[0])


class InconsistentWarning(UserWarning):
    """A system is singular, or nearly so, and the result does not solve all its equations."""
