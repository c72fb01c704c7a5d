import subprocess
import sys

import numpy as np
import pytest

import qp
from tests.support import highs


def instance(kind, n, rng):
    d, c, a = rng.uniform(0.5, 2, n), rng.normal(size=n), rng.normal(size=n)
    lower = rng.uniform(-1, 0, n)
    upper = lower + rng.uniform(0, 2, n)
    if kind == "ties":
        d, c, a = np.ones(n), rng.integers(-2, 3, n) * 1.0, rng.integers(-1, 2, n) * 1.0
        lower, upper = np.zeros(n), rng.integers(0, 2, n) * 1.0
    elif kind == "sorted":
        d, c, a = np.ones(n), np.linspace(-9, 9, n), np.ones(n)
    elif kind == "wide":
        d, a = 10 ** rng.uniform(-9, 3, n), a * 10 ** rng.uniform(-3, 3, n)
    elif kind == "outlier":  # misleads a sample
        a[n // 2 - 1] *= 1e7
    inside = rng.uniform(lower, upper)
    if kind == "infinite":
        lower[rng.random(n) < 0.4], upper[rng.random(n) < 0.4], a[rng.random(n) < 0.2] = -np.inf, np.inf, 0
    return d, c, a, a @ inside, lower, upper


def assert_solves(d, c, a, b, lower, upper):
    x, multiplier = qp.knapsack(d, c, a, b, lower, upper)
    assert ((lower <= x) & (x <= upper)).all()
    assert abs(np.sum(a * x) - b) <= 1e-11 * (1 + np.abs(a * x).sum())
    rounding = 1e-14 * (np.abs(multiplier * a) + np.abs(c) + 1) / d
    assert (np.abs(x - np.clip((multiplier * a - c) / d, lower, upper)) <= rounding).all()
    return x


@pytest.mark.parametrize("kind", ["plain", "ties", "sorted", "wide", "outlier", "infinite"])
@pytest.mark.parametrize("n", [1, 2, 7, 100, 5000, 40_000])
def test_optimality_conditions(kind, n):
    rng = np.random.default_rng(n)
    for _ in range(40 if n <= 100 else 4):
        assert_solves(*instance(kind, n, rng))


def test_against_highs():
    d, c, a, b, lower, upper = instance("infinite", 30, np.random.default_rng(0))
    problem = qp.Problem(c, a, b, b, lower, upper, Q=np.diag(d))
    assert problem.objective(assert_solves(d, c, a, b, lower, upper)) == pytest.approx(highs(problem)[1], rel=1e-6)


@pytest.mark.parametrize("n", [5, 9000])
@pytest.mark.parametrize("sign", [-1, 1])
def test_b_at_the_end_of_its_range(n, sign):
    d, c, a, _, lower, upper = instance("plain", n, np.random.default_rng(1))
    corner = np.where(sign * a > 0, upper, lower)
    assert assert_solves(d, c, a, a @ corner, lower, upper) == pytest.approx(corner, abs=1e-6)


def test_scalars_broadcast_and_project_on_the_simplex():
    x, multiplier = qp.knapsack(1, [-0.9, -0.5, 3], 1, 1, 0, np.inf)
    assert x == pytest.approx([0.7, 0.3, 0]) and multiplier == pytest.approx(-0.2)


def test_without_a_constraint_or_variables():
    assert qp.knapsack(2, [-2, 2], 0, 0)[0] == pytest.approx([1, 0])
    assert qp.knapsack([], [], [], 0)[0].size == 0


def test_a_nearly_linear_objective_still_meets_the_constraint():
    assert qp.knapsack(1e-20, [1, 2, 3], 1, 1.5, 0, 1)[0] == pytest.approx([1, 0.5, 0])


def test_the_callers_arrays_stay_as_they_were():
    data = instance("wide", 50, np.random.default_rng(2))
    copies = [np.copy(part) for part in data]
    qp.knapsack(*data)
    assert all(np.array_equal(part, copy) for part, copy in zip(data, copies, strict=True)) and data[0].flags.writeable


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": 3}, r"infeasible.*\[0.0, 2.0\]"),
        ({"a": 0}, "infeasible"),
        ({"b": np.nan}, "b is NaN"),
        ({"b": np.inf}, "b is infinite"),
        ({"d": [1, 0]}, "d must be positive.*entry 1"),
        ({"c": [np.nan, 0]}, "c is NaN at entry 0"),
        ({"a": [1, np.inf]}, "a is infinite at entry 1"),
        ({"lower": [0, 2]}, "entry 1 admits no value"),
        ({"upper": np.nan}, "upper is NaN"),
        ({"a": [1, 1, 1]}, "differ in length"),
        ({"d": np.eye(2)}, "d must be a vector"),
        ({"c": "ab"}, "c must hold real numbers"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        qp.knapsack(**{"d": [1, 1], "c": 0, "a": 1, "b": 1, "lower": 0, "upper": 1, **change})


def test_numba_is_not_imported_with_the_package():
    code = "import qp, sys; assert callable(qp.knapsack) and 'numba' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
