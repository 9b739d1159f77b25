"""Refusing an allocation that would not fit, before the operating system kills the process."""

import math
import re
from contextlib import suppress
from pathlib import Path

import psutil

from factor.errors import TooLargeError

FACTOR_ADVICE = "try the ordering 'minfill' or 'metis', or a machine with more memory"

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# In versions 2 and 1: the files of the limit and the use, and what begins a line of statistics.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_HELD_BACK = 2**27
_NEGLIGIBLE = 2**22  # not worth a look at the system


def available_memory() -> int:
    """Bytes that this process can still take, within the limits of its container or batch job."""
    own = psutil.Process().memory_info().rss
    room = [psutil.virtual_memory().available, address_space_left()]
    room += [limit - max(own, used) for limit, used in _cgroups()]
    return max(0, int(min(room)))


def address_space_left() -> float:
    """Under `ulimit -v` and `ulimit -d`. Some is held back for libraries, which cannot go short."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    usage, room = process.memory_info(), math.inf
    for kind, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            room = min(room, limit - used - _HELD_BACK)
    return room


def _cgroups() -> list[tuple[int, int]]:
    """The limit and the use of this process's control group and those above it."""
    found = []
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in _CGROUP_FILES:
                group = Path(path.lstrip("/"))
                for up in (group, *group.parents):
                    found += _limit_and_use(_CGROUP / controllers / up, *_CGROUP_FILES[controllers])
    return found


def _limit_and_use(group: Path, limit: str, usage: str, prefix: str) -> list[tuple[int, int]]:
    """The use is that of all the group's processes, less the cached files that can be dropped."""

    def read(name: str) -> str:
        return (group / name).read_text().strip() if (group / name).exists() else ""

    if not (most := read(limit)).isdigit():
        return []
    cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", read("memory.stat"), re.MULTILINE)
    return [(int(most), int(read(usage) or 0) - sum(map(int, cached)))]


def has_room(needed: float) -> bool:
    return needed <= _NEGLIGIBLE or needed <= available_memory()


def require_memory(needed: int, purpose: str, advice: str) -> None:
    """Raise `TooLargeError` unless `needed` bytes are free."""
    if needed > _NEGLIGIBLE and needed > (available := available_memory()):
        raise TooLargeError(
            f"{purpose} needs {needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB "
            f"are free: {advice}",
            needed,
            available,
        )
