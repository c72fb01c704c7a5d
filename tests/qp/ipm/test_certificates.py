from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.models import capacity_expansion
from qp.ipm import strategy
from tests.block_cases import random_blocks
from tests.energy_cases import expansion
from tests.support import assert_infeasible, assert_optimal, assert_unbounded, cases, highs, needs_data


def rebuilt(p, **changes):
    names = ("c", "A", "row_lower", "row_upper", "lower", "upper", "Q")
    return qp.Problem(**{name: getattr(p, name) for name in names} | changes)


def contradicted(p, rng, margin):
    """One more row, which asks `margin` more of a combination of rows than their upper bounds allow."""
    weights = rng.random(p.shape[0]) * np.isfinite(p.row_upper)
    most = weights[weights > 0] @ p.row_upper[weights > 0]
    A = sp.vstack([p.A, sp.csr_array((weights @ p.A)[None])])
    return rebuilt(p, A=A, row_lower=[*p.row_lower, most + margin], row_upper=[*p.row_upper, np.inf])


def opened(p, rng):
    """Two more free columns, whose sum no row sees and the objective rewards."""
    column = rng.normal(size=(p.shape[0], 1))
    Q = None if p.Q is None else sp.block_diag([p.Q, np.zeros((2, 2))])
    bounds = {"lower": [*p.lower, -np.inf, -np.inf], "upper": [*p.upper, np.inf, np.inf]}
    return rebuilt(p, c=[*p.c, 1, -1.01], A=sp.hstack([p.A, column, -column]), Q=Q, **bounds)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_planted_certificates(seed, quadratic):
    rng, p = np.random.default_rng(seed), random_blocks("both", seed, quadratic).problem
    for margin in (1.0, 1e-3):
        assert_infeasible(bad := contradicted(p, rng, margin), qp.solve(bad))
    assert_unbounded(loose := opened(p, rng), qp.solve(loose))
    assert_infeasible(both := contradicted(loose, rng, 0.1), qp.solve(both))


@pytest.mark.parametrize(("seed", "most"), [(0, 500), (0, 5000), (2, 2000), (3, 2000)])
def test_too_little_wind_and_sun_for_the_gas_budget_is_soon_proved(seed, most):
    p = expansion(96, 3, seed=seed)[0]
    p = p.replace(upper=np.where(np.arange(p.shape[1]) < 6, most, p.upper))
    result = decomp.solve(p)
    assert_infeasible(p, result)
    assert result.iterations < 45


@pytest.mark.parametrize("seed", range(4))
def test_a_false_alarm_of_infeasibility_costs_only_time(seed, monkeypatch):
    p, _ = expansion(24, seed=seed)
    monkeypatch.setattr(strategy, "TUNING", replace(strategy.TUNING, most_clashes=0))
    for start in (None, decomp.solve(p.replace(c=p.c[::-1]), "direct")):
        assert_optimal(p, decomp.solve(p, "direct", warm_start=start), highs(p)[1])


@pytest.mark.parametrize("method", ["direct", "schur", "pcg", "approximate-newton"])
@pytest.mark.parametrize("warm", [False, True])
def test_a_false_alarm_of_infeasibility_costs_only_a_brief_search(method, warm, monkeypatch):
    blocks = capacity_expansion(6, 2, 4)
    start = decomp.solve(blocks.replace(row_lower=0.9 * blocks.problem.row_lower), method)
    solve = partial(decomp.solve, blocks, method, warm_start=start if warm else None)
    calm = solve()
    monkeypatch.setattr(strategy, "TUNING", replace(strategy.TUNING, most_clashes=0, brief_search=3))
    assert_optimal(blocks.problem, alarmed := solve(), highs(blocks.problem)[1])
    assert calm.iterations < alarmed.iterations <= calm.iterations + 3


@pytest.mark.parametrize(("periods", "growth"), [(100, 1.1), (200, 1.08)])
def test_exponential_growth_is_not_taken_for_infeasibility(periods, growth, monkeypatch):
    monkeypatch.delattr(strategy, "settle_feasibility")
    A = sp.hstack([sp.eye_array(periods) - g * sp.eye_array(periods, k=-1) for g in (growth, 1.01 * growth)])
    p = qp.Problem(np.random.default_rng(0).uniform(1, 2, 2 * periods), A, 1)
    assert_optimal(p, decomp.solve(p, "direct"), highs(p)[1])


@needs_data
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", cases("infeasible"))
def test_public_problems(name):
    case = cases("infeasible")[name]
    p = decomp.read(case["paths"][0]).problem
    (assert_infeasible if case["status"] == "infeasible" else assert_unbounded)(p, qp.solve(p))


@pytest.mark.parametrize("method", ["direct", "schur"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_minimum_above_a_maximum_is_named_at_once(method, sign):
    p = expansion(48, 3)[0]
    m, n = p.shape
    limits = sign * sp.eye_array(n, format="csr")[[n - 1, n - 1]]
    sides = np.sort(sign * np.array([[-np.inf, 2.0], [3.0, np.inf]])).T
    p = qp.Problem(p.c, sp.vstack([p.A, limits]), *map(np.append, (p.row_lower, p.row_upper), sides), p.lower, p.upper)
    assert_infeasible(p, result := decomp.solve(p, method))
    assert result.iterations == 0 and np.flatnonzero(result.ray).tolist() == [m, m + 1]


def test_a_budget_that_is_just_too_tight_is_proved_in_about_the_time_of_a_solve():
    p, _ = expansion(800)
    sides = {"row_lower": np.append(p.row_lower, -np.inf), "row_upper": np.append(p.row_upper, 0.99 * highs(p)[1])}
    tight = p.replace(A=sp.vstack([p.A, p.c[None]]), **sides)
    assert_infeasible(tight, result := decomp.solve(tight))
    assert result.iterations < 50
