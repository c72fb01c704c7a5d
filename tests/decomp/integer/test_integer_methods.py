"""What every method for integer columns promises."""

import signal
import threading

import numpy as np
import pytest

import decomp
import qp
from decomp.methods import METHODS
from qp.integer.highs import Mip
from qp.simplex.highs import Outcome
from tests.block_cases import random_blocks
from tests.integer_cases import (
    FOR_BENDERS,
    KINDS,
    assert_integer_point,
    assert_solved,
    by_scipy,
    enumerated,
    integer_blocks,
    servers,
)
from tests.support import assert_infeasible, assert_unbounded

INF = np.inf
ABLE = [name for name, entry in METHODS.items() if entry.integer]
every_method = pytest.mark.parametrize("method", ABLE)


def two_blocks(c, A, *bounds, integer=True):
    """Column 0 is the first stage; each of the two rows is a block, with its half of the other columns."""
    problem = qp.Problem(c, A, *bounds, integer=integer)
    return decomp.BlockProblem(problem, [1, 2], np.append(0, np.repeat([1, 2], len(c) // 2)))


@every_method
def test_against_enumeration(method):
    optima = []
    for kind in ["binary over integer"] + ["linking rows"] * (method != "benders"):
        for seed in range(8):
            blocks = integer_blocks(kind, seed, blocks=2)
            optima.append(enumerated(blocks.problem))
            assert_solved(blocks.problem, decomp.solve(blocks, method, mip_gap=0), optima[-1], 2e-9)
    assert np.isinf(optima).any() and np.isfinite(optima).sum() > 3


@every_method
def test_against_highs(method):
    for seed, kind in enumerate(3 * FOR_BENDERS if method == "benders" else KINDS):
        blocks = integer_blocks(kind, seed)
        assert_solved(blocks.problem, decomp.solve(blocks, method), by_scipy(blocks.problem))


@every_method
def test_the_units_of_rows_and_costs_do_not_matter(method):
    blocks = integer_blocks("binary over mixed", 1)
    p, unit = blocks.problem, 10.0 ** np.random.default_rng(0).uniform(-7, 5, blocks.row_block.size)
    rows = {"A": unit[:, None] * p.A.toarray(), "row_lower": unit * p.row_lower, "row_upper": unit * p.row_upper}
    for factor in (1e-8, 1e8):
        result = decomp.solve(blocks.replace(c=factor * p.c, offset=factor * p.offset, **rows), method)
        assert result.status == "optimal" and result.objective / factor == pytest.approx(by_scipy(p), rel=1e-4)


@every_method
def test_a_large_coefficient_does_not_open_a_closed_site(method):
    A = [[-1e7, 1, 0], [-1e7, 0, 1]]
    blocks = two_blocks([5, -10, -10], A, -INF, 0, 0, [1, 0.5, 0.5], integer=[True, False, False])
    assert_solved(blocks.problem, decomp.solve(blocks, method), -5.0)


@every_method
def test_infeasible_with_and_without_a_ray(method):
    odd = two_blocks([1, 1, 1], [[2, 2, 0], [1, 0, 1]], [3, 0], [3, 9], 0, [1, 5, 5])
    result = decomp.solve(odd, method)
    assert (result.status, result.ray, result.objective) == ("infeasible", None, INF) and "no single" in result.message
    beyond = odd.replace(row_lower=[30, 0], row_upper=[30, 9])
    assert_infeasible(beyond.problem, decomp.solve(beyond, method))
    result = decomp.solve(odd.replace(lower=[0, 0, 0.2], upper=[1, 5, 0.8]), method)
    assert result.status == "infeasible" and "column 2 admit no whole number" in result.message


@every_method
def test_unbounded_only_with_an_integer_point(method):
    A = [[2, 2, 0, 0, 0], [1, 0, 0, 1, -1]]
    blocks = two_blocks([1, 1, 1, -1, 0], A, [4, 0], [4, 0], 0, [1, 5, 5, INF, INF])
    result = decomp.solve(blocks, method)
    assert_unbounded(blocks.problem, result)
    assert_integer_point(blocks.problem, result)
    assert decomp.solve(blocks.replace(row_lower=[3, 0], row_upper=[3, 0]), method).status == "infeasible"


@every_method
def test_a_limit_returns_the_best_point_and_its_bound(method):
    blocks, seen = servers(scenarios=2), []
    p, optimum = blocks.problem, by_scipy(blocks.problem)
    result = decomp.solve(blocks, method, mip_gap=0, callback=lambda record: seen.append(record) or record.gap < INF)
    assert (result.status, result.history) == ("interrupted", seen)
    assert_integer_point(p, result)
    assert result.bound <= optimum <= result.objective + 1e-6
    assert (seen[-1].objective, seen[-1].bound) == (result.objective, result.bound)
    result = decomp.solve(blocks, method, time_limit=0)
    assert (result.status, result.objective, result.bound) == ("time_limit", INF, -INF)
    assert "no integer point" in result.message


@every_method
def test_a_warm_start_is_the_first_point(method):
    blocks = integer_blocks("binary over mixed", 1)
    first = decomp.solve(blocks, method)
    assert decomp.solve(blocks, method, warm_start=first, max_iter=1).objective == pytest.approx(first.objective)
    relaxation = decomp.solve(blocks.replace(integer=False))
    assert_solved(blocks.problem, decomp.solve(blocks, method, warm_start=relaxation), first.objective)


def test_costs_at_the_level_of_rounding_do_not_make_a_block_infeasible():
    mip = Mip(
        np.array([-1e-14, 0.0]), np.array([[2.0, -2.0]]), ([-INF], [1.0]), ([0.0] * 2, [INF] * 2), np.ones(2, bool)
    )
    assert mip.solve(lambda: None, 0.0) is Outcome.UNBOUNDED and mip.points and mip.bound == -INF


def test_a_problem_on_which_the_presolve_of_highs_loses_the_optimum():
    p, rng = random_blocks("trunk", 23).problem, np.random.default_rng(23)
    integer = (rng.random(p.c.size) < 0.4) & (p.upper - p.lower > 1)
    p = p.replace(integer=integer, row_lower=p.row_lower - rng.choice([0, 1]))
    assert_solved(p, decomp.solve(p, "highs"), -5.310627727)  # as without presolve, and by dantzig-wolfe


def test_ctrl_c_ends_a_search_of_highs():
    weights = np.random.default_rng(0).integers(100, size=(6, 50))  # a market split problem, which would take days
    half = weights.sum(axis=1) // 2
    threads, timer = set(threading.enumerate()), threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        problem = qp.Problem(np.zeros(50), weights, half, half, upper=1, integer=True)
        assert decomp.solve(problem, time_limit=0.1).status == "time_limit"
        result = decomp.solve(problem, callback=lambda record: None if record.iteration > 1 else timer.start())
    finally:
        timer.join()
        signal.signal(signal.SIGINT, usual)
    assert result.status == "interrupted" and set(threading.enumerate()) <= threads


def test_other_methods_refuse_and_name_the_able_ones():
    blocks = integer_blocks("mixed over mixed", 0)
    calls = [lambda name=name: decomp.solve(blocks, name) for name in METHODS if name not in ABLE]
    stages = [decomp.Stage([1], integer=True), decomp.Stage([1])]
    for call in [*calls, lambda: qp.solve(blocks.problem), lambda: decomp.stochastic_program(stages, expand=False)]:
        with pytest.raises(ValueError, match="cannot honour") as error:
            call()
        assert all(name in str(error.value) for name in ABLE)
    with pytest.raises(ValueError, match="column 0 links them and is not binary; use dantzig-wolfe or highs"):
        decomp.solve(blocks, "benders")
    with pytest.raises(ValueError, match="quadratic"):
        decomp.solve(qp.Problem([1], Q=[[1]], integer=True))
    with pytest.raises(ValueError, match="mip_gap must"):
        decomp.solve(blocks, mip_gap=-1)


def test_auto_says_where_the_problem_went():
    result = decomp.solve(integer_blocks("binary over integer", 1))
    assert result.method == "highs" and "handed it the whole problem: it has too few blocks" in result.message
    assert decomp.solve(servers(scenarios=60), max_iter=1).method == "benders"
    assert decomp.solve(servers(scenarios=60).replace(upper=2), time_limit=0).method == "highs"
    assert decomp.solve(servers(scenarios=100).replace(upper=2), time_limit=0).method == "dantzig-wolfe"


@pytest.mark.parametrize(("method", "work"), [("benders", "integer_solves"), ("dantzig-wolfe", "nodes")])
def test_the_answer_does_not_depend_on_the_workers(method, work):
    blocks = servers() if method == "benders" else integer_blocks("mixed linking rows", 0)
    alone, shared = (decomp.solve(blocks, method, n_jobs=count) for count in (1, 3))
    assert alone.info[work] == shared.info[work] > 1 and np.array_equal(alone.x, shared.x)
    assert_solved(blocks.problem, alone, by_scipy(blocks.problem))
