"""Telling a listener how far a long computation has come.

Such a computation returns from its kernels now and then, which also lets Ctrl-C through.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[float], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def advance(share: float) -> None:
    """The end goes untold, so that work of one step says nothing."""
    if share < 1 and (listener := _listener.get()):
        listener(share)
