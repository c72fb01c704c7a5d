"""Limits and faults: memory, time, Ctrl-C, exceptions, threads, and a read-only install."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import decomp
import qp
from decomp.parallel.workers import Threads
from qp.run import Run
from qp.runtime.memory import TooLarge
from tests.hard_cases import ALL_METHODS, Draft, solve

ROOT = Path(qp.__file__).parent.parent
BLOCKS = Draft(0, 6, links=0).build()
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs the limits and signals of Linux")


@pytest.fixture(autouse=True)
def no_thread_stays():
    before = set(threading.enumerate())
    yield
    assert set(threading.enumerate()) <= before


def python(code, folder=ROOT, **environment):
    command = [sys.executable, "-c", code]
    ended = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def assert_is_a_point(result):
    assert np.isfinite(result.objective) and np.isfinite(result.x).all() and np.isfinite(result.y).all()
    assert result.objective == pytest.approx(BLOCKS.problem.objective(result.x))


@pytest.mark.parametrize("method", ALL_METHODS)
def test_the_time_limit_holds(method, monkeypatch):
    assert solve(BLOCKS, method, time_limit=0).status == "time_limit"
    monkeypatch.setattr(Run, "elapsed", property(lambda run: 60.0 * len(run.history)))  # a minute for each iteration
    result = solve(BLOCKS, method, time_limit=100, n_jobs=2)
    assert (result.status, result.iterations) == ("time_limit", 2)
    assert_is_a_point(result)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_ctrl_c_returns_the_best_point(method):
    def press(record):
        if record.iteration == 2:
            signal.raise_signal(signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    try:
        result = solve(BLOCKS, method, callback=press, n_jobs=2)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert (result.status, result.iterations) == ("interrupted", 2)
    assert np.array_equal(result.x, solve(BLOCKS, method, max_iter=2, n_jobs=2).x)


@linux_only
def test_ctrl_c_at_any_moment_of_a_parallel_solve():
    code = """
import os, signal, threading
import decomp
signal.signal(signal.SIGINT, signal.default_int_handler)
blocks = decomp.models.capacity_expansion(70, 3, 12)
for method in ("schur", "direct", "partial-inverse"):
    for delay in (0.0, 0.003, 0.01, 0.03):
        timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
        def start(record):
            if record.iteration == 1:
                timer.start()
            if record.iteration == 8:
                timer.join()
        result = decomp.solve(blocks, method, n_jobs=3, callback=start)
        timer.join()
        print(result.status, result.iterations <= 8, threading.active_count())
"""
    assert python(code).splitlines() == ["interrupted True 1"] * 12


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("error", [ZeroDivisionError(), ValueError("math domain error"), SystemExit(3)])
def test_an_error_in_the_callback_reaches_the_caller(method, error):
    def fail(record):
        if record.iteration == 2:
            raise error

    with pytest.raises(type(error)):
        solve(BLOCKS, method, callback=fail, n_jobs=3)


@pytest.mark.parametrize("method", ["schur", "direct", "partial-inverse", "dqa", "smoothed-penalty", "benders"])
@pytest.mark.parametrize("calls", [0, 4])
def test_an_error_on_a_worker_reaches_the_caller(method, calls, monkeypatch):
    blocks = decomp.models.capacity_expansion(70, 3, 12, emission_cap=None)
    each, left = Threads.each, [calls]

    def failing(threads, task, count=None):
        def work(rank):
            if rank == 1:
                left[0] -= 1
                if left[0] < 0:
                    raise OSError("a worker has failed")
            return task(rank)

        return each(threads, work, count)

    monkeypatch.setattr(Threads, "each", failing)
    with pytest.raises(OSError, match="a worker has failed"):
        decomp.solve(blocks, method, n_jobs=3)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_solves_from_several_threads_do_not_disturb_each_other(method):
    problems = [BLOCKS, Draft(1, 4, links=0).build(), BLOCKS]
    alone = [solve(blocks, method, max_iter=12, n_jobs=2) for blocks in problems]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda blocks: solve(blocks, method, max_iter=12, n_jobs=2), problems))
    assert all(np.array_equal(a.x, b.x) and a.status == b.status for a, b in zip(alone, together, strict=True))


@linux_only
def test_what_cannot_fit_under_a_cap_on_memory_is_refused_with_an_estimate():
    code = """
import resource
import numpy as np, psutil, scipy.sparse as sp
import decomp, qp
decomp.solve(decomp.models.capacity_expansion(12, 2, 6), "schur", n_jobs=1)
rng, count, width, links = np.random.default_rng(0), 2000, 30, 12_000
n = count * width
linking = sp.csr_array((rng.uniform(1, 2, 4 * n), (rng.integers(0, links, 4 * n), np.arange(4 * n) // 4)))
A = sp.vstack([sp.kron(sp.eye_array(count), np.ones((1, width))), linking])
problem = qp.Problem(rng.uniform(1, 2, n), A, A @ np.ones(n), A @ np.ones(n))
blocks = decomp.BlockProblem(problem, np.r_[1 : count + 1, [0] * linking.shape[0]], 1 + np.arange(n) // width)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 400_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (600, 600))
for method in ("schur", "direct"):
    try:
        decomp.solve(blocks, method, n_jobs=1)
    except ValueError as error:
        print(error)
"""
    complement, factor = python(code).splitlines()
    assert complement.startswith("the Schur complement of order") and factor.startswith("the factor")
    assert all("needs about" in message and "partial-inverse" in message for message in (complement, factor))


def test_memory_that_runs_out_unforeseen_is_reported_with_advice(monkeypatch):
    monkeypatch.setattr("qp.ipm.strategy.cold_start", lambda path: np.empty(2**58))
    with pytest.raises(TooLarge, match=r"ran out of memory.*smaller model"):
        qp.solve(BLOCKS.problem)


def test_an_install_without_a_writable_cache_runs(tmp_path):
    """Files stand where the cache folders would go, which stops even a user who may write anywhere."""
    for package in ("qp", "decomp"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in tmp_path.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    before = set(tmp_path.rglob("*"))
    code = """
import importlib, decomp.methods, qp.methods
for table in (qp.methods.METHODS, decomp.methods.METHODS):
    for method in table.values():
        importlib.import_module(method.module)
print(qp.__file__, *qp.knapsack([1, 1], [0, 0], [1, 1], 2)[0])
"""
    places = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": "", "PYTHONPATH": str(tmp_path)}
    assert python(code, tmp_path, **places).split() == [str(tmp_path / "qp" / "__init__.py"), "1.0", "1.0"]
    assert set(tmp_path.rglob("*")) == before
