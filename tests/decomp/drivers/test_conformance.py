"""What every coordination driver promises."""

import pickle
from itertools import product

import numpy as np
import pytest

import decomp
import qp
from decomp import models
from decomp.parallel.workers import Threads
from qp.methods import SUBSOLVERS
from tests.block_cases import SHAPES, planted_blocks, random_blocks
from tests.support import DATA, assert_optimal, cases, highs, needs_data

pytestmark = pytest.mark.filterwarnings("ignore:.*relaxed")
INF = np.inf
FOR_QPS = ["partial-inverse", "dqa", "smoothed-penalty"]
DRIVERS = [*FOR_QPS, "dantzig-wolfe"]


@pytest.fixture(params=DRIVERS)
def driver(request):
    return request.param


def optimum(blocks):
    status, value = highs(blocks.problem)
    assert status == "optimal"
    return value


def changed(blocks, **changes):
    names = ("c", "A", "row_lower", "row_upper", "lower", "upper", "Q", "offset", "maximize")
    problem = qp.Problem(**{name: getattr(blocks.problem, name) for name in names} | changes)
    return decomp.BlockProblem(problem, blocks.row_block, blocks.col_block, blocks.parent)


def assert_infeasible(p, result):
    """The ray's combination of the rows cannot reach, within the columns' bounds, what the rows' bounds demand."""
    assert result.status == "infeasible"
    y = result.ray
    a = np.where(np.abs(p.A.T @ y) > 1e-8 * (abs(p.A).T @ np.abs(y)), p.A.T @ y, 0.0)
    demand = y[y > 0] @ p.row_lower[y > 0] + y[y < 0] @ p.row_upper[y < 0]
    assert a[a > 0] @ p.upper[a > 0] + a[a < 0] @ p.lower[a < 0] < demand


@pytest.mark.parametrize("driver", FOR_QPS)
@pytest.mark.parametrize("subsolver", SUBSOLVERS)
@pytest.mark.parametrize(("shape", "quadratic"), [("rows", False), ("both", True), ("tree", False)])
def test_every_subsolver_agrees_with_highs(driver, subsolver, shape, quadratic):
    blocks = random_blocks(shape, 2, quadratic)
    result = decomp.solve(blocks, driver, subsolver, max_iter=2000)
    assert_optimal(blocks.problem, result, optimum(blocks))


@pytest.mark.parametrize(
    ("driver", "shape", "quadratic"),
    [
        *product(FOR_QPS, SHAPES, (False, True)),
        *(("dantzig-wolfe", shape, False) for shape in SHAPES if shape != "flat"),
    ],
)
def test_every_structure_reaches_its_planted_optimum(driver, shape, quadratic):
    for seed in range(2):
        blocks, value = planted_blocks(shape, seed, quadratic)
        assert_optimal(blocks.problem, decomp.solve(blocks, driver, max_iter=2000), value)


def test_maximisation_and_units(driver):
    blocks = random_blocks("both", 3)
    p, rng = blocks.problem, np.random.default_rng(0)
    rows, columns = (10 ** rng.uniform(-2, 2, size) for size in p.shape)
    scaled = changed(
        blocks,
        c=-1e3 * p.c * columns,
        A=rows[:, None] * p.A.toarray() * columns,
        row_lower=rows * p.row_lower,
        row_upper=rows * p.row_upper,
        lower=p.lower / columns,
        upper=p.upper / columns,
        maximize=True,
    )
    assert_optimal(scaled.problem, decomp.solve(scaled, driver, max_iter=2000), optimum(scaled))


@pytest.mark.parametrize("size", [*models.THESIS_SIZES, (32, 20)], ids=str)
def test_the_thesis_sizes_with_independent_costs(driver, size):
    blocks = models.thesis_blocks(*size, independent_cost=True)
    assert_optimal(blocks.problem, decomp.solve(blocks, driver, max_iter=10_000), optimum(blocks))


@needs_data
@pytest.mark.parametrize(
    ("driver", "path"),
    [
        *product(DRIVERS, ["dec/ken-07", "dec/atm_5_10_1", "smps/lands", "smps/farmer_pysp"]),
        *product(FOR_QPS, ["dec/pds-02", "smps/pltexpA2_6"]),
    ],
)
def test_public_models(driver, path):
    folder, name = path.split("/")
    blocks, tol = decomp.read(DATA / path), 1e-4 if driver == "smoothed-penalty" else 1e-6
    result = decomp.solve(blocks, driver, tol=tol, max_iter=2000)
    assert_optimal(blocks.problem, result, float(cases(folder)[name]["optimum"]), tol)


@needs_data
@pytest.mark.parametrize("driver", FOR_QPS)
def test_a_row_whose_terms_cancel_is_met_to_the_size_of_the_activities(driver):
    blocks = decomp.read(DATA / "smps/sgpf3y3")
    result, p = decomp.solve(blocks, driver, tol=1e-4), blocks.problem
    activity = p.A @ result.x
    assert result.status == "optimal"
    assert np.maximum(p.row_lower - activity, activity - p.row_upper).max() <= 1e-4 * (1 + np.abs(activity).max())


def test_empty_blocks_empty_rows_and_a_column_only_in_linking_rows(driver):
    A = [[1, 1, 1], [0, 0, 0], [0, 2, 0], [1, -1, 0]]
    problem = qp.Problem([3, 1, 2], A, [4, -1, -INF, -INF], [4, 1, 3, INF])
    result = decomp.solve(decomp.BlockProblem(problem, [0, 2, 1, 0], [0, 1, 4]), driver)
    assert_optimal(problem, result, 6.5)


def test_a_block_that_is_unbounded_alone_is_no_obstacle(driver):
    parts = [qp.Problem([-1, 0], [[1, -1]], 0, 0), qp.Problem([-2], lower=-INF)]
    blocks = decomp.BlockProblem.from_blocks(parts, [[[1, 0], [0, 1]], [[1], [-1]]], [-INF, 1], [5, INF])
    assert_optimal(blocks.problem, decomp.solve(blocks, driver), -7.0)


def test_infeasible_blocks_are_named(driver):
    good, bad = qp.Problem([1, 1], [[1, 1]], 1, 2), qp.Problem([1, 1], [[1, 1], [1, 2]], [3, -INF], [INF, 2])
    for parts, message in (([good, bad, good], "block 2 is"), ([bad, good, bad], "blocks 1, 3 are")):
        blocks = decomp.BlockProblem.from_blocks(parts, [[[1, 0]]] * 3, row_upper=9)
        result = decomp.solve(blocks, driver)
        assert_infeasible(blocks.problem, result)
        assert result.message.startswith(f"{message} infeasible; row ")


def test_an_empty_row_that_excludes_zero(driver):
    blocks = decomp.BlockProblem(qp.Problem([1, 1], [[1, 1], [0, 0]], 1), [0, 2], [1, 2])
    result = decomp.solve(blocks, driver)
    assert result.status == "infeasible" and result.message.startswith("block 2 is infeasible; row ")


@pytest.mark.parametrize("shift", [1.3, 100.0])
def test_linking_rows_that_cannot_be_met(driver, shift):
    blocks = models.thesis_blocks(4, 10, independent_cost=True)
    level = blocks.problem.row_lower * np.where(blocks.row_block == 0, shift, 1.0)
    blocks = changed(blocks, row_lower=level, row_upper=level)
    result = decomp.solve(blocks, driver, max_iter=2000)
    assert_infeasible(blocks.problem, result)
    assert "linking rows" in result.message


def test_blocks_that_cannot_agree_on_a_free_linking_column(driver):
    problem = qp.Problem([1, 1, 1], [[1, -1, 0], [1, 0, 1]], [2, 1], [2, 1], lower=[-INF, 0, 0])
    assert_infeasible(problem, decomp.solve(decomp.BlockProblem(problem, [1, 2], [0, 1, 2]), driver, max_iter=2000))


@pytest.mark.parametrize("shape", ["rows", "both", "tree", "apart"])
def test_random_costs_on_open_bounds(driver, shape):
    verdicts = []
    for seed in range(3):
        blocks = random_blocks(shape, seed)
        c = np.random.default_rng(seed).normal(size=blocks.col_block.size)
        lower, upper = np.where(c > 0, -INF, blocks.problem.lower), np.where(c < 0, INF, blocks.problem.upper)
        blocks = changed(blocks, c=c, lower=lower, upper=upper)
        p, result = blocks.problem, decomp.solve(blocks, driver, max_iter=2000)
        verdicts.append(result.status)
        assert result.status == highs(p)[0]
        if result.status == "unbounded":
            change = p.A @ result.ray
            assert p.c @ result.ray < 0 and result.primal_residual <= 1e-6
            assert (change[np.isfinite(p.row_lower)] > -1e-8).all() and (change[np.isfinite(p.row_upper)] < 1e-8).all()
    assert "unbounded" in verdicts


def test_a_ray_without_a_feasible_point_is_infeasible(driver):
    parts = [qp.Problem([-1, 1], upper=[INF, 1]), qp.Problem([1], upper=1)]
    blocks = decomp.BlockProblem.from_blocks(parts, [[[0, 1]], [[1]]], row_lower=2.01)
    assert_infeasible(blocks.problem, decomp.solve(blocks, driver, max_iter=2000))


def test_limits_callback_and_history(driver):
    blocks, seen = models.thesis_blocks(8, 20, independent_cost=True), []
    result = decomp.solve(blocks, driver, max_iter=3, callback=seen.append)
    assert (result.status, result.iterations, result.history) == ("iteration_limit", 3, seen)
    assert sum(record.inner_iterations for record in seen) > 0
    assert 0 < result.info["simulated_parallel_time"] < result.info["sequential_time"]
    assert decomp.solve(blocks, driver, callback=lambda record: record.iteration == 2).status == "interrupted"
    assert decomp.solve(blocks, driver, time_limit=0).status == "time_limit"


@pytest.mark.parametrize("shape", ["rows", "tree"])
def test_a_warm_start_saves_rounds(driver, shape):
    blocks = random_blocks(shape, 4)
    first = decomp.solve(blocks, driver)
    assert decomp.solve(blocks, driver, warm_start=first).iterations == 0
    near = changed(blocks, c=blocks.problem.c * (1 + 1e-4 * np.cos(np.arange(blocks.col_block.size))))
    warm = decomp.solve(near, driver, warm_start=first)
    assert_optimal(near.problem, warm, optimum(near))
    assert warm.iterations <= decomp.solve(near, driver).iterations


class Remote(Threads):
    """Workers that, like those in other processes, get and give nothing but pickled data."""

    def place(self, make, arguments):
        shards = super().place(*pickle.loads(pickle.dumps((make, arguments))))
        direct = shards.run_each
        shards.run_each = lambda step, own: pickle.loads(pickle.dumps(direct(step, pickle.loads(pickle.dumps(own)))))
        return shards


def test_the_answer_does_not_depend_on_the_workers_or_on_pauses(driver, monkeypatch):
    blocks = random_blocks("both", 1)
    alone = decomp.solve(blocks, driver, n_jobs=1)
    monkeypatch.setattr("decomp.drivers.shards._LEAST_SHARD", 1)
    monkeypatch.setattr("decomp.parallel.pausable._SLICE", 0.0)
    monkeypatch.setattr("qp.subproblem.resolve._BUDGET", 5000.0)
    monkeypatch.setattr("decomp.methods.Threads", Remote)
    shared = decomp.solve(blocks, driver, n_jobs=3)
    assert (alone.info["shares"], shared.info["shares"]) == (1, 3)
    assert np.array_equal(alone.x, shared.x) and np.array_equal(alone.y, shared.y)
