import numpy as np

import decomp
from tests.support import assert_optimal, highs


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
