"""Energy models converge alike in any unit, and whatever stands for a zero."""

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from qp.ipm import kkt, model
from qp.ipm.budgets import Budgets
from tests.energy_cases import expansion, near_optimal, seasonal_store, with_leftovers, with_unmet_demand
from tests.support import assert_optimal, highs


@pytest.mark.parametrize(("steps", "buses", "scenarios"), [(200, 3, 1), (60, 2, 4)])
@pytest.mark.parametrize("night", [0.0, 1e-9])
def test_the_unit_of_power_changes_neither_the_answer_nor_the_effort(steps, buses, scenarios, night):
    optimum = highs(expansion(steps, buses, scenarios, night=night)[0])[1]
    counts = []
    for unit in (1.0, 1e3, 1e-3):
        problem = expansion(steps, buses, scenarios, unit=unit, night=night)[0]
        result = decomp.solve(problem)
        assert_optimal(problem, result, unit * optimum)
        counts.append(result.iterations)
    assert max(counts) <= min(1.3 * min(counts), 40)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("penalty", [1e9, 1e14])
def test_a_vast_penalty_that_is_not_paid_costs_few_iterations(seed, penalty):
    plain = expansion(100, seed=seed)[0]
    problem = with_unmet_demand(plain, penalty)
    cold = decomp.solve(problem)
    assert_optimal(problem, cold, highs(plain)[1])
    assert cold.iterations <= 32
    c = problem.c * np.where(np.arange(problem.c.size) == 0, 1.02, 1)
    warm = decomp.solve(problem.replace(c=c), warm_start=cold)
    assert_optimal(problem.replace(c=c), warm, highs(plain.replace(c=c[: plain.c.size]))[1])
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_on_costs_of_very_different_sizes_does_not_spoil_the_scaling(seed):
    plain = expansion(100, seed=seed)[0]
    budget = 1.01 * highs(plain)[1]
    problem = near_optimal(with_unmet_demand(plain, 1e9), budget)
    result = decomp.solve(problem)
    assert_optimal(problem, result, highs(near_optimal(plain, budget))[1])
    assert result.iterations <= 40


def test_no_equation_of_a_seasonal_store_is_eliminated_before_all_its_columns(monkeypatch):
    seen, choose = [], kkt.choose_order

    def spy(matrix, *given, precedence, **more):
        seen.append((matrix, precedence, choose(matrix, *given, precedence=precedence, **more)))
        return seen[-1][-1]

    monkeypatch.setattr(kkt, "choose_order", spy)
    problem = seasonal_store()
    assert_optimal(problem, decomp.solve(problem, "direct"), highs(problem)[1])
    matrix, precedence, tree = seen[0]
    place = np.argsort(tree.order)
    equations = matrix[precedence < 0]
    assert equations.shape[0] > 365
    assert (np.minimum.reduceat(place[equations.indices], equations.indptr[:-1]) < place[precedence < 0]).all()


def test_one_hour_of_nearly_no_wind_does_not_set_the_scale_of_a_wind_farm(monkeypatch):
    scales, scale = [], model.scale_unknowns
    monkeypatch.setattr(model, "scale_unknowns", lambda *given: scales.append(scale(*given)) or scales[-1])
    plain = expansion(100)[0]
    A = plain.A.copy()
    A.data[np.flatnonzero(A.indices == 0)[5]] *= 1e-8
    for problem in (plain, plain.replace(A=A)):
        assert_optimal(problem, decomp.solve(problem, "direct", presolve=False), highs(problem)[1])
    assert scales[1][0] == pytest.approx(scales[0][0], rel=0.2)


def test_plants_of_tiny_sizes_do_not_pass_for_a_large_dual_residual():
    problem = with_leftovers(expansion(100)[0], 14)
    result = decomp.solve(problem, "direct", presolve=False)
    assert_optimal(problem, result, highs(problem)[1])
    assert result.history[-2].dual_residual < 3e-7


@pytest.mark.parametrize("seed", range(3))
def test_units_that_span_sixteen_powers_of_ten_cost_few_iterations(seed):
    p, rng = expansion(40, seed=seed)[0], np.random.default_rng(seed)
    rows, units = (10.0 ** rng.integers(-8, 9, size) for size in p.shape)
    A = p.A * rows[:, None] * units
    result = decomp.solve(qp.Problem(p.c * units, A, p.row_lower * rows, p.row_upper * rows, p.lower))
    assert result.status == "optimal" and result.objective == pytest.approx(highs(p)[1], rel=1e-7)
    assert result.iterations <= 30


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_does_not_jam_when_the_penalty_must_now_be_paid(seed):
    problem = with_unmet_demand(expansion(100, seed=seed)[0], 1e9)
    earlier = decomp.solve(problem)
    scarce = problem.replace(upper=np.r_[0.9 * earlier.x[:10], problem.upper[10:]])
    warm, cold = decomp.solve(scarce, warm_start=earlier), decomp.solve(scarce)
    assert_optimal(scarce, warm, cold.objective)
    assert warm.iterations <= cold.iterations + 12


def test_dense_rows_that_show_the_units_of_their_columns_are_no_budgets():
    rng = np.random.default_rng(0)
    dense = rng.uniform(1, 2, (15, 200)) * 10 ** rng.uniform(-5, 5, 200)
    for A, count in ((np.vstack([dense, np.ones(200)]), 0), (np.vstack([dense[:1], np.eye(200)]), 1)):
        matrix = sp.block_array([[None, sp.csr_array(A.T)], [sp.csr_array(A), None]], format="csr")
        assert Budgets(matrix, 200).rows.size == count


@pytest.mark.parametrize("seed", range(2))
def test_rounded_zeros_are_restored_where_vast_prices_make_them_count(seed):
    clean, noisy = (with_unmet_demand(expansion(60, seed=seed, night=night)[0], 1e10) for night in (0.0, 1e-16))
    built = (1 - 1e-8) * decomp.solve(clean).x[:10]
    fixed = noisy.replace(lower=np.r_[built, noisy.lower[10:]], upper=np.r_[built, noisy.upper[10:]])
    result = decomp.solve(fixed)
    assert result.status == "optimal" and result.objective == pytest.approx(highs(fixed)[1], rel=1e-4)
