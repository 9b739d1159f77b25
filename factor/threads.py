"""Running kernels on as many threads as BLAS is allowed."""

import os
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


@contextmanager
def threads_for_kernels() -> Iterator[None]:
    """Take BLAS's threads for `in_threads`. Between short calls they would spin on its cores."""
    token = _lent.set(thread_count())
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _lent.reset(token)


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    items = list(items)
    if len(items) <= 1 or thread_count() == 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(thread_count())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the rest
