"""Feasible sets without an interior, such as the dispatch of a system whose capacities are fixed at their optimum."""

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from qp.check.residuals import Verifier
from qp.ipm.attempt import pursue
from qp.ipm.path import Path
from qp.ipm.tuning import Tuning
from qp.run import Run
from qp.runtime.memory import TooLarge
from tests.energy_cases import expansion
from tests.hard_cases import Draft
from tests.support import assert_infeasible, assert_optimal, highs


def fixed_at_the_optimum(steps, buses, seed, factor=1.0):
    p, step = expansion(steps, buses, seed=seed)
    best = decomp.solve(p)
    lower, upper = (np.where(step < 0, factor * best.x, bound) for bound in (p.lower, p.upper))
    return p.replace(lower=lower, upper=upper), highs(p)[1] if steps < 1000 else best.objective


@pytest.fixture(params=["32 digits", "no memory for them"])
def digits(request, monkeypatch):
    """Without the precise factor, wider bounds are all that is left."""

    def refuse(*arguments):
        raise TooLarge

    if request.param != "32 digits":
        monkeypatch.setattr("qp.linalg.precise.require_memory", refuse)
    return request.param == "32 digits"


@pytest.mark.parametrize("seed", range(10))
def test_optimal_capacities_can_be_fixed(seed, digits):
    p, optimum = fixed_at_the_optimum(200, 2, seed)
    assert_optimal(p, result := decomp.solve(p), optimum)
    assert result.iterations < 60 if digits else "precise_iterations" not in result.info


@pytest.mark.parametrize("digits", ["no memory for them"], indirect=True)
def test_a_path_goes_on_if_the_factor_that_it_has_paused_for_does_not_fit(digits):
    results = [decomp.solve(fixed_at_the_optimum(200, 2, seed)[0]) for seed in (1, 2, 4, 10, 11)]
    assert sum("least_margin" not in result.info for result in results) >= 3


def test_a_finish_that_jams_is_centred_once_more(monkeypatch):
    cut_short = []

    def jamming(engine, attempt, tried=None, until=None):
        if attempt.path.system.precise and not cut_short:
            cut_short.append(attempt)
            return pursue(engine, attempt, until=lambda now: not attempt.path.clashing)
        return pursue(engine, attempt, tried, until)

    monkeypatch.setattr("qp.ipm.precise.pursue", jamming)
    for seed in range(5):  # until one needs the digits
        p, optimum = fixed_at_the_optimum(200, 2, seed)
        assert_optimal(p, result := decomp.solve(p), optimum)
        if cut_short:
            break
    assert cut_short and "least_margin" not in result.info


def test_a_method_that_forms_no_whole_factor_makes_no_precise_one():
    blocks = limited_below_the_optimum(1, 5e-9)[0]
    used = {
        m: "precise_iterations" in decomp.solve(blocks, m, max_iter=60).info for m in ("schur", "approximate-newton")
    }
    assert used == {"schur": True, "approximate-newton": False}


def test_large_multipliers_of_a_feasible_problem_are_not_tried_as_a_proof_again_and_again(monkeypatch):
    tried, offer = [], Run.offer_infeasible
    monkeypatch.setattr(Run, "offer_infeasible", lambda run, ray: tried.append(0) or offer(run, ray))
    monkeypatch.setattr("qp.ipm.attempt.TUNING", Tuning(diverged=1e-3))
    result = decomp.solve(expansion(1000, 2, seed=1)[0], correctors="mehrotra")
    assert result.status == "optimal" and len(tried) < result.iterations / 2


@pytest.mark.parametrize("seed", range(3))
def test_capacities_that_fall_short_by_rounding_give_a_near_solution(seed):
    p, optimum = fixed_at_the_optimum(200, 2, seed, 1 - 5e-9)
    result = decomp.solve(p)
    assert result.info["least_margin"] <= 1e-7 if "least_margin" in result.info else result.status == "optimal"
    assert result.iterations < 150
    assert qp.check(p, result.x, result.y).error <= 1e-7 and result.objective == pytest.approx(optimum, rel=1e-7)


def test_overshooting_ends_where_it_lets_the_multipliers_run_away(monkeypatch):
    p, optimum = fixed_at_the_optimum(2000, 2, 1, 1 + 1e-6)
    guarded = decomp.solve(p)
    assert_optimal(p, guarded, optimum, 2e-6)
    monkeypatch.setattr("qp.ipm.path.TUNING", Tuning(overshot=np.inf))
    assert guarded.iterations < decomp.solve(p).iterations


def test_a_large_solve_does_not_wait_for_a_gap_that_runaway_multipliers_hold_open(monkeypatch):
    p = fixed_at_the_optimum(2000, 2, 0, 1 - 5e-9)[0]
    prompt = decomp.solve(p)
    assert qp.check(p, prompt.x, prompt.y).error <= 1e-7
    monkeypatch.setattr("qp.ipm.iteration.TUNING", Tuning(stranded=1000))
    assert prompt.iterations < decomp.solve(p).iterations


@pytest.mark.parametrize("shortfall", [1e-2, 1e-5])
def test_too_little_capacity_is_still_proved_infeasible(shortfall):
    p = fixed_at_the_optimum(200, 2, 0, 1 - shortfall)[0]
    assert_infeasible(p, decomp.solve(p))


def test_a_path_on_its_way_to_a_proof_is_not_interrupted():
    results = [decomp.solve(fixed_at_the_optimum(100, 2, seed, 1 - 1e-7)[0]) for seed in (24, 41, 47, 60)]
    assert {result.status for result in results} == {"infeasible"}
    assert sum("precise_iterations" in result.info for result in results) <= 1


def limited_below_the_optimum(seed, excess):
    """Other costs, and a limit on the former ones."""
    draft = Draft(seed)
    optimum = draft.c @ draft.x
    draft.add_row(draft.c, -np.inf, optimum - excess * (1 + abs(optimum)), 0)
    draft.c = np.random.default_rng(seed).normal(size=draft.c.size)
    return draft.build(), optimum - excess * (1 + abs(optimum))


@pytest.mark.parametrize("seed, excess", [(58, 2e-7), (67, 2e-7), (22, 5e-8), (21, 5e-8), (28, 5e-8), (34, 2e-7)])
def test_a_cost_limit_just_below_the_optimum_is_proved_infeasible(seed, excess):
    assert decomp.solve(limited_below_the_optimum(seed, excess)[0], "schur").status == "infeasible"


def test_multipliers_are_tried_as_a_proof_in_every_iteration_while_the_rows_clash(monkeypatch):
    cases = [limited_below_the_optimum(seed, 1e-6)[0] for seed in (8, 16, 24, 32)]
    prompt = sum(decomp.solve(blocks, "schur").iterations for blocks in cases)
    monkeypatch.setattr(Path, "clashing", property(lambda path: False, lambda path, value: None), raising=False)
    assert prompt < sum(decomp.solve(blocks, "schur").iterations for blocks in cases)


def with_a_costly_slack(seed, excess):
    blocks, limit = limited_below_the_optimum(seed, excess)
    p = blocks.problem
    A = sp.hstack([p.A, sp.csr_array(-1.0 * (p.row_upper == limit)[:, None])])
    return qp.Problem(
        np.append(p.c, 1e4), A, p.row_lower, p.row_upper, np.append(p.lower, 0), np.append(p.upper, np.inf)
    )


@pytest.mark.parametrize("seed, excess", [(14, 5e-9), (36, 5e-8), (54, 5e-9)])
def test_a_costly_slack_may_come_into_use_as_the_margin_narrows(seed, excess, digits):
    soft = with_a_costly_slack(seed, excess)
    assert_optimal(soft, decomp.solve(soft, "direct"), highs(soft)[1])


@pytest.mark.parametrize("excess", [5e-9, 5e-8, 2e-7])
def test_a_costly_slack_that_is_barely_used(excess):
    for seed in range(12):
        soft = with_a_costly_slack(seed, excess)
        assert_optimal(soft, decomp.solve(soft, "schur"), highs(soft)[1])


def test_the_multiplier_of_a_row_of_tiny_values_is_not_taken_for_noise():
    """The second column has a capacity of 1e-6, and rounding has left it at 0."""
    p = qp.Problem([1e4, 1], [[1, 1], [0, 1]], [1e4, -np.inf], [1e4, 1e-6])
    wide = qp.Problem(
        np.pad(p.c, (0, 10**5)), np.pad(p.A.toarray(), ((0, 0), (0, 10**5))), p.row_lower, p.row_upper, upper=1e5
    )
    x, y = np.pad([1e4, 0.0], (0, 10**5)), np.array([1e4, 1 - 1e4])
    assert Verifier(wide).judge(x, y.copy(), None, repair=True)[0].y[1] == 0
    assert Verifier(wide).measure(x, y).error < 1e-9
