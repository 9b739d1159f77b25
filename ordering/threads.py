"""Running kernels on as many threads as BLAS is allowed."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Counts = list[tuple[Any, int]]  # libraries, with their numbers of threads
_MOST_HELPERS = 1024  # each is started only when all others are busy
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


def _set_threads(library: Any, count: int) -> None:
    """From version 3.8, threadpoolctl lets only the first thread that limits OpenBLAS change it.

    By its public method we would shut out the caller's own limits, and one of our threads could not
    lift another's. So we take the step beneath that method, where there is one.
    """
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@cache
def _is_per_thread(library: Any) -> bool:
    """Whether a limit holds only for the thread that sets it.

    For MKL and OpenMP, that depends on the system and on threadpoolctl's version. So we try it.
    """
    if library.internal_api != "mkl" and getattr(library, "threading_layer", "") != "openmp":
        return False
    own = library.num_threads
    with ThreadPoolExecutor(1) as other:
        other.submit(_set_threads, library, 1 if own > 1 else 2).result()
    unchanged = bool(library.num_threads == own)
    _set_threads(library, own)
    return unchanged


def _limit(*, per_thread: bool) -> _Counts:
    """Set the libraries of one kind to one thread, and return what they had."""
    libraries = [each for each in _blas().lib_controllers if _is_per_thread(each) == per_thread]
    counts = [(each, each.num_threads) for each in libraries]
    for each in libraries:
        _set_threads(each, 1)
    return counts


class _SingleBlas:
    """A limit of the whole process is set by the first to come, and lifted by the last."""

    def __init__(self) -> None:
        self._lock, self._holders, self._shared = threading.Lock(), 0, _Counts()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._shared = _limit(per_thread=False)
            own = _limit(per_thread=True)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                for library, count in own if self._holders else own + self._shared:
                    _set_threads(library, count)


single_blas = _SingleBlas().held


def _single_pool(count: int) -> ThreadPoolExecutor:
    """For use while the limit is held. New threads do not inherit one that is per thread."""
    return ThreadPoolExecutor(count, initializer=partial(_limit, per_thread=True))


@contextmanager
def threads_for_kernels() -> Iterator[None]:
    """Take BLAS's threads for `in_threads`. Between short calls they would spin on its cores."""
    token = _lent.set(thread_count())
    try:
        with single_blas():
            yield
    finally:
        _lent.reset(token)


@cache
def _helpers() -> ThreadPoolExecutor:
    """They sleep between calls, as starting a thread takes longer than a small solve."""
    return ThreadPoolExecutor(_MOST_HELPERS, thread_name_prefix="sparse-mace")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def together(
    work: Callable[[], object], count: int, own: Callable[[], object] | None = None
) -> None:
    """Run work that calls no BLAS in so many threads, of which the caller's may have its `own`.

    Each must take tasks until none is left, so that a helper who comes late is not waited for.
    """
    helpers = [_helpers().submit(work) for _ in range(count - 1)]
    try:
        (own or work)()
    finally:
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in filter(None, errors):
        raise error


def in_team(work: Callable[[bool], None], count: int, give_up: Callable[[], object]) -> None:
    """Like `together`, for long work with a BLAS of one thread. The caller is told that it is.

    If one of them meets an error or Ctrl-C, `give_up` must make the others return.
    """

    def guarded(is_caller: bool) -> None:
        try:
            if not is_caller:
                _limit(per_thread=True)
            work(is_caller)
        except BaseException:
            give_up()
            raise

    with single_blas():
        together(partial(guarded, False), count, own=partial(guarded, True))


def side_by_side(*steps: Callable[[], _Result]) -> list[_Result]:
    """The results of a few steps that call no BLAS, and do not depend on one another."""
    results: list[Any] = [None] * len(steps)
    waiting = enumerate(steps)

    def work() -> None:
        try:
            for k, step in waiting:
                results[k] = step()
        finally:  # after an error or Ctrl-C, no further step begins
            deque(waiting, maxlen=0)

    together(work, min(thread_count(), len(steps)) if len(steps) > 1 else 1)
    return results


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    items = list(items)
    if len(items) <= 1 or thread_count() == 1:
        return [work(item) for item in items]
    pool = (_single_pool if _lent.get() else ThreadPoolExecutor)(thread_count())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the rest


def in_parts(work: Callable[[slice], _Result], length: int, least: float) -> list[_Result]:
    """Share a range among the threads, so that each has at least so much of it. No BLAS either."""
    if length < 2 * least:
        return [work(slice(0, length))]
    count = min(thread_count(), int(length / least))
    parts = (slice(length * k // count, length * (k + 1) // count) for k in range(count))
    return side_by_side(*(partial(work, part) for part in parts))
