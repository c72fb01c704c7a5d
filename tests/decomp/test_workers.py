import threading

import joblib
import pytest

from decomp.workers import Threads, divide, worker_count


class Counter:
    def __init__(self, total):
        self.total, self.thread = total, threading.get_ident()

    def add(self, amount):
        assert threading.get_ident() == self.thread
        self.total += 6 // amount
        return self.total


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_share_stays_on_its_worker(size):
    with Threads(size) as workers:
        shares = workers.place(Counter, [(10 * k,) for k in range(size)])
        assert shares.run("add", 6) == [10 * k + 1 for k in range(size)]
        assert shares.run_each("add", [(3,)] * size) == [10 * k + 3 for k in range(size)]


def test_an_error_reaches_the_caller_and_no_thread_stays():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), Threads(4) as workers:
        workers.place(Counter, [(0,)] * 4).run_each("add", [(1,), (1,), (0,), (1,)])
    assert set(threading.enumerate()) == before


def test_the_number_of_workers_follows_joblib():
    assert worker_count(None) == worker_count(-1) == joblib.cpu_count()
    for count in (1, 3):
        with joblib.parallel_config(n_jobs=count):
            assert worker_count(None) == count
    with pytest.raises(ValueError, match="n_jobs"):
        worker_count(0)


def test_runs_are_even_and_cover_everything():
    assert divide([1] * 6, 2) == [range(3), range(3, 6)]
    assert divide([9, 1, 1, 1], 2) == [range(1), range(1, 4)]
    assert divide([1, 1], 5) == [range(1), range(1, 2)] and divide([], 2) == []
