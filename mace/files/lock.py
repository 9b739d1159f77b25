"""Letting one run at a time write a folder.

The system releases the lock of a run that is killed. Unlike those of the usual libraries, this
lock's file is removed afterwards, as it lies among the user's own.
"""

import errno
import hashlib
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mace.errors import warn

_BUSY = (errno.EAGAIN, errno.EACCES)
_PAUSE = 0.05  # seconds


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for the folder. Its lock lies beside it where possible, as it may itself be swapped."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    place = folder.parent if os.access(folder.parent, os.W_OK) else folder
    path = place / _name(folder)
    if (handle := _take(path)) is None:
        warn(f"another run is writing {folder}: this one waits, and then writes over its results")
    while handle is None:
        time.sleep(_PAUSE)
        handle = _take(path)
    try:
        yield
    finally:
        _release(path, handle)


def remove_abandoned_lock(folder: Path) -> None:
    if (path := folder.parent / _name(folder)).exists() and (handle := _take(path)) is not None:
        _release(path, handle)


def _name(folder: Path) -> str:
    """Short whatever the folder's is, and the same where case does not count."""
    return f".lock-{hashlib.sha256(os.fsencode(folder.name.casefold())).hexdigest()[:16]}"


def _take(path: Path) -> int | None:
    """None if another run has the lock, or has just removed this file of it."""
    handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    with suppress(FileNotFoundError):
        if _try_lock(handle) and os.path.samestat(os.fstat(handle), path.stat()):
            return handle
    os.close(handle)
    return None


def _try_lock(handle: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _BUSY  # a file system without locks must still be usable
    return True


def _release(path: Path, handle: int) -> None:
    """Windows removes no file that is open. Elsewhere it must go while it is still held."""
    if sys.platform == "win32":
        os.close(handle)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(handle)
