"""A warm start from a result uses again what that solve worked out, but only where it still holds."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp.ipm.model
from tests.energy_cases import expansion
from tests.support import assert_infeasible, assert_optimal, highs

_STUDIES = [
    "decomp.auto.detect",
    "decomp.kkt.schur.rebalanced",
    "decomp.kkt.schur.find_siblings",
    "decomp.kkt.schur.Plan",
    "decomp.kkt.schur.choose_order",
    "qp.ipm.kkt.choose_order",
]


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_the_same_pattern_is_not_studied_again(method, monkeypatch):
    p = expansion(300)[0]
    first = decomp.solve(p, method)
    busier = p.replace(row_lower=1.02 * p.row_lower, row_upper=1.02 * p.row_upper, A=p.A * 1.01)
    cold = decomp.solve(busier, method)
    for name in _STUDIES:
        monkeypatch.setattr(name, lambda *_, name=name, **__: pytest.fail(f"{name} ran again"))
    warm = decomp.solve(busier, method, warm_start=first)
    assert_optimal(busier, warm, highs(busier)[1])
    assert warm.method == cold.method and np.array_equal(warm.col_block, cold.col_block)
    assert warm.iterations <= cold.iterations / 2


def test_other_bounds_and_costs_need_no_work_on_the_matrix(monkeypatch):
    p, rng = expansion(300)[0], np.random.default_rng(0)
    result = decomp.solve(p)
    for name in ("qp.presolve.passes._search", "qp.ipm.model.scale_unknowns", "qp.ipm.model._kkt_pattern"):
        monkeypatch.setattr(name, lambda *_, name=name: pytest.fail(f"{name} ran again"))
    for _ in range(3):
        rows, costs = (rng.uniform(0.98, 1.02, size) for size in p.shape)
        changed = p.replace(row_lower=rows * p.row_lower, row_upper=rows * p.row_upper, c=costs * p.c)
        result = decomp.solve(changed, warm_start=result)
        assert_optimal(changed, result, highs(changed)[1])


def test_a_matrix_that_is_edited_in_place_is_not_taken_from_the_result():
    blocks = decomp.models.vehicle_charging(200), decomp.models.capacity_expansion(40, 2, 3, emission_cap=None)
    for each, method in zip(blocks, ("partial-inverse", "schur"), strict=True):
        first = decomp.solve(each, method)
        each.problem.A.data[::7] *= 1.01
        expected = decomp.solve(each, "direct").objective
        assert_optimal(each.problem, decomp.solve(each, method, warm_start=first), expected, 2e-6)


@pytest.mark.parametrize("method", ["partial-inverse", "dqa"])
def test_a_driver_does_not_analyse_its_blocks_again(method, monkeypatch):
    blocks = decomp.models.vehicle_charging(200)
    p, result = blocks.problem, decomp.solve(blocks, method, n_jobs=1)
    monkeypatch.setattr("qp.subproblem.resolve.layout.choose_order", lambda *_: pytest.fail("analysed again"))
    monkeypatch.setattr("decomp.structure.splitting._arrange", lambda *_: pytest.fail("split again"))
    for factor in (1.02, 1.04):
        looser = blocks.replace(row_upper=factor * p.row_upper)
        result = decomp.solve(looser, method, warm_start=result, n_jobs=2)
        assert_optimal(looser.problem, result, decomp.solve(looser, "schur").objective, 2e-6)


@pytest.mark.parametrize("method", ["schur", "partial-inverse", "dqa", "smoothed-penalty", "dantzig-wolfe"])
def test_a_change_that_leaves_no_solution_is_proved_to(method):
    problem = qp.Problem([1, 2], [[1, 0], [0, 1], [1, 1]], [0, 0, 1], [1, 1, np.inf])
    blocks = decomp.BlockProblem(problem, [1, 2, 0], [1, 2])
    changed = blocks.replace(row_lower=[0, 0, 3])
    assert_infeasible(changed.problem, decomp.solve(changed, method, warm_start=decomp.solve(blocks, method)))


def test_only_a_few_results_hold_on_to_their_matrices(monkeypatch):
    p = expansion(300)[0]
    changed = p.replace(c=p.c * np.random.default_rng(0).uniform(0.98, 1.02, p.c.size))
    results = [decomp.solve(p) for _ in range(5)]
    scaled, scale = [], qp.ipm.model.scale_unknowns
    monkeypatch.setattr("qp.ipm.model.scale_unknowns", lambda *given: scaled.append(1) or scale(*given))
    for name in _STUDIES:
        monkeypatch.setattr(name, lambda *_, name=name, **__: pytest.fail(f"{name} ran again"))
    for earlier, scalings in ((results[-1], 0), (results[0], 1), (results[-1], 1)):
        assert_optimal(changed, decomp.solve(changed, warm_start=earlier), highs(changed)[1])
        assert len(scaled) == scalings


def test_another_pattern_is_studied_anew():
    p = expansion(300)[0]
    first = decomp.solve(p)
    assert first.method == "schur"
    order = np.random.default_rng(0).permutation(p.shape[0])
    shuffled = p.replace(A=p.A[order], row_lower=p.row_lower[order], row_upper=p.row_upper[order])
    fixed = p.replace(upper=np.where(np.arange(p.shape[1]) == 2, 0, p.upper))  # only presolve's outcome differs
    for changed in (shuffled, fixed):
        assert_optimal(changed, decomp.solve(changed, warm_start=first), highs(changed)[1])
    assert_optimal(p, decomp.solve(p.replace(), warm_start=pickle.loads(pickle.dumps(first))), first.objective)


@pytest.mark.parametrize("method", ["auto", "partial-inverse"])
def test_what_ifs_from_one_result_do_not_disturb_each_other(method):
    given = expansion(300)[0] if method == "auto" else decomp.models.vehicle_charging(200)
    first, c = decomp.solve(given, method, n_jobs=1), getattr(given, "problem", given).c
    changes = [given.replace(c=c * np.random.default_rng(seed).uniform(0.98, 1.02, c.size)) for seed in range(4)]
    solve = partial(decomp.solve, method=method, warm_start=first, n_jobs=1)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(solve, changes))
    assert [result.objective for result in together] == [solve(changed).objective for changed in changes]


@pytest.mark.parametrize("cap_between", [4000.0, -1.0])
def test_the_price_of_a_cap_of_zero_does_not_drift(cap_between):
    """Gas, wind up to a capacity, and shedding. The first tonne of gas would save some shedding in the worst hour."""
    hours, rng = 400, np.random.default_rng(0)
    one, wind, demand = sp.eye_array(hours), rng.uniform(0.1, 1, (hours, 1)), rng.uniform(50, 100, hours)
    A = sp.block_array([[one, one, one, None], [None, one, None, -wind], [np.ones((1, hours)), None, None, None]])
    c = np.r_[np.repeat([60.0, 0.01, 1000.0], hours), 5000.0]
    lower, upper = np.r_[demand, np.full(hours + 1, -np.inf)], np.r_[demand, np.zeros(hours + 1)]
    result = decomp.solve(qp.Problem(c, A, lower, np.r_[upper[:-1], 5000.0]))
    result = decomp.solve(qp.Problem(c, A, lower, np.r_[upper[:-1], cap_between]), warm_start=result)
    for factor in (1, 1.02, 0.98):
        result = decomp.solve(qp.Problem(np.r_[c[:-1], factor * c[-1]], A, lower, upper), warm_start=result)
        assert result.status == "optimal" and result.y[-1] == pytest.approx(60 - 1000)


@pytest.mark.parametrize("method", ["schur", "dqa"])
def test_a_certificate_or_an_integer_point_is_no_start(method):
    blocks = decomp.models.multicommodity_flow(commodities=3)
    p, cold = blocks.problem, decomp.solve(blocks, method)
    infeasible = decomp.solve(blocks.replace(upper=1e-3), method)
    whole = decomp.solve(blocks.replace(integer=np.arange(p.c.size) == 0), "highs")
    assert (infeasible.status, whole.status) == ("infeasible", "optimal")
    for earlier in (infeasible, whole):
        assert decomp.solve(blocks, method, warm_start=earlier).iterations == cold.iterations


@pytest.mark.parametrize("must_run", [0.1, 0.3, 1.1])
def test_the_price_of_a_cap_that_is_used_up_but_for_rounding_does_not_drift(must_run):
    p = expansion(200)[0]
    gas = np.isin(np.arange(p.c.size), p.A[[-1]].indices)
    loose = p.replace(lower=np.where(gas, must_run, p.lower))
    tight = loose.replace(row_upper=np.r_[p.row_upper[:-1], round(must_run * gas.sum(), 6)])
    result, cold = decomp.solve(loose), decomp.solve(tight)
    for factor in (1, 1.02, 0.98, 1):
        result = decomp.solve(tight.replace(c=np.r_[factor * p.c[:2], p.c[2:]]), warm_start=result)
    assert result.status == "optimal" and result.y[-1] == pytest.approx(cold.y[-1], rel=0.1)
