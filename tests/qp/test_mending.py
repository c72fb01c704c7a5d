"""Last errors are moved to where the check has room for them."""

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from qp.mending import at_least_cost, offer_mended
from qp.run import Run
from qp.settings import Settings
from tests.energy_cases import expansion
from tests.qp.presolve.test_presolve import planted
from tests.support import assert_optimal, highs

INF = np.inf


def offered(p, x, y, rescale=False):
    """The error of a point as it is, and the result of a run that may mend it."""
    run = Run(p, "", Settings(1e-8, 1))
    run.reframe(rescale)
    point = (np.array(x, float), np.array(y, float))
    point = point if run._frame is None else run._frame.enter(*point, p.c)[:2]
    before = run.measure(*point).error
    offer_mended(run, *point)
    return before, run._result(None)


def as_pypsa_writes(p):
    """Free columns, with their lower bounds as rows."""
    j = np.flatnonzero(np.isfinite(p.lower))
    A = sp.vstack([p.A, sp.eye_array(p.shape[1], format="csr")[j]])
    return p.replace(
        A=A, row_lower=np.append(p.row_lower, p.lower[j]), row_upper=np.append(p.row_upper, p.upper[j]), lower=-INF
    )


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_the_noise_of_an_unused_chain_goes_to_the_balance(unit):
    """A supply meets a demand, and could also fill a chain of five stores."""
    A = np.vstack([np.r_[1, -1, np.zeros(4)], np.c_[np.zeros(4), -np.diff(np.eye(5), axis=0)]])
    demand = unit * np.r_[100, np.zeros(4)]
    p = qp.Problem(np.r_[1, np.zeros(5)], A, demand, demand)
    before, result = offered(p, unit * np.r_[100, 0, 0, 0, 0, 5e-8], np.r_[1, np.zeros(4)], rescale=True)
    assert before > 1e-7
    assert_optimal(p, result, 100 * unit)


def test_a_bound_that_is_a_row_takes_the_noise_of_its_column():
    p = as_pypsa_writes(qp.Problem([1, 0, 0], [[1, 0, 0], [0, 1, -1]], [100, 0], [100, 0], upper=[INF, INF, 2]))
    before, result = offered(p, [100, 1, 1], [1, -1e-9, 0, 0, 0])
    assert before > 1e-7
    assert_optimal(p, result, 100)


@pytest.mark.parametrize("quadratic", [False, True])
def test_a_mended_point_is_optimal_only_if_the_check_says_so(quadratic):
    mended = 0
    for seed in range(200):
        p, (x, y, _) = planted(seed, quadratic)
        rng = np.random.default_rng(seed)
        noise = 10.0 ** rng.integers(-11, -5)
        before, result = offered(p, x + noise * rng.normal(size=x.size), y + noise * rng.normal(size=y.size))
        if result.status == "optimal":
            assert qp.check(p, result.x, result.y, result.z).error <= 1e-8, seed
            assert result.objective == pytest.approx(p.objective(x), abs=1e-6), seed
            mended += before > 1e-8
    assert mended > 20


def test_plants_that_are_not_built_and_prices_of_0_cost_no_further_iterations():
    iterations = 0
    for seed in range(4):
        p = expansion(48, 3, seed=seed)[0]
        c = np.where(p.c == 75, 1e5, p.c * (p.c != 0.015))  # free wind, and a penalty in place of gas
        c[:15] *= np.repeat([200, 200, 0, 200, 200], 3)
        p = as_pypsa_writes(p.replace(c=c))
        assert_optimal(p, result := decomp.solve(p, "direct"), highs(p)[1])
        iterations += result.iterations
    assert iterations < 70


def adequacy(seed, unit=1.0):
    """Gas stands for unserved demand, and nothing else has a cost."""
    p = expansion(24, 3, seed=seed)[0]
    demand = np.where((p.row_lower > 0) & (np.arange(p.shape[0]) % 5 == 0), unit, 1)
    return p.replace(c=np.where(p.c == 75, 1e4, 0), row_lower=demand * p.row_lower, row_upper=demand * p.row_upper)


@pytest.mark.parametrize("write", [as_pypsa_writes, lambda p: p])
@pytest.mark.parametrize("unit", [1, 1e-7])
@pytest.mark.parametrize("seed", range(2))
def test_no_demand_need_go_unserved(seed, unit, write):
    p = write(adequacy(seed, unit))
    assert_optimal(p, result := decomp.solve(p, "direct"), 0.0)
    assert result.objective == 0 and result.iterations < 20


@pytest.mark.parametrize("short", [1e-4, 5e-6, 1e-6])
def test_a_tiny_shortage_is_still_paid_for(short):
    """Two plants share a demand in each of 30 hours, and fall short in the first."""
    A = sp.hstack([sp.eye_array(30)] * 3)
    demand = np.r_[1000 + short, np.linspace(300, 900, 29)]
    p = qp.Problem(np.repeat([0, 0, 1e4], 30), A, demand, demand, upper=np.repeat([400, 600, INF], 30))
    result = decomp.solve(p, "direct", presolve=False)
    assert result.objective == pytest.approx(1e4 * short, rel=1e-3)
    assert at_least_cost(p, result.x, result.y, 1e-8) is None


def test_only_the_tightest_bound_bears_the_cost():
    p = qp.Problem([3, -1], [[1, 0], [-2, 0], [-2, 0], [0, 1]], [1, -INF, -INF, -INF], [9, -4, -4, 7], -INF, [INF, 5])
    x, y = at_least_cost(p, np.array([2 + 1e-9, 5 - 1e-9]), np.ones(4), 1e-8)
    assert (x.tolist(), y.tolist()) == ([2, 5], [0, -1.5, 0, 0]) and qp.check(p, x, y).error == 0
    assert at_least_cost(p, np.array([2.1, 5]), y, 1e-8) is None
    assert at_least_cost(p.replace(row_upper=INF, upper=INF), x, y, 1e-8) is None
