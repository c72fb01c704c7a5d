"""What is particular to this driver; `test_conformance.py` has what it shares with the others."""

import numpy as np
import pytest

import decomp
import qp
from decomp.drivers.smoothed_penalty.master import Master
from decomp.drivers.smoothed_penalty.penalty import Penalty
from decomp.drivers.smoothed_penalty.schedule import PaperSchedule, Step
from decomp.models import thesis_blocks
from decomp.structure.splitting import split
from qp.run import Run
from qp.settings import Settings
from tests.block_cases import SHAPES, planted_blocks, random_blocks
from tests.support import assert_optimal, highs


def smoothed(P, **options):
    return decomp.solve(P, method="smoothed-penalty", **{"n_jobs": 1, "max_iter": 300, **options})


def pair(first, second, row_lower=-np.inf, row_upper=np.inf):
    """Two blocks whose first columns add up in one linking row."""
    linking = [np.eye(1, block.shape[1]) for block in (first, second)]
    return decomp.BlockProblem.from_blocks([first, second], linking, row_lower, row_upper)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_second_function_on_every_shape(shape, quadratic):
    P = random_blocks(shape, 3, quadratic)
    assert_optimal(P.problem, smoothed(P, function="phi2"), qp.solve(P.problem).objective, 2e-6)


@pytest.mark.parametrize("function", ["phi1", "phi2"])
def test_the_papers_recurrence_converges_in_more_rounds(function):
    P = thesis_blocks(4, 20, independent_cost=True)
    paper = smoothed(P, recurrence="paper", function=function)
    assert_optimal(P.problem, paper, highs(P.problem)[1], 2e-6)
    assert paper.iterations > smoothed(P, function=function).iterations
    assert 0 < paper.info["penalty_updates"] < paper.iterations


@pytest.mark.parametrize("cost", [-0.3, -0.9, -1.9, -2.5, 0.4, 1.2])
@pytest.mark.parametrize("function", ["phi1", "phi2"])
def test_the_master_minimises_the_corrected_function(function, cost):
    P = pair(qp.Problem([cost, 0], [[1, 1]], 4.0, 4.0), qp.Problem([0.0], upper=0.0), 2.0, 2.0)
    master = Master(Run(P.problem, "", Settings(1e-6, 9)), split(P), np.ones(1), joint=False)
    for vertex in ([4.0, 0, 0], [0, 4.0, 0]):
        master.hull.add(np.array(vertex), np.ones(2, bool))
    mu, eps, t = 2.0, 0.8, np.linspace(-2, 2, 40001)
    if function == "phi1":
        phi = np.where(np.abs(t) <= eps, t**2 / (2 * eps), np.abs(t) - eps / 2)
    else:
        phi = np.where(np.abs(t - eps / 4) <= eps / 4, (t - eps / 4) ** 2 / eps, np.abs(t - eps / 4) / 2 - eps / 16)
    x = master.solve(Penalty(function, mu, eps, np.zeros(1)), 1e3).x
    assert x[0] - 2 == pytest.approx(t[np.argmin(cost * t + mu * phi)], abs=1e-4)


def test_the_papers_rule():
    schedule, penalty = PaperSchedule(1e-9), Penalty("phi1", 10.0, 2.0, np.zeros(1))
    step = Step(0.0, np.zeros(1), np.zeros(1), 1.0, 0.0, True)
    assert schedule.update(penalty, step).epsilon == 1.0
    assert schedule.update(penalty, step._replace(violation=3.0)).mu == 30.0
    assert schedule.update(penalty, step._replace(solved=False)) is None


@pytest.mark.parametrize("subsolver", ["simplex", "predictor-corrector"])
def test_statuses(subsolver):
    ray, box = qp.Problem([-1.0, -1.0], [[1.0, -1.0]], 0.0, 0.0), qp.Problem([1.0], upper=1.0)
    held = pair(ray, box, row_upper=1e5)
    assert_optimal(held.problem, smoothed(held, subsolver=subsolver), -2e5)
    assert smoothed(pair(ray, box, row_lower=1.0), subsolver=subsolver).status == "unbounded"
    unmet = smoothed(pair(box, box, row_lower=2.5), subsolver=subsolver)
    assert unmet.status == "infeasible" and "linking rows" in unmet.message
    empty = smoothed(pair(box, qp.Problem([1.0, 1.0], [[1.0, 1.0]], row_upper=-1.0), 0.0), subsolver=subsolver)
    assert empty.status == "infeasible" and empty.message.startswith("block 2 is infeasible; row ")


@pytest.mark.parametrize("shape", ["rows", "both", "tree"])
def test_every_status_agrees_with_highs(shape):
    for seed in range(6):
        P, rng = random_blocks(shape, seed), np.random.default_rng(seed)
        p = P.problem
        c, shift = (rng.normal(size=p.c.size), 0) if seed % 2 else (p.c, 5 * rng.normal(size=p.shape[0]))
        p = qp.Problem(c, p.A, p.row_lower + shift, p.row_upper + shift, p.lower, p.upper)
        result, (status, optimum) = smoothed(decomp.BlockProblem(p, P.row_block, P.col_block, P.parent)), highs(p)
        assert result.status in status
        if status == "optimal":
            assert_optimal(p, result, optimum)


@pytest.mark.parametrize("option", [{"function": "phi3"}, {"mu": 0}, {"epsilon": -1}, {"subsolver": "barnes"}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        smoothed(thesis_blocks(2, 2), **option)


def test_a_point_that_runs_off_the_linking_rows_is_brought_back_to_a_true_ray():
    P = random_blocks("tree", 4)
    p = P.problem
    p = qp.Problem(np.random.default_rng(1004).normal(size=p.c.size), p.A, p.row_lower, p.row_upper, p.lower, p.upper)
    result = smoothed(decomp.BlockProblem(p, P.row_block, P.col_block, P.parent), subsolver="predictor-corrector")
    assert result.status == highs(p)[0] == "unbounded"


@pytest.mark.parametrize("shape", ["flat", "apart"])
def test_an_lp_without_links_goes_to_highs_only_by_name_and_says_so(shape, monkeypatch):
    P, optimum = planted_blocks(shape, 0)
    named = smoothed(P, subsolver="simplex")
    assert_optimal(P.problem, named, optimum)
    assert "the subsolver simplex does the work" in named.message
    monkeypatch.delattr("highspy.Highs")
    own = smoothed(P)
    assert_optimal(P.problem, own, optimum)
    assert "the subsolver predictor-corrector does the work" in own.message
