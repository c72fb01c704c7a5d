"""A unique solution comes back accurate in x."""

import numpy as np
import pytest

import qp
from tests.hard_cases import INF, LINEAR, Draft


@pytest.mark.parametrize("method", [method for method in qp.methods.METHODS if method not in LINEAR])
def test_a_small_value_beside_a_large_one(method):
    result = qp.solve(qp.Problem([-1e4, -1], [[1, 1]], -INF, 1e5, [0, 1], Q=np.eye(2)), method)
    assert result.status == "optimal" and result.x == pytest.approx([1e4, 1], abs=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_bounds_that_are_active_without_a_multiplier(seed):
    """x is the least point of the objective alone, and lies on a third of the bounds and rows."""
    rng = np.random.default_rng(seed)
    x, A, root = rng.normal(size=12), rng.normal(size=(6, 12)), rng.normal(size=(20, 12))
    rows, columns = A @ x - np.arange(6) % 3, x - np.arange(12) % 3
    result = qp.solve(qp.Problem(-root.T @ root @ x, A, rows, INF, columns, Q=root.T @ root))
    assert result.status == "optimal" and result.info["polished"] == 1
    assert result.x == pytest.approx(x, abs=1e-9)


def test_a_solve_that_was_stopped_is_left_alone():
    result = qp.solve(Draft(0, quadratic=True).build().problem, max_iter=5)
    assert result.status == "iteration_limit" and "polished" not in result.info
