"""Time steps are found in flat problems, whatever their order, and their windows are eliminated in lanes."""

from functools import cache

import numpy as np
import pytest

import decomp
from decomp.kkt import schur
from decomp.structure.detect.graph import problem_graph
from decomp.structure.detect.steps import find_steps, find_windows
from decomp.structure.tree import depths
from tests.energy_cases import commitment, control_chain, expansion, shuffled, with_leftovers
from tests.support import assert_optimal, cases, highs, needs_data


@pytest.fixture
def left_by_lanes(monkeypatch):
    """For each analysis, the part of the unknowns that the lanes left to the supernodal factorisation."""
    parts, levels = [], schur.Levels

    def watched(system, *tree):
        made = levels(system, *tree)
        parts.append(made.labels.size / system.labels.size)
        return made

    monkeypatch.setattr(schur, "Levels", watched)
    return parts


@pytest.mark.parametrize("cyclic", [True, False])
@pytest.mark.parametrize("scenarios", [1, 3])
@pytest.mark.parametrize("shuffle", [False, True])
def test_the_steps_are_the_model_s_own(cyclic, scenarios, shuffle):
    problem, step = expansion(120, 3, scenarios, cyclic=cyclic)
    if shuffle:
        problem, order = shuffled(problem)
        step = step[order]
    found = next(find_steps(problem, problem_graph(problem)))
    assert found.lengths.size == scenarios and (found.lengths >= 118).all() and (found.lengths <= 120).all()
    ours = found.step[: step.size]
    assert ((ours < 0) == (step < 0)).all()
    spans = [np.ptp(step[ours == k]) for k in range(found.lengths.sum())]  # a store's level may go with either side
    assert np.count_nonzero(np.array(spans) > 1) <= 2 * scenarios


@cache
def over_600_steps(scenarios):
    """A problem, and the optimum that it has in any order."""
    problem = expansion(600 // scenarios, 2, scenarios)[0]
    return problem, highs(problem)[1]


@pytest.mark.parametrize("scenarios", [1, 4])
@pytest.mark.parametrize("shuffle", [False, True])
def test_windows_that_differ_by_night_share_lanes(scenarios, shuffle, left_by_lanes):
    problem, optimum = over_600_steps(scenarios)
    problem = shuffled(problem)[0] if shuffle else problem
    result = decomp.solve(problem)
    assert_optimal(problem, result, optimum)
    assert result.method == "schur" and "600 time steps" in result.message
    assert shuffle or left_by_lanes[0] < 0.15  # only their order tells alike plants apart


def test_a_long_horizon_gets_a_tree_of_several_levels():
    blocks = decomp.detect(expansion(4000)[0])
    assert 2 <= depths(blocks.parent).max() <= 4 and np.count_nonzero(blocks.row_block == 0) < 50


def test_a_chain_of_stages_is_rebalanced_and_keeps_its_labels(left_by_lanes):
    blocks = control_chain(400)
    result = decomp.solve(blocks)
    assert_optimal(blocks.problem, result, highs(blocks.problem)[1])
    assert "400 time steps" in result.message and left_by_lanes[0] < 0.15
    assert np.array_equal(result.block(7).x, result.x[70:80])


def test_a_chain_is_found_without_its_labels():
    assert decomp.detect(control_chain(400).problem).parent.size > 10


def test_a_quadratic_cost_may_join_steps():
    problem, step = expansion(300)
    wind = np.flatnonzero(step >= 0)[:600:2]
    change = np.zeros((299, step.size))
    change[np.arange(299), wind[1:]], change[np.arange(299), wind[:-1]] = 0.1, -0.1
    p = problem
    smooth = type(p)(p.c, p.A, p.row_lower, p.row_upper, p.lower, Q=change.T @ change)
    result = decomp.solve(smooth)
    assert_optimal(smooth, result, decomp.solve(smooth, "direct").objective)
    assert "time steps" in result.message


def test_every_number_of_workers_gives_the_same_digits():
    problem = expansion(1500, 3)[0]
    one, five = (decomp.solve(problem, n_jobs=jobs) for jobs in (1, 5))
    assert one.status == "optimal" and np.array_equal(one.x, five.x) and np.array_equal(one.y, five.y)


@needs_data
@pytest.mark.parametrize("name", [name for name in cases("tools") if name.endswith("_small")])
def test_models_from_modelling_tools(name):
    case = cases("tools")[name]
    blocks = decomp.read(case["paths"][0])
    result = decomp.solve(blocks)
    assert result.status == "optimal" and result.objective == pytest.approx(float(case["optimum"]), rel=1e-7)
    assert ("time steps" in result.message) == (name != "hydro_small")


def test_many_ramping_plants_on_one_bus_are_blocks_whether_labelled_or_not():
    plants = commitment(30, 200, held=2)
    assert find_windows(plants.problem, problem_graph(plants.problem)) is not None
    optimum = highs(plants.problem)[1]
    for result in (decomp.solve(plants.problem), decomp.solve(plants, "schur")):
        assert_optimal(plants.problem, result, optimum)
        assert result.col_block.max() == 30 and "windows" not in result.message


def test_windows_that_cut_through_many_plants_stay_out_of_the_lanes(left_by_lanes):
    p = commitment(40, 100, held=2).problem
    assert_optimal(p, result := decomp.solve(find_windows(p, problem_graph(p)), "schur"), highs(p)[1])
    assert left_by_lanes[0] == 1 and result.info["factor_flops"] < 1e8


def test_the_rows_of_unit_commitment_go_first_and_leave_a_smaller_factor(monkeypatch):
    plants = commitment()
    assert_optimal(plants.problem, result := decomp.solve(plants, "schur"), highs(plants.problem)[1])
    monkeypatch.setattr("qp.ipm.model.Model.leading_rows", lambda model, in_blocks: np.zeros(model.size, bool))
    assert result.info["factor_flops"] < 0.8 * decomp.solve(plants, "schur").info["factor_flops"]


def test_steps_are_found_where_the_balances_are_nearly_as_long_as_the_capacities():
    problem = with_leftovers(expansion(40, 8)[0], kinds=14)
    assert find_windows(problem, problem_graph(problem)).steps.tolist() == [40]
