"""Running kernels on as many threads as BLAS is allowed."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_lent: ContextVar[int] = ContextVar("lent", default=0)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    counts = (each.num_threads for each in _blas().lib_controllers)
    return _lent.get() or min(counts, default=0) or _threads_of_unseen_blas()


def _threads_of_unseen_blas() -> int:
    """threadpoolctl does not see Apple's Accelerate, which takes every core unless told not to."""
    asked = (os.environ.get(name, "") for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"))
    return next((int(n) for n in asked if n.isdecimal() and int(n)), os.cpu_count() or 1)


class _SingleBlas:
    """The limit is the whole process's: the first to come sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._counts = threading.Lock(), 0, list[int]()

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._counts = [each.num_threads for each in _blas().lib_controllers]
                self._set([1] * len(self._counts))
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._set(self._counts)

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(_blas().lib_controllers, counts, strict=True):
            library.set_num_threads(count)


_single_blas = _SingleBlas()


@contextmanager
def threads_for_kernels() -> Iterator[None]:
    """Take BLAS's threads for `in_threads`. Between short calls they would spin on its cores."""
    token = _lent.set(thread_count())
    try:
        with _single_blas:
            yield
    finally:
        _lent.reset(token)


def in_team(work: Callable[[bool], None], count: int, give_up: Callable[[], object]) -> None:
    """Run work whose threads wait for one another. The caller's own thread is told that it is.

    If one of them meets an error or Ctrl-C, `give_up` must make the others return.
    """

    def guarded(is_caller: bool) -> None:
        try:
            work(is_caller)
        except BaseException:
            give_up()
            raise

    with _single_blas, ThreadPoolExecutor(count) as pool:
        helpers = [pool.submit(guarded, False) for _ in range(count - 1)]
        guarded(True)
    for helper in helpers:
        helper.result()


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    items = list(items)
    if len(items) <= 1 or thread_count() == 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(thread_count())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the rest


def in_parts(work: Callable[[slice], object], length: int, least: float) -> None:
    """Share a range among the threads, so that each has at least so much of it."""
    count = 1 if length < 2 * least else min(thread_count(), int(length / least))
    in_threads(work, (slice(length * k // count, length * (k + 1) // count) for k in range(count)))
