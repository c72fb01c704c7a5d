import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import decomp
import qp
from decomp import models
from decomp.auto import choose_method
from experiments.framework import public_case
from qp.ipm.tuning import TUNING
from tests.hard_cases import Draft
from tests.support import assert_optimal, highs, needs_data


def test_a_large_tree_is_warm_started_and_a_small_one_is_not():
    large, small = (decomp.solve(decomp.models.capacity_expansion(count)) for count in (100, 5))
    assert (large.method, small.method) == ("schur", "schur")
    assert "4 of the 100 scenarios" in large.message and "reduced_iterations" in large.info
    assert "5 blocks" in small.message and "reduced_iterations" not in small.info


def test_the_blocks_of_a_flat_problem_are_detected():
    flat = decomp.models.capacity_expansion(30).problem
    result = decomp.solve(flat)
    assert result.method == "schur" and "30 detected blocks" in result.message
    assert_optimal(flat, result, highs(flat)[1])


def test_without_useful_blocks_it_is_direct():
    flat = decomp.models.random_lp(10, 20)
    nearly_all_link = decomp.BlockProblem(flat, 0, np.append([1, 2], np.zeros(18)))
    assert decomp.solve(flat).method == decomp.solve(nearly_all_link).method == "direct"


@pytest.mark.parametrize("seed", range(6))
def test_a_tiny_problem_needs_neither_presolve_nor_a_sparse_factor(seed, monkeypatch):
    monkeypatch.setattr("qp.ipm.strategy.presolve", None)
    monkeypatch.setattr("qp.linalg.ldl.LDL.__init__", None)
    blocks = Draft(seed, quadratic=seed % 2).build()
    result = decomp.solve(blocks)
    assert result.method == "schur" and "dense factor" in result.message
    assert_optimal(blocks.problem, result, highs(blocks.problem)[1])
    busier = blocks.replace(c=1.02 * blocks.problem.c)
    assert_optimal(busier.problem, decomp.solve(busier, warm_start=result), highs(busier.problem)[1])


def test_a_tiny_problem_gets_an_exact_vertex_and_keeps_a_small_limit_for_presolve():
    box = qp.Problem([1, -2], lower=0, upper=3)
    assert decomp.solve(box).x.tolist() == decomp.solve(box, max_iter=3).x.tolist() == [0, 3]


def test_a_tiny_problem_that_the_dense_trial_leaves_goes_to_the_chosen_method(monkeypatch):
    monkeypatch.setattr("qp.ipm.strategy.TUNING", replace(TUNING, brief=2))
    blocks = Draft(0).build()
    result = decomp.solve(blocks)
    assert "a trial of a dense factor was given up" in result.message
    assert result.iterations == 2 + decomp.solve(blocks, "schur").iterations
    start = replace(result, x=-result.x)
    warm, plain = (decomp.solve(blocks, method, warm_start=start) for method in ("auto", "schur"))
    assert warm.iterations == 2 + plain.iterations
    assert_optimal(blocks.problem, result, highs(blocks.problem)[1])


@pytest.fixture
def trial_of_small_problems(monkeypatch):
    monkeypatch.setattr("decomp.auto._TRIAL_UNKNOWNS", 0)


def test_benders_is_kept_where_scenarios_are_few_pivots_apart(trial_of_small_problems):
    blocks = decomp.models.capacity_expansion(900, 1, 3, emission_cap=None)
    result = decomp.solve(blocks)
    assert result.method == "benders" and "auto chose benders: 900 blocks" in result.message
    assert_optimal(blocks.problem, result, highs(blocks.problem)[1])
    assert decomp.solve(blocks, reduced_tree=0).method == "schur"


def test_a_costly_trial_of_benders_is_given_up_before_its_first_whole_round(trial_of_small_problems):
    blocks = decomp.models.telecom("mnx", 256)
    result, plain = decomp.solve(blocks), decomp.solve(blocks, "schur", reduced_tree=4)
    assert result.method == "schur" and "a trial of benders was given up" in result.message
    assert result.status == "optimal" and result.iterations == plain.iterations and (result.x == plain.x).all()


def test_many_scenarios_do_not_excuse_many_pivots():
    blocks = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "demo.py"))["model"](500)
    result, cold = decomp.solve(blocks), decomp.solve(blocks, "schur")
    assert result.method == "schur" and "a trial of benders was given up" in result.message
    assert_optimal(blocks.problem, result, cold.objective)
    assert result.iterations <= cold.iterations  # the start from a reduced tree is a bad one here


@needs_data
def test_a_dense_border_earns_benders_a_larger_budget():
    result = decomp.solve(public_case("smps", "rand1_4000").read(), max_iter=2)
    assert result.method == "benders" and result.iterations == 2


def test_benders_is_not_tried_with_a_linking_row(trial_of_small_problems):
    result = decomp.solve(decomp.models.capacity_expansion(300, 1, 3), max_iter=1)
    assert result.method == "schur" and "benders" not in result.message


def test_many_linking_rows_of_a_strongly_convex_qp_go_to_partial_inverse(monkeypatch):
    small = models.vehicle_charging(60, 12, 6)
    assert decomp.solve(small).method in ("schur", "direct")
    large = models.vehicle_charging(2000, 150)
    assert choose_method(large).trial == "partial-inverse"
    assert choose_method(large.replace(Q=None)).trial is None

    monkeypatch.setattr("decomp.auto._LINKS_CUBED", 1)
    result, optimum = decomp.solve(small), pytest.approx(highs(small.problem)[1], rel=1e-7)
    assert (result.status, result.method, result.objective) == ("optimal", "partial-inverse", optimum)
    monkeypatch.setattr("decomp.auto._TRIAL_ROUNDS", 2)
    result = decomp.solve(small)
    assert result.objective == optimum and "a trial of partial-inverse was given up" in result.message
