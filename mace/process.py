"""How the process stops, and whether it has the room to start.

Compiled code looks for no signal, so a command lets Ctrl-C end it on the spot, as SIGTERM does.
Only while there is something to clear away are the two turned into an exception.
"""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

# Bytes of address space, measured on Linux and rounded up.
_LIBRARIES, _A_THREAD = 1_000_000_000, 100_000_000
_DATA_OF_LIBRARIES = 250_000_000
_M_ARENA_MAX = -8  # of glibc's mallopt


@contextmanager
def stopping_at_once() -> Iterator[None]:
    with _replacing(signal.SIGINT, signal.default_int_handler, signal.SIG_DFL):
        yield


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Ctrl-C and SIGTERM unwind the stack, so that `finally` clauses run."""

    def leave(number: int, frame: Any) -> None:
        raise SystemExit(128 + number)

    with (
        _replacing(signal.SIGINT, signal.SIG_DFL, leave),
        _replacing(signal.SIGTERM, signal.SIG_DFL, leave),
    ):
        yield


@contextmanager
def _replacing(number: int, usual: Any, handler: Any) -> Iterator[None]:
    """A handler that the caller has set stays."""
    ours = (
        threading.current_thread() is threading.main_thread() and signal.getsignal(number) == usual
    )
    if ours:
        signal.signal(number, handler)
    try:
        yield
    finally:
        if ours:
            signal.signal(number, usual)


@cache
def require_address_space() -> None:
    """Call it before the libraries load: short of address space, they hang or abort."""
    if sys.platform != "linux":
        return
    import resource

    threads, cores = os.environ.get("OPENBLAS_NUM_THREADS", ""), len(os.sched_getaffinity(0))
    for_threads = _A_THREAD * (min(int(threads), cores) if threads.isdecimal() else cores)
    for kind, flag, needed in (
        (resource.RLIMIT_AS, "-v", _LIBRARIES + for_threads),
        (resource.RLIMIT_DATA, "-d", _DATA_OF_LIBRARIES + for_threads),
    ):
        if (limit := resource.getrlimit(kind)[0]) == resource.RLIM_INFINITY:
            continue
        if limit < needed:
            raise MemoryError(
                f"`ulimit {flag}` allows {limit / 1e9:.2f} GB of memory, and the libraries alone "
                f"need {needed / 1e9:.2f} GB: raise the limit, or lower OPENBLAS_NUM_THREADS"
            )
        with suppress(AttributeError):  # else glibc reserves 64 MB for each thread
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
