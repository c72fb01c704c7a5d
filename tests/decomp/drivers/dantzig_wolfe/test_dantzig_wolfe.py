"""What is the method's own. It also takes the tests of all drivers, and those of all methods for integer columns."""

import numpy as np
import pytest

import decomp
import qp
from tests.integer_cases import assert_solved, enumerated


def test_a_block_whose_search_is_cut_short_is_searched_further(monkeypatch):
    monkeypatch.setattr("decomp.drivers.columns.pricing._FIRST_NODES", 1)
    rng = np.random.default_rng(0)
    weights = rng.integers(20, 99, (4, 16))
    part = qp.Problem(-weights.sum(axis=0) - rng.random(16), weights, row_upper=400, upper=1, integer=True)
    blocks = decomp.BlockProblem.from_blocks([part], [np.ones((1, 16))], row_upper=16)
    result = decomp.solve(blocks, "dantzig-wolfe")
    assert_solved(part, result, enumerated(part))
    assert result.info["nodes"] > 1


def test_the_lagrangian_bound_of_the_root_beats_the_relaxation():
    knapsack = qp.Problem([-3, -2], [[2, 2]], row_upper=3, upper=1, integer=True)  # its relaxation gives -4
    blocks = decomp.BlockProblem.from_blocks([knapsack] * 2, [[[1, 0]]] * 2, row_upper=1)
    result = decomp.solve(blocks, "dantzig-wolfe")
    assert_solved(blocks.problem, result, -5.0)
    assert result.info["nodes"] == 1 and decomp.solve(blocks.replace(integer=False)).objective == pytest.approx(-7)
