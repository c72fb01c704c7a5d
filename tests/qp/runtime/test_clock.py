import subprocess
import sys
import time

import pytest

import qp
from qp.runtime import clock
from qp.runtime.jit import kernel

SLOW_IMPORTS = """
import sys, time, decomp
problem, solve = decomp.models.multicommodity_flow(commodities={}).problem, decomp.solve
assert "numba" not in sys.modules
real, loaded = time.perf_counter, []
slow = "numba", "joblib", "scipy.linalg", "cvxopt", "pymetis", "qp.check.kernels", "qp.polish"
sys.addaudithook(lambda event, details: event == "import" and details[0] in slow and loaded.append(details[0]))
time.perf_counter = lambda: real() + 1e6 * len(loaded)
result = solve(problem, {!r}, time_limit=1e5)
assert loaded and result.status == "optimal" and result.timings["total"] < 1e5
"""


@pytest.fixture
def wait(monkeypatch):
    """Lets some seconds seem to pass."""
    real, skipped = time.perf_counter, [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: real() + sum(skipped))
    monkeypatch.setattr(clock, "_state", clock._state)
    return skipped.append


def test_compiling_counts_in_neither_the_limit_nor_the_history(wait, monkeypatch):
    slow = kernel(lambda: 1)
    monkeypatch.setattr(slow._cache, "load_overload", lambda *_: wait(1e6))
    result = qp.solve(qp.Problem([1, 2], [[1, 1]], 1), time_limit=1e5, presolve=False, callback=lambda _: slow())
    assert result.status == "optimal" and result.iterations > 1
    assert result.history[-1].time <= result.timings["total"] < 1e5 and result.timings["compile"] >= 1e6


@pytest.mark.parametrize(("size", "method"), [(3, "direct"), (3, "highs"), (300, "auto")])
def test_the_imports_of_a_first_solve_do_not_count(size, method):
    subprocess.run([sys.executable, "-c", SLOW_IMPORTS.format(size, method)], check=True)


def test_other_time_counts(wait):
    result = qp.solve(qp.Problem([1, 2], [[1, 1]], 1), time_limit=1e5, presolve=False, callback=lambda _: wait(1e6))
    assert (result.status, result.iterations) == ("time_limit", 1)


def test_overlapping_pauses_count_once(wait):
    first, second, began = clock.paused(), clock.paused(), clock.now()
    for step in (first.__enter__, second.__enter__, lambda: first.__exit__(None, None, None)):
        step()
        wait(1e6)
    second.__exit__(None, None, None)
    assert 0 <= clock.now() - began < 1e5
