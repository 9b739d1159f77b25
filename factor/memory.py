"""Refusing an allocation that would not fit, before the operating system kills the process."""

from pathlib import Path

import psutil

from factor.errors import TooLargeError

FACTOR_ADVICE = "try the ordering 'minfill' or 'metis', or a machine with more memory"

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_NEGLIGIBLE = 2**20  # not worth a look at the system


def available_memory() -> int:
    """Bytes that this process can still take, within the limits of its container or batch job."""
    process = psutil.Process()
    usage = process.memory_info()
    room = [psutil.virtual_memory().available]
    room += [limit - usage.rss for limit in _cgroup_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            room.append(address_space - usage.vms)
    return max(0, int(min(room)))


def _cgroup_limits() -> list[int]:
    """The limits of this process's control group and those above it, in versions 1 and 2."""
    try:
        files = []
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                group = Path(path.lstrip("/"))
                files += [_CGROUP / controllers / up / name for up in (group, *group.parents)]
        limits = [file.read_text().strip() for file in files if file.exists()]
    except OSError:
        return []
    return [int(limit) for limit in limits if limit.isdigit()]


def require_memory(needed: int, purpose: str, advice: str) -> None:
    """Raise `TooLargeError` unless `needed` bytes are free."""
    if needed > _NEGLIGIBLE and needed > (available := available_memory()):
        raise TooLargeError(
            f"{purpose} needs {needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB "
            f"are free: {advice}",
            needed,
            available,
        )
