"""The shared check and the bookkeeping, seen from a method that only offers what the test tells it to."""

import pickle

import numpy as np
import pytest

import qp
from qp.run import Run, Stop
from qp.settings import Settings

INF = np.inf
PLAIN = qp.Problem([1, 2], [[1, 1]], 1, INF)  # x = (1, 0), y = 1


def status_after(problem, offer):
    """The status that an offer earns as it is. The stop keeps polishing from mending it."""

    def method():
        offer(run)
        raise Stop(qp.Status.INTERRUPTED)

    run = Run(problem, "test", Settings(1e-8, 10))
    return run.execute(method).status


def point(x, y, z=None):
    return lambda run: run.offer(np.array(x, float), np.array(y, float), z and np.array(z, float))


@pytest.mark.parametrize(
    ("x", "y", "z", "optimal"),
    [
        ([1, 0], [1], None, True),
        ([1, 0], [1], [0, 1], True),
        ([1, 0], [1], [0, 0], False),
        ([0, 1], [1], None, False),
        ([1 - 1e-6, 0], [1], None, False),
        ([1, 0], [1 + 1e-6], None, False),
        ([np.nan, 0], [1], None, False),
        ([1, 0], [np.nan], None, False),
        ([INF, 0], [1], None, False),
    ],
)
def test_only_a_solution_is_optimal(x, y, z, optimal):
    assert (status_after(PLAIN, point(x, y, z)) == "optimal") == optimal


@pytest.mark.parametrize(
    ("problem", "x", "y"),
    [
        (qp.Problem([1e-9, 2e-9], [[1, 1]], 1, INF), [0, 1], [0]),  # a tiny objective
        (qp.Problem([1, 2], [[1e-9, 1e-9]], 1e-9, INF), [0, 0], [0]),  # a tiny row
        (qp.Problem([1, 0], np.eye(2), [1e-3, -INF], [INF, 1e9]), [0, 0], [0, 0]),  # a big-M elsewhere
        (qp.Problem([0, 0], [[1, -1], [1, -1]], [1e-3, -INF], [INF, 0]), [1e8, 1e8], [0, 0]),  # a diverged point
        (qp.Problem([1, 2], [[1, 1], [1, 1]], 1, 1), [0, 1], [1e25, -1e25]),  # diverged multipliers
        (qp.Problem([0, 0], [[1e4, 1e4]], -INF, 1), [1e-4 + 5e-9, 0], [0]),  # large entries, and a small bound
        (qp.Problem([1, 2], [[1, 1]], 1, INF, offset=1e12), [0, 1], [1]),  # a huge constant
    ],
)
def test_units_cannot_hide_an_error(problem, x, y):
    assert status_after(problem, point(x, y)) != "optimal"


def test_rays_are_verified():
    rows = [[1, 1], [1, 1]]
    impossible, possible = (qp.Problem([0, 0], rows, [2, -INF], [INF, top]) for top in (1.999, 2))
    assert status_after(impossible, lambda run: run.offer_infeasible(np.array([1.0, -1.0]))) == "infeasible"
    inexact, run = np.array([1.0, -0.9999]), Run(impossible, "test", Settings(1e-8, 10))
    assert run.execute(lambda: run.offer_infeasible(inexact)).ray.tolist() == [1, -1]  # it counts only once mended
    assert status_after(possible, lambda run: run.offer_infeasible(inexact)) != "infeasible"
    assert status_after(possible, lambda run: run.offer_infeasible(np.array([1.0, -1.0]))) != "infeasible"
    open_ended = qp.Problem([-1, 0], [[1, -1]], 1, 1)
    for ray, x, proved in (([1, 1], [1, 0], True), ([1, 0.999], [1, 0], False), ([1, 1], [0, 0], False)):
        run = Run(open_ended, "test", Settings(1e-8, 10))
        run.offer_descent(np.array(ray, float))
        run.offer(np.array(x, float), np.zeros(1))
        assert run.solved == proved


def test_a_result_answers_by_name_and_pickles():
    p = qp.Problem([3, 2], [[1, 1]], -INF, 4, upper=[1, INF], maximize=True, row_names=["cap"], col_names=["u", "v"])
    r = pickle.loads(pickle.dumps(qp.solve(p)))
    assert (r.objective, r.value("v"), r.dual("cap"), r.reduced_cost("u")) == pytest.approx((9, 3, 2, 1))
    with pytest.raises(KeyError, match="no column is called 'w'"):
        r.value("w")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "simplex"}, "must be one of predictor-corrector"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"time_limit": -1}, "time_limit"),
        ({"colour": "red"}, "no option 'colour'"),
        ({"correctors": "many"}, "correctors must be one of"),
        ({"warm_start": [1, 0]}, "earlier Result"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        qp.solve(PLAIN, **arguments)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_bound_is_in_the_users_sense(sense):
    problem = qp.Problem([sense, 2 * sense], [[1, 1]], row_lower=3, offset=sense, maximize=sense < 0)
    solved = qp.solve(problem)
    assert solved.bound == pytest.approx(4 * sense) and sense * solved.bound <= sense * solved.objective
    assert qp.solve(problem, max_iter=0).bound == -sense * np.inf
    assert qp.solve(qp.Problem([1], [[1]], row_upper=-1, maximize=sense < 0)).bound == sense * np.inf
