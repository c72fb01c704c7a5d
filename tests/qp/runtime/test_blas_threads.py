import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

import qp
from decomp.parallel.workers import Threads
from qp.runtime import blas_threads
from qp.runtime.blas_threads import serial_blas


def limit():
    return max(library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas")


def limit_in_a_solve():
    seen = []
    qp.solve(qp.Problem([1, 2], [[1, 1]], 1), callback=lambda _: seen.append(limit()))
    return max(seen)


@pytest.fixture
def free():
    """The limit outside a solve."""
    with threadpoolctl.threadpool_limits(2):
        if limit() == 1:
            pytest.skip("BLAS has only one thread here")
        yield limit()


def test_the_limit_holds_on_one_thread_after_another(free):
    with ThreadPoolExecutor(1) as other:
        assert [limit_in_a_solve(), other.submit(limit_in_a_solve).result(), limit_in_a_solve()] == [1, 1, 1]
        assert limit() == other.submit(limit).result() == free
        with threadpoolctl.threadpool_limits(1):  # the user's own limit still works
            assert limit() == 1
        with threadpoolctl.threadpool_limits(free):  # and does not keep ours from working
            assert other.submit(limit_in_a_solve).result() == 1


def test_the_last_of_overlapping_solves_lifts_the_limit(free):
    first, second = serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        a.submit(first.__enter__).result()
        b.submit(second.__enter__).result()
        a.submit(first.__exit__, None, None, None).result()
        assert b.submit(limit).result() == 1
        b.submit(second.__exit__, None, None, None).result()
        assert a.submit(limit).result() == b.submit(limit).result() == limit() == free


def test_a_limit_that_belongs_to_each_thread_is_set_on_every_worker(monkeypatch):
    class Library(threading.local):
        num_threads = 8

        def set_num_threads(self, count):
            self.num_threads = count

    library = Library()
    monkeypatch.setattr(blas_threads, "_libraries", lambda per_thread: [library] * per_thread)
    with serial_blas(), Threads(3) as team:
        assert team.each(lambda _: library.num_threads) == [1, 1, 1]
    assert library.num_threads == 8
