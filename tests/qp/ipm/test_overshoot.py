"""Steps that pass the bounds of a few pairs, which only large problems take."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from experiments.framework import public_case
from qp.ipm.path import Path, Steps
from qp.ipm.tuning import Tuning
from tests.energy_cases import expansion, with_more_demand
from tests.support import assert_infeasible, assert_optimal, assert_unbounded, needs_data


@cache
def planning(seed=2):
    return decomp.models.capacity_expansion(100, 4, 12, seed=seed)


def test_it_saves_iterations_and_keeps_the_optimum():
    inside, beyond = (decomp.solve(planning(), "schur", correctors=name) for name in ("weighted", "lifting"))
    assert_optimal(planning().problem, beyond, inside.objective)
    assert beyond.iterations <= 0.85 * inside.iterations


def test_a_start_that_fails_by_it_is_repeated_without_it(monkeypatch):
    monkeypatch.setattr("qp.ipm.correctors._overshoot", lambda *_: Steps(0.0, 0.0))
    for later_stage in ("widened_attempts", "diagnose"):
        monkeypatch.delattr(f"qp.ipm.strategy.{later_stage}")
    assert_optimal(planning().problem, decomp.solve(planning(), "schur"))


def test_every_pair_stays_positive(monkeypatch):
    least, advance = [], Path.advance

    def watched(path, steps):
        a, b = path.changes()
        advance(path, steps)
        least.append((1 + min(steps.primal * a.min(), steps.dual * b.min()), min(path.at.t.min(), path.at.z.min())))

    monkeypatch.setattr(Path, "advance", watched)
    decomp.solve(planning(), "schur")
    unheld, held = np.transpose(least)
    assert unheld.min() < 0 < min(held.min(), unheld[-1])


def test_a_quadratic_program():
    p = planning().problem
    curved = planning().replace(Q=sp.diags_array(1e-3 * np.abs(p.c)))
    assert_optimal(curved.problem, decomp.solve(curved, "schur"))


def test_problems_without_a_solution_are_still_proved_so():
    p = planning().problem
    cheaper = 0.98 * decomp.solve(planning(), "schur").objective - p.offset
    bounds = np.append(p.row_lower, -np.inf), np.append(p.row_upper, cheaper)
    tight = qp.Problem(p.c, sp.vstack([p.A, sp.csr_array(p.c[None])]), *bounds, p.lower, p.upper)
    assert_infeasible(tight, decomp.solve(tight))
    subsidised = planning().replace(c=np.where(planning().col_block == 0, -p.c, p.c), upper=np.inf)
    assert_unbounded(subsidised.problem, decomp.solve(subsidised, "schur"))


@pytest.mark.parametrize(("every", "most"), [(1, 0.8), (10**9, 0.4)])
def test_a_warm_start_goes_as_deep_as_the_change_allows(every, most):
    counts = []
    for model in map(planning, range(5)):
        changed, earlier = with_more_demand(model, np.s_[::every]), decomp.solve(model, "schur")
        cold, warm = (decomp.solve(changed, "schur", warm_start=start) for start in (None, earlier))
        assert_optimal(changed.problem, warm, cold.objective)
        counts.append((warm.iterations, cold.iterations))
    warm, cold = np.sum(counts, axis=0)
    assert warm <= most * cold


def test_a_warm_start_after_a_small_change_does_better_inside_the_bounds(monkeypatch):
    model = decomp.BlockProblem(expansion(700, 4, 3, seed=6)[0], 0, 0)
    p, earlier = model.problem, decomp.solve(model)
    dearest = np.argsort(-earlier.y[(p.row_lower == p.row_upper) & (p.row_lower > 0)])

    def iterations():
        return sum(decomp.solve(with_more_demand(model, k), warm_start=earlier).iterations for k in dearest[:24:4])

    inside = iterations()
    monkeypatch.setattr("qp.ipm.path.TUNING", Tuning(near_start=0.0))
    assert inside < iterations()


def test_a_warm_start_sees_that_a_bound_has_gone():
    rng = np.random.default_rng(0)
    A = sp.vstack([sp.random(150, 300, 0.04, random_state=0) + sp.eye(150, 300), np.ones((1, 300))])
    p = qp.Problem(-rng.random(300), A, -np.inf, A @ rng.random(300), 0, 1)
    earlier = qp.solve(p)
    wider = p.replace(upper=np.where(earlier.z < np.sort(earlier.z)[10], np.inf, 1))
    warm = qp.solve(wider, warm_start=earlier)
    assert_optimal(wider, warm)
    assert "abandoned_warm_starts" not in warm.info


def test_it_saves_more_on_a_long_horizon():
    problem = expansion(6000, 2, seed=1)[0]
    inside, beyond = (decomp.solve(problem, correctors=name) for name in ("weighted", "lifting"))
    assert_optimal(problem, beyond, inside.objective)
    assert beyond.info["backsolves"] <= 0.5 * inside.info["backsolves"]


@needs_data
def test_a_few_long_rows_do_not_keep_it_swinging():
    case = public_case("kennington", "osa-07")
    problem = case.read().problem
    inside, beyond = (qp.solve(problem, correctors=name) for name in ("weighted", "lifting"))
    assert_optimal(problem, beyond, case.optimum)
    assert beyond.iterations <= 1.3 * inside.iterations


@pytest.mark.parametrize("seed", range(2))
def test_it_does_not_delay_the_proof_of_unboundedness(seed):
    p = expansion(1000, 2, seed=seed)[0]
    subsidised = p.replace(c=-p.c)
    inside, beyond = (decomp.solve(subsidised, correctors=name) for name in ("weighted", "lifting"))
    assert_unbounded(subsidised, beyond)
    assert beyond.iterations <= 1.5 * inside.iterations


def test_a_closing_step_keeps_the_gap_and_removes_the_residuals(monkeypatch):
    closings, advance = [], Path.advance

    def watched(path, steps):
        before, closing = path.progress, path.closing
        advance(path, steps)
        if closing and min(steps) == 1:
            closings.append((before, path.measure(closing=True)))

    monkeypatch.setattr(Path, "advance", watched)
    for seed in range(3):
        problem = expansion(1000, 2, seed=seed)[0]
        assert_optimal(problem, decomp.solve(problem))
    assert closings
    for before, after in closings:
        assert after.mu == pytest.approx(before.mu, rel=0.05) and after.error < before.error


def test_a_solve_recovers_if_overshooting_leads_nowhere(monkeypatch):
    monkeypatch.setattr("qp.ipm.correctors._overshoot", lambda *_: Steps(1e-9, 1e-9))
    problem = expansion(1000, 2)[0]
    assert_optimal(problem, decomp.solve(problem))


@needs_data
def test_what_ifs_on_a_degenerate_tree_save_most_of_the_work():
    """Some of these changes move the solution far, and end at a factor that has lost its pivots."""
    blocks = public_case("smps", "fxm3_16").read()
    p, earlier = blocks.problem, decomp.solve(blocks, "schur")
    worth = np.abs(earlier.y * np.where(p.row_lower == p.row_upper, p.row_lower, 0))
    rows = np.argsort(-worth, kind="stable")[: np.count_nonzero(worth > 1e-3 * worth.mean())]
    work = np.zeros(2)
    for row in rows[rows.size // 2 :: rows.size // 8]:
        factor = 1 + 0.02 * (np.arange(p.shape[0]) == row)
        changed = blocks.replace(row_lower=factor * p.row_lower, row_upper=factor * p.row_upper)
        cold, warm = (decomp.solve(changed, "schur", warm_start=start) for start in (None, earlier))
        assert_optimal(changed.problem, warm, cold.objective)
        work += [result.info["backsolves"] + result.info["refinements"] for result in (cold, warm)]
    assert work[1] <= 0.5 * work[0], work


@needs_data
def test_a_factor_that_is_losing_its_digits_does_not_undo_the_progress():
    """With some of these changes, a step that overshoots on such a factor takes the residual from 1e-4 back to 1."""
    blocks = public_case("smps", "fxm3_16").read()
    p, earlier = blocks.problem, decomp.solve(blocks, "schur")
    for seed in (2, 5, 22):
        factor = 1 + 0.02 * np.random.default_rng(seed).uniform(-1, 1, p.shape[0])
        changed = blocks.replace(row_lower=factor * p.row_lower, row_upper=factor * p.row_upper)
        cold, warm = (decomp.solve(changed, "schur", warm_start=start) for start in (None, earlier))
        assert_optimal(changed.problem, warm, cold.objective)
        assert warm.iterations < cold.iterations < 30
