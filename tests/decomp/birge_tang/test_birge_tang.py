import numpy as np
import pytest

import decomp
from decomp import birge_tang, models
from decomp.birge_tang import block_qr as birge_tang_blocks
from decomp.parallel.workers import Threads
from qp.classic.affine.standard_form import standard_form
from qp.run import Run
from qp.settings import Settings
from tests.lp_cases import random_lp
from tests.support import assert_optimal, cases, highs, needs_data


def two_stage(scenarios):
    return models.capacity_expansion(scenarios, 1, 2, emission_cap=None)


@pytest.fixture
def eager(monkeypatch):
    """Use every worker, and cut the work into the smallest slices."""
    monkeypatch.setattr(birge_tang, "_PARALLEL_OPERATIONS", 0)
    monkeypatch.setattr(birge_tang, "_SLICE_OPERATIONS", 1e5)
    monkeypatch.setattr(birge_tang_blocks, "_SLICE_OPERATIONS", 1e3)
    monkeypatch.setattr("decomp.parallel.pausable._SLICE", 0)


@pytest.mark.parametrize("jobs", [0, 1, 3])
def test_the_projection_agrees_with_a_dense_pseudo_inverse(jobs, eager):
    P = two_stage(5)
    run, form = Run(P.problem, "birge-tang", Settings(1e-6, 10)), standard_form(P.problem)
    root = np.random.default_rng(0).lognormal(0, 1, form.c.size)
    inverse = np.linalg.pinv(form.A.toarray() * root)
    with Threads(jobs or 1) as workers:
        system = birge_tang.BlockQR(run, form.A, P.row_block, workers) if jobs else birge_tang.DenseQR(run, form.A)
        system.scale(root**2)
        x, dy = system.project(np.zeros(root.size), form.b)
    assert run.info["solves"] == 1  # the factor is right by itself, with no refinement
    assert x == pytest.approx(root * (inverse @ form.b), abs=1e-8)
    assert dy == pytest.approx(inverse.T @ inverse @ form.b, abs=1e-8)


@needs_data
@pytest.mark.parametrize("name", ["lands", "airlift_first", "pltexpA2_6", "lands_3stage_indep"])
def test_public_problems(name):
    case = cases("smps")[name]
    P = decomp.read(case["paths"][0])
    assert_optimal(P.problem, decomp.solve(P, "birge-tang"), float(case["optimum"]))


def test_workers_and_the_dense_factor_give_the_same_answer(eager):
    P = two_stage(3)
    alone, together, dense = (
        decomp.solve(P, "birge-tang", **o) for o in ({"n_jobs": 1}, {"n_jobs": 2}, {"qr": "dense"})
    )
    assert np.array_equal(alone.x, together.x)
    for result in (alone, dense):
        assert_optimal(P.problem, result, highs(P.problem)[1])


def test_work_is_linear_in_the_scenarios():
    few, many = (decomp.solve(two_stage(n), "birge-tang", max_iter=2).info["operations"] for n in (10, 80))
    assert many < 9 * few


@pytest.mark.parametrize("kind", ["optimal", "infeasible", "unbounded"])
def test_redundant_rows_and_mixed_bounds(kind):
    for seed in range(6):
        problem = random_lp(seed, kind)
        result = decomp.solve(decomp.BlockProblem(problem, np.arange(8) // 3 + 1, 0), "birge-tang")
        assert result.status == kind
        if kind == "optimal":
            assert_optimal(problem, result, highs(problem)[1])


def test_refuses_linking_rows():
    with pytest.raises(ValueError, match=r"emissions.*linking row.*schur"):
        decomp.solve(models.capacity_expansion(2, 1, 2), "birge-tang")
