"""What saves the drivers rounds: presolve, evenly shared costs, and what a warm start remembers."""

import numpy as np
import pytest

import decomp
from decomp import models
from decomp.drivers.augmented.penalty import tempered
from decomp.structure.splitting import split
from qp.runtime.group import SINGLE
from tests.hard_cases import KINDS
from tests.support import assert_optimal, highs
from tests.test_hard_inputs import changed

DRIVERS = ["partial-inverse", "dqa", "smoothed-penalty"]


@pytest.mark.parametrize("method", DRIVERS)
def test_presolve_changes_no_answer(method, monkeypatch):
    monkeypatch.setattr("decomp.drivers.reduced._FEWEST_ENTRIES", 0)
    for seed, kind in enumerate(KINDS):
        draft = changed(kind, seed, quadratic=kind == "wide_diagonal_q", links=2)
        result = decomp.solve(draft.build(), method, max_iter=600, n_jobs=1)
        assert result.status == draft.status, kind
        assert result.status != "optimal" or draft.error(result) <= 2e-5, kind


@pytest.mark.parametrize("rows", ["links", "demands"])
def test_dantzig_wolfe_resumes_from_its_points_or_asks_its_prices_again(rows):
    blocks = models.multicommodity_flow(10, 40)
    p, first = blocks.problem, decomp.solve(blocks, "dantzig-wolfe")
    factor = 1 + 0.02 * ((blocks.row_block == 0) == (rows == "links"))
    moved = blocks.replace(row_lower=factor * p.row_lower, row_upper=factor * p.row_upper)
    cold, warm = (decomp.solve(moved, "dantzig-wolfe", warm_start=start) for start in (None, first))
    assert_optimal(moved.problem, warm, highs(moved.problem)[1])
    assert warm.iterations <= cold.iterations / 2
    assert (warm.info["repeated_prices"] > 0) == (rows == "demands")
    again = decomp.solve(blocks, "dantzig-wolfe", warm_start=warm)
    assert again.info["repeated_prices"] == warm.info["repeated_prices"] < first.iterations


def test_a_learnt_penalty_keeps_its_level_and_half_of_each_factor():
    initial = np.array([1.0, 2.0, 3.0])
    assert tempered(10 * initial * [100, 1, 0.01], initial, SINGLE) == pytest.approx(10 * initial * [10, 1, 0.1])


def test_a_column_and_its_copies_start_with_equal_costs():
    form = split(models.capacity_expansion(3, 1, 2))
    cost = form.blocks.problem.c - form.even_multipliers() @ form.blocks.linking
    assert form.copies.size and cost == pytest.approx(cost[form.col_home[form.col_origin]])
    assert np.bincount(form.col_origin, cost) == pytest.approx(form.primal(form.blocks.problem.c))


@pytest.mark.parametrize("method", DRIVERS)
def test_a_warm_start_saves_half_the_work(method):
    problem = models.multicommodity_flow(6, 20)
    earlier = decomp.solve(problem, method, tol=1e-5)
    upper = problem.problem.row_upper.copy()
    upper[np.argmin(np.where(problem.row_block == 0, earlier.y, 0))] *= 1.02
    problem = problem.replace(row_upper=upper)
    cold, warm = (decomp.solve(problem, method, tol=1e-5, warm_start=start) for start in (None, earlier))
    assert warm.objective == pytest.approx(highs(problem.problem)[1], rel=1e-4) and warm.iterations > 0
    cold_work, warm_work = (
        r.iterations if method == "smoothed-penalty" else sum(record.inner_iterations for record in r.history)
        for r in (cold, warm)
    )
    assert warm_work <= cold_work / 2
