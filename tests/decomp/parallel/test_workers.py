import os
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pytest

from decomp.parallel.processes import Processes
from decomp.parallel.workers import Threads, divide, worker_count
from tests.clusters import dask_workers, local_cluster


class Counter:
    def __init__(self, total):
        self.total, self.thread = total, threading.get_ident()

    def add(self, amount):
        assert threading.get_ident() == self.thread
        self.total += 6 // amount
        return self.total

    def scaled(self, vector, delay):
        time.sleep(delay)
        return self.total * vector


@pytest.fixture(params=[1, 2, 5, "dask", "processes"])
def workers(request):
    if request.param == "dask":
        with local_cluster(threads=2, direct=True) as client, dask_workers(client) as made:
            assert made.size == 4
            yield made
    elif request.param == "processes":
        with Processes(2) as made:
            yield made
    else:
        with Threads(request.param) as made:
            yield made


def test_the_workers_contract(workers):
    size = workers.size
    shards = workers.place(Counter, [(10 * k,) for k in range(size)])
    assert shards.run("add", 6) == [10 * k + 1 for k in range(size)]
    assert shards.run_each("add", [(3,)] * size) == [10 * k + 3 for k in range(size)]

    # Answers come in the order of the shards, also when the first is the slowest.
    answers = shards.run_each("scaled", [(np.arange(3.0), 0.05 * (k == 0)) for k in range(size)])
    assert np.array_equal(answers, np.outer(10 * np.arange(size) + 3, np.arange(3.0)))

    # Several sets of shards live side by side, and may leave workers idle.
    assert workers.place(Counter, [(100,)]).run("add", 1) == [106]
    assert workers.place(Counter, []).run("add", 1) == []
    with pytest.raises(ValueError, match="do not fit"):
        workers.place(Counter, [(0,)] * (size + 1))

    # An error reaches the caller as it is, after the others have finished the step.
    with pytest.raises(TypeError, match="total"):
        workers.place(Counter, [()] * size)
    with pytest.raises(ZeroDivisionError):
        shards.run_each("add", [(0,)] + [(6,)] * (size - 1))
    assert shards.run("add", 6) == [10 * k + 4 + (k > 0) for k in range(size)]


def test_an_error_reaches_the_caller_and_no_thread_stays():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), Threads(4) as workers:
        workers.place(Counter, [(0,)] * 4).run_each("add", [(1,), (1,), (0,), (1,)])
    assert set(threading.enumerate()) <= before  # one that an earlier test left may have ended meanwhile


def test_the_number_of_workers_follows_joblib():
    assert worker_count(None) == worker_count(-1) == joblib.cpu_count()
    for count in (1, 3):
        with joblib.parallel_config(n_jobs=count):
            assert worker_count(None) == count
    with pytest.raises(ValueError, match="n_jobs"):
        worker_count(0)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_a_solve_within_the_users_own_worker_takes_one_core_unless_told_otherwise(backend):
    counts = joblib.Parallel(2, backend)(joblib.delayed(worker_count)(n_jobs) for n_jobs in (None, 3))
    assert counts == [1, 3]
    assert joblib.Parallel(1, backend)([joblib.delayed(worker_count)(None)]) == [joblib.cpu_count()]


def test_joblibs_serial_mode_means_one_worker():
    with joblib.parallel_config("sequential"):
        assert worker_count(None) == 1
    code = "from decomp.parallel.workers import Threads\nwith Threads(3) as team: print(team.each(str))"
    serial = os.environ | {"JOBLIB_MULTIPROCESSING": "0"}
    assert subprocess.check_output([sys.executable, "-c", code], env=serial, text=True, timeout=120).strip() == "['0']"


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_workers_that_cannot_start_are_an_error_and_no_endless_wait(monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("joblib._parallel_backends.ThreadPool", refuse)
    with pytest.raises(OSError, match="smaller n_jobs"), Threads(3) as workers:
        workers.each(str)


def test_runs_are_even_and_cover_everything():
    assert divide([1] * 6, 2) == [range(3), range(3, 6)]
    assert divide([9, 1, 1, 1], 2) == [range(1), range(1, 4)]
    assert divide([1, 1], 5) == [range(1), range(1, 2)] and divide([], 2) == []
