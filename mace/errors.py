"""How bad and doubtful input, and a failed solution, are reported."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message says where it is and how to mend it."""


class ConvergenceError(RuntimeError):
    """An iterative solver stopped short of its tolerance."""


class ClusterError(RuntimeError):
    """A Dask cluster can do no more work."""


class InputWarning(UserWarning):
    """Input that was used, but may not be what was meant."""


def warn(message: str) -> None:
    if (noted := _noted.get()) is not None:
        noted.append(message)
    warnings.warn(message, InputWarning, stacklevel=2)


@contextmanager
def noting_warnings(noted: list[str]) -> Iterator[None]:
    """Also add each message to this list, whatever the warning filters make of it."""
    token = _noted.set(noted)
    try:
        yield
    finally:
        _noted.reset(token)


@contextmanager
def or_else(remedy: str) -> Iterator[None]:
    """Add this to a solver's own advice, as only its caller knows what else could be used."""
    try:
        yield
    except ConvergenceError as error:
        if not remedy:
            raise
        raise type(error)(f"{error}, or {remedy}") from None


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def nearest(name: object, known: Iterable[str]) -> str:
    """A suggestion to append to a message, or nothing."""
    by_folded = {each.casefold(): each for each in known}
    close = get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" (did you mean '{by_folded[close[0]]}'?)" if close else ""


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(
            f"unknown {option} '{value}'{nearest(value, choices)}: choose from {', '.join(choices)}"
        )


def require_seed(seed: int) -> None:
    if not 0 <= seed < 2**31:
        raise InputError(f"the seed must be a whole number from 0 to {2**31 - 1}, not {seed}")


def require_stopping(tolerance: float, max_rounds: int) -> None:
    if not 0 < tolerance < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, not {tolerance}")
    if max_rounds < 1:
        raise InputError(f"the most rounds must be at least 1, not {max_rounds}")
