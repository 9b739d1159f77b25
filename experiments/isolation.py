"""Measuring in a process of its own, so that peak memory and a time limit mean something."""

import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil


def peak_memory() -> int:
    """The most bytes that this process has held. Linux's rusage would count its parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Stopwatch:
    """The time of each phase. The time limit runs from the first, so warming up is free."""

    def __init__(self, on_limit: Callable[[bool], None] = lambda applies: None) -> None:
        self.seconds: dict[str, float] = {}
        self.memory_before = 0
        self._on_limit = on_limit

    def stop_the_limit(self) -> None:
        """What follows may take as long as it needs."""
        self._on_limit(False)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        if not self.memory_before:
            self.memory_before = psutil.Process().memory_info().rss
            self._on_limit(True)
        began = time.perf_counter()
        yield
        self.seconds[phase] = time.perf_counter() - began


def isolated(
    task: Callable[..., dict[str, Any]],
    *arguments: Any,
    limit: float | None = None,
    environment: Mapping[str, str] | None = None,
    forked: bool = False,
) -> dict[str, Any]:
    """Run `task(stopwatch, *arguments)`. A row that has no result says why, under "failed".

    A `forked` process has the task's module loaded already, which saves seconds. Its memory and its
    environment are not its own.
    """
    context: Any = multiprocessing.get_context("spawn")
    if forked and sys.platform == "linux":
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([task.__module__])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run, args=(sender, task, arguments), daemon=True)
    saved = dict(os.environ)
    os.environ.update(environment or {})
    try:
        process.start()
    finally:
        os.environ.clear()
        os.environ.update(saved)
    sender.close()
    try:
        while isinstance(row := receiver.recv(), bool):  # whether the limit applies from now on
            if row and not receiver.poll(limit):
                return {"failed": f"over {limit:,.0f} s", "limit": limit}
        return row
    except EOFError:
        process.join()
        return {"failed": f"died with status {process.exitcode}"}
    finally:
        process.kill()
        process.join()


def compiling(warm_up: Callable[[], None]) -> dict[str, Any]:
    """The time of `warm_up` in a process that finds no compiled kernel."""
    with tempfile.TemporaryDirectory() as empty:
        return isolated(_compile, warm_up, environment={"NUMBA_CACHE_DIR": empty})


def _compile(watch: Stopwatch, warm_up: Callable[[], None]) -> dict[str, Any]:
    with watch("compiling"):
        warm_up()
    return {}


def _run(sender: Any, task: Callable[..., dict[str, Any]], arguments: tuple[Any, ...]) -> None:
    stopwatch = Stopwatch(on_limit=sender.send)
    try:
        row = task(stopwatch, *arguments)
    except Exception as error:  # a peer's failure is a result
        sender.send({"failed": f"{type(error).__name__}: {error}"[:80]})
        return
    memory = {"peak_memory": peak_memory(), "memory_before": stopwatch.memory_before}
    sender.send(
        {"seconds": stopwatch.seconds, "total": sum(stopwatch.seconds.values()), **memory, **row}
    )
