"""The limit on BLAS's threads is lifted again, and leaves the caller's own limits working."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import factor
from ordering import threads


class Library:
    """Like MKL, whose limit is the process's or the thread's, by the version of threadpoolctl."""

    internal_api = "mkl"

    def __init__(self, state):
        self._state = state

    @property
    def num_threads(self):
        return getattr(self._state, "count", 3)

    def set_num_threads(self, count):
        self._state.count = count


def counts():
    return {each.num_threads for each in threads._blas().lib_controllers}


@pytest.fixture(params=["installed", "per process", "per thread"])
def three_threads(request, monkeypatch):
    if request.param != "installed":
        state = threading.local() if request.param == "per thread" else SimpleNamespace()
        blas = SimpleNamespace(lib_controllers=[Library(state)])
        monkeypatch.setattr(threads, "_blas", lambda: blas)
    with threadpool_limits(3, "blas"):
        if counts() != {3}:
            pytest.skip("threadpoolctl cannot set the threads of this BLAS")
        yield


def test_the_first_to_limit_may_be_the_first_to_leave(three_threads):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        pools = first, second
        before = [pool.submit(counts).result() for pool in pools]
        limits = [threads.threads_for_kernels() for _ in pools]
        for pool, limit in zip(pools, limits, strict=True):
            pool.submit(limit.__enter__).result()
        first.submit(limits[0].__exit__, None, None, None).result()
        during = second.submit(counts).result()
        second.submit(limits[1].__exit__, None, None, None).result()
        assert during == {1}
        assert [pool.submit(counts).result() for pool in pools] == before


def test_helpers_have_one_thread_of_blas(three_threads):
    seen, all_there = [], threading.Barrier(3, timeout=60)
    threads.in_team(lambda _: (all_there.wait(), seen.append(counts())), 3, give_up=seen.clear)
    with threads.threads_for_kernels():
        seen += threads.in_threads(lambda _: counts(), range(3))
    assert seen == [{1}] * 6 and counts() == {3}


def test_another_thread_can_set_a_limit_after_a_factor():
    def limited(count):
        with threadpool_limits(count, "blas"):
            return [each["num_threads"] for each in threadpool_info()]

    with ThreadPoolExecutor(1) as other:
        before = list(other.map(limited, (1, 3)))
        factor.cholesky(np.eye(40) + 1)
        assert list(other.map(limited, (1, 3))) == before


def test_a_helpers_error_reaches_the_caller():
    all_there, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def work():
        all_there.wait()
        if threading.current_thread() is not caller:
            raise ArithmeticError("in a helper")

    with pytest.raises(ArithmeticError, match="in a helper"):
        threads.together(work, 2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_gets_helpers_of_its_own():
    def meet():
        threads.together(threading.Barrier(2, timeout=20).wait, 2)

    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join()
    assert child.exitcode == 0
