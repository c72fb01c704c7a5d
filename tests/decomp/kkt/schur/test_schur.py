import numpy as np
import pytest

import decomp
from tests.block_cases import SHAPES, planted_blocks
from tests.support import assert_optimal, cases, highs, needs_data


@pytest.mark.parametrize("method", ["schur", "direct", "auto"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("quadratic", [False, True])
def test_planted_optima_in_shuffled_order(method, shape, quadratic):
    for seed in range(5):
        blocks, optimum = planted_blocks(shape, seed, quadratic)
        assert_optimal(blocks.problem, decomp.solve(blocks, method), optimum)


def test_every_number_of_workers_gives_the_same_digits():
    blocks = decomp.models.capacity_expansion(70, 3, 12)
    results = [decomp.solve(blocks, "schur", n_jobs=jobs) for jobs in (1, 2, 5, 30)]
    assert_optimal(blocks.problem, results[0])
    assert all(np.array_equal(r.x, results[0].x) and np.array_equal(r.y, results[0].y) for r in results)


@pytest.mark.parametrize(
    "options", [{"reduced_tree": 1}, {"reduced_tree": 4}, {"reduced_tree": 99, "weighted_path": False}]
)
@pytest.mark.parametrize("cap", [None, 0.12])
def test_the_reduced_tree_start_reaches_the_optimum(options, cap):
    blocks = decomp.models.capacity_expansion(12, 2, 6, emission_cap=cap)
    result = decomp.solve(blocks, "schur", **options)
    assert_optimal(blocks.problem, result, highs(blocks.problem)[1])
    assert result.info["reduced_iterations"] > 0


@needs_data
@pytest.mark.filterwarnings("ignore")
def test_the_reduced_tree_start_saves_a_third_of_the_iterations():
    problems = [decomp.read(cases("smps")[name]["paths"][-1]) for name in ("fxm3_6", "pltexpA4_6", "stormG2_27")]
    cold, warm = (sum(decomp.solve(p, "schur", reduced_tree=k).iterations for p in problems) for k in (0, 4))
    assert warm <= 2 / 3 * cold


PUBLIC = [
    pytest.param(case, id=name)
    for folder in ("smps", "dec")
    for name, case in cases(folder).items()
    if case["status"] == "optimal" and int(case["rows"]) < 70_000
]


@needs_data
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", PUBLIC)
def test_public_problems(case):
    blocks = decomp.read(case["paths"][0].parent)
    assert_optimal(blocks.problem, decomp.solve(blocks, "schur"), float(case["optimum"]))


def test_a_reduced_tree_saves_iterations_on_capacity_expansion():
    program = decomp.models.capacity_expansion(150, 4, 12, seed=2)
    cold, warm = (decomp.solve(program, "schur", correctors="weighted", reduced_tree=count) for count in (0, 4))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-7) and warm.iterations <= 0.85 * cold.iterations


def test_a_reduced_tree_saves_iterations_on_average_where_steps_overshoot():
    programs = [decomp.models.capacity_expansion(150, 4, 12, seed=seed) for seed in range(6)]
    cold, warm = ([decomp.solve(program, "schur", reduced_tree=count) for program in programs] for count in (0, 4))
    assert [r.objective for r in warm] == pytest.approx([r.objective for r in cold], rel=1e-7)
    assert sum(r.iterations for r in warm) <= 0.9 * sum(r.iterations for r in cold)
