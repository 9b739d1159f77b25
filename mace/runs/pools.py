"""Where jobs run. A pool takes as many calls at once as it has `slots`."""

import os
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol

import loky

from factor.memory import available_memory
from mace.errors import InputError

_IDLE_SECONDS = 30  # after which a process ends, also one whose batch was killed
_PATIENCE = 30  # seconds, for a scheduler and its first worker
_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")


class Pool(Protocol):
    memory: float  # bytes, for all jobs together
    largest: float  # and for one

    def slots(self) -> int: ...
    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]: ...
    def close(self) -> None: ...


class LocalPool:
    """Each process has an executor of its own, so that one that dies takes no other job along."""

    def __init__(self, workers: int) -> None:
        self.memory, self.largest = 0.9 * available_memory(), float("inf")
        threads = str(max(1, loky.cpu_count() // workers))  # threads that share a core crawl
        self._environment = {name: os.environ.get(name, threads) for name in _THREADS}
        self._workers, self._running = workers, dict[Any, Future[Any]]()

    def slots(self) -> int:
        return self._workers

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        executor = next((each for each, last in self._running.items() if last.done()), None)
        if executor is not None:
            try:
                self._running[executor] = executor.submit(function, *arguments)
                return self._running[executor]
            except loky.BrokenProcessPool:
                del self._running[executor]
        executor = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=self._environment)
        self._running[executor] = executor.submit(function, *arguments)
        return self._running[executor]

    def close(self) -> None:
        for executor, last in self._running.items():
            executor.shutdown(kill_workers=not last.done())


class DaskPool:
    """Dask runs the job of a worker that dies on another."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: install the extra cluster") from None
        try:
            self._client = Client(address, timeout=_PATIENCE, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {address} ({error}): check its address, such "
                "as tcp://127.0.0.1:8786"
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._await_worker()
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        # Dask pauses a worker at 80% of its limit, and may put a job on any of them.
        limits = [0.8 * (worker["memory_limit"] or 0) or float("inf") for worker in workers]
        self.memory, self.largest = sum(limits), min(limits)

    def slots(self) -> int:
        return len(self._client.nthreads()) or self._await_worker()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._executor.submit(function, *arguments)

    def close(self) -> None:
        self._client.close()

    def _await_worker(self) -> int:
        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            self.close()
            raise InputError(
                f"the Dask scheduler has had no worker for {_PATIENCE} s: start one, and call again"
            ) from None
        return 1
