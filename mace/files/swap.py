"""Putting a finished set of results in the place of an earlier one."""

import ctypes
import os
import shutil
import socket
import sys
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from mace.files.sources import status_of

_HIDDEN = ".partial-"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def hidden_name() -> str:
    """For a folder that `remove_abandoned` will find if this process is killed."""
    return f"{_HIDDEN}{uuid.uuid4().hex[:8]}-{os.getpid()}-{socket.gethostname()}"


def new_staging(folder: Path, results: Sequence[str]) -> Path:
    """A hidden folder to write in: beside `folder` if that holds only `results`, or else in it."""
    for place in (folder, folder.parent):
        remove_abandoned(place)
    folder.parent.mkdir(parents=True, exist_ok=True)
    whole = not status_of(folder) or (
        {p.name for p in folder.iterdir()} <= set(results) and not os.path.ismount(folder)
    )
    beside = whole and os.access(folder.parent, os.W_OK)
    (staging := (folder.parent if beside else folder) / hidden_name()).mkdir()
    return staging


def move_into_place(
    staging: Path, folder: Path, new: Sequence[str], earlier: Sequence[str]
) -> None:
    """In one step where the system allows. Each list ends with its run's record."""
    for name in new:
        with (staging / name).open("rb+") as file:  # a full disk may show only now
            os.fsync(file.fileno())
    if staging.parent != folder:
        if not status_of(folder):
            staging.rename(folder)
            return
        if {path.name for path in folder.iterdir()} <= set(earlier) and _exchange(staging, folder):
            _restore_identity(staging, folder, new)
            return
    # One by one, the earlier record first and the new one last; and back again on an error.
    (aside := staging / "earlier").mkdir()
    present = [name for name in dict.fromkeys([*earlier[::-1], *new]) if status_of(folder / name)]
    moves = [(folder / name, aside / name) for name in present]
    moves += [(staging / name, folder / name) for name in new]
    done = 0
    try:
        for source, target in moves:
            source.replace(target)
            done += 1
    except BaseException:
        for source, target in moves[:done][::-1]:
            target.replace(source)
        raise


def _restore_identity(original: Path, folder: Path, names: Sequence[str]) -> None:
    """Give the results their first folder back, with its permissions and any shell in it."""
    with suppress(OSError):
        for path in original.iterdir():
            path.unlink()
        for name in names:
            (original / name).hardlink_to(folder / name)
        _exchange(original, folder)


def _exchange(one: Path, other: Path) -> bool:
    """Linux can swap two names at once, on most file systems."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return swap is not None and not swap(
        _AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE
    )


def remove_abandoned(place: Path) -> None:
    """What killed runs on this machine left, unless earlier results were set aside there."""
    for path in place.glob(f"{_HIDDEN}{'?' * 8}-*-{socket.gethostname()}"):
        process = path.name.split("-")[2]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            with suppress(OSError):  # it may be another user's
                if not status_of(path / "earlier"):
                    shutil.rmtree(path, ignore_errors=True)
