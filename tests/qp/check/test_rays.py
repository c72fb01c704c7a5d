"""Noise is no certificate."""

import numpy as np
import pytest

import decomp
import qp
from qp.check.certificates import farkas_vector, improving_ray
from qp.check.residuals import Verifier
from tests.energy_cases import solar_house
from tests.hard_cases import INF, LINEAR, solve
from tests.support import assert_optimal, assert_unbounded, cases, highs, needs_data

WITH_FREE_RAYS = [
    (qp.Problem([0, -2, 0, 0], [[4, 4, 2, -2], [-4, -3, -2, 2]], [8, -5], [8, -5]), -6),
    (qp.Problem([-7, 0, 0, 0], [[4, 0, -8, 8], [0, 0, -8, 8], [1, 0, -4, 4]], [16, 16, 8], [16, 16, 8]), 0),
]


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize(("problem", "optimum"), WITH_FREE_RAYS)
def test_a_ray_that_costs_nothing_leaves_the_problem_bounded(method, problem, optimum):
    assert_optimal(problem, solve(decomp.BlockProblem(problem, 1, [0, 1, 0, 1]), method, n_jobs=1), optimum, 1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_noise_on_such_a_ray_is_refused_in_any_units(seed):
    p, units = WITH_FREE_RAYS[0][0], 10 ** np.random.default_rng(seed).uniform(-6, 6, 4)
    ray = np.array([0.25, 3e-13, 0.5, 1]) / units
    bounded, unbounded = (
        qp.Problem(c * units, p.A * units, p.row_lower, p.row_upper) for c in (p.c, p.c - [0, 0, 1, 0])
    )
    assert improving_ray(Verifier(bounded), ray) is None
    assert improving_ray(Verifier(unbounded), ray) is not None


@pytest.mark.parametrize(("demand", "proved"), [(1e-17, False), (1e-8, True)])
def test_a_bound_that_may_be_a_rounded_zero_proves_nothing(demand, proved):
    in_a_row = qp.Problem([0, 0], [[1, 0], [0, 1]], [demand, 1], INF, upper=[0, INF])
    in_a_column = qp.Problem([0, 0], [[-1, 0], [0, 1]], [0, 1], INF, lower=[demand, 0])
    for problem in (in_a_row, in_a_column):
        assert (farkas_vector(Verifier(problem), np.array([1.0, 0.0]), np.zeros(2)) is not None) == proved


@needs_data
@pytest.mark.parametrize("method", ["andersen", "goldfarb-liu"])
def test_a_newton_method_that_converges_pays_for_no_projection(method, monkeypatch):
    monkeypatch.delattr("qp.check.rays._projections")
    assert qp.solve(decomp.read(cases("netlib")["brandy"]["paths"][0]).problem, method).status == "optimal"


def test_a_far_origin_does_not_turn_the_errors_of_a_ray_into_a_proof():
    rows = np.array([[1, 1], [1, 1 + 1e-10]])
    totals = rows @ [1e9, 1e9]
    verifier = Verifier(qp.Problem([0, 0], rows, totals, totals, -INF))
    assert farkas_vector(verifier, np.array([-1.0, 1.0]), np.zeros(2)) is None


@pytest.mark.parametrize("method", LINEAR)
def test_sunshine_that_is_a_rounded_zero_hides_neither_an_optimum_nor_a_ray(method):
    house, without_limit = solar_house(), solar_house(feed_in=0.3, most=INF)
    assert_optimal(house.problem, solve(house, method, n_jobs=1), highs(house.problem)[1], 1e-5)
    assert_unbounded(without_limit.problem, solve(without_limit, method, n_jobs=1))


@pytest.mark.parametrize("method", ["highs", "benders", "dantzig-wolfe"])
def test_nor_does_it_hide_an_integer_point(method):
    house = solar_house()
    p, whole = house.problem, np.arange(house.problem.shape[1]) == 0
    fixed = (p.replace(lower=k * whole, upper=np.where(whole, k, INF)) for k in range(16))
    result = decomp.solve(house.replace(integer=whole), method, n_jobs=1)
    assert result.status == "optimal" and result.objective == pytest.approx(min(highs(each)[1] for each in fixed))


@pytest.mark.parametrize("dusk", [1e-16, 1e-11, 1e-8])
def test_a_tiny_entry_still_stops_a_ray_and_counts_in_a_miss(dusk):
    """The output at dusk has nowhere to go, which limits the capacity."""
    p = qp.Problem([0, -1, 0], [[1, -dusk, 0], [0, -1, 1]], 0, 0, upper=[1, INF, INF])
    assert improving_ray(Verifier(p), np.array([0.0, 1, 1])) is None
    assert qp.check(p, [0, 1 / dusk, 1 / dusk], [0, 0]).primal_residual > 1e-3


@pytest.mark.parametrize(("capacity", "proved"), [(4.0, True), (5.0, False)])
def test_a_bound_that_is_a_row_takes_the_noise_off_a_free_column(capacity, proved):
    """Two plants and a small third one, whose bounds are rows as in PyPSA, are to meet a demand of 10."""
    A = np.vstack([np.ones(3), np.eye(3)])
    p = qp.Problem(np.zeros(3), A, [10, 0, 0, 0], [10, capacity, capacity, 1], lower=-INF)
    ray = farkas_vector(Verifier(p), np.array([1, -1 + 1e-6, -1 - 1e-7, -0.999]))
    assert (ray is not None) == proved and (ray is None or np.abs(ray @ A).max() < 1e-12)
