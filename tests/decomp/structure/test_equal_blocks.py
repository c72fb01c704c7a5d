import numpy as np
import scipy.sparse as sp

import decomp
import qp
from decomp.structure.equal_blocks import classes_of, structure
from qp.presolve import presolve
from tests.support import highs


def test_a_family_shares_depth_and_sizes():
    row_block, col_block = [3, 1, 2, 4, 5], [2, 1, 0, 1, 2, 3, 3, 4, 4, 5]
    A = np.equal.outer(row_block, col_block).astype(float)
    A[0, 2] = 1  # node 3 has one entry more than nodes 1 and 2; node 4 lies deeper; node 5 has fewer columns
    blocks = decomp.BlockProblem(qp.Problem(np.ones(10), A), row_block, col_block, [-1, 0, 0, 0, 1, 0])
    columns, rows = np.split(classes_of(blocks), [10])
    assert rows[0] == rows[1] == rows[2] and len(set(rows)) == 3
    assert columns[0] == columns[1] == columns[5] != columns[3] == columns[4] == columns[6] and len(set(columns)) == 6


def scenario_tree(seed):
    """Three stages. The nodes of a stage share a pattern, but differ in some coefficients and bounds."""
    rng = np.random.default_rng(seed)
    parent, depth, m, n = [-1, 0, 0, 1, 1, 2, 2], [0, 1, 1, 2, 2, 2, 2], 6, 9
    own, above = rng.random((3, m, n)) < 0.3, rng.random((3, m, n)) < 0.04
    stored = np.zeros((7, m, 7, n), bool)
    for k in range(7):
        stored[k, :, max(parent[k], 0)] = above[depth[k]]
        stored[k, :, k] = own[depth[k]]
    places = np.nonzero(stored.reshape(7 * m, 7 * n))
    values = rng.choice([0, -1, 1, 2], places[0].size, p=[0.03, 0.37, 0.4, 0.2])
    A = sp.csr_array((values, places), shape=(7 * m, 7 * n))

    def widths(size, choices):
        shared = rng.choice(choices, (3, size))[depth].ravel()
        return np.where(rng.random(shared.size) < 0.05, rng.choice(choices, shared.size), shared)

    x = rng.integers(0, 3, 7 * n)
    rows = A @ x - widths(m, [0, 0, 0, 1]), A @ x + widths(m, [0, 0, 0, np.inf])
    problem = qp.Problem(rng.normal(size=x.size), A, *rows, x - widths(n, [0, 1, 3]), x + widths(n, [0, 2, 3, 4]))
    return decomp.BlockProblem(problem, np.repeat(range(7), m), np.repeat(range(7), n), parent, 1.0)


def joined(A, row_label, col_label):
    entries = A.tocoo()
    return set(zip(row_label[entries.row], col_label[entries.col], strict=True))


def test_presolve_keeps_scenarios_alike_and_the_optimum():
    removed = 0
    for seed in range(60):
        blocks = scenario_tree(seed)
        full = structure(blocks, classes_of(blocks))
        reduction = presolve(blocks.problem, full)
        reduced, part = reduction.problem, full.part(reduction.rows, reduction.columns)
        assert joined(reduced.A, *part[:2]) <= joined(blocks.problem.A, *full[:2])
        entries = reduced.A.tocoo()
        places = np.c_[part.row_class[entries.row], part.col_class[entries.col]]
        patterns = [places[part.row_label[entries.row] == k].tolist() for k in range(7)]
        assert patterns[1] == patterns[2] and patterns[3] == patterns[4] == patterns[5] == patterns[6]
        optimum = highs(reduced)[1] if reduced.shape[1] else reduced.offset
        assert np.isclose(optimum, highs(blocks.problem)[1])
        removed += blocks.problem.shape[0] - reduced.shape[0]
    assert removed > 60 * 10


def test_a_row_on_the_parent_that_every_scenario_repeats_counts_once():
    A = np.zeros((9, 9))
    A[::3, :3] = [1, 2, 3]
    for k in range(3):
        A[3 * k + 1 : 3 * k + 3, [0, 1, 2, 3 + 2 * k, 4 + 2 * k]] = [[1, -1, 1, 2, 1], [1, 1, -1, 1, 3]]
    problem = qp.Problem(np.ones(9), A, A.sum(axis=1), A.sum(axis=1))
    blocks = decomp.BlockProblem(problem, np.repeat([1, 2, 3], 3), [0, 0, 0, 1, 1, 2, 2, 3, 3])
    reduced = presolve(problem, structure(blocks, classes_of(blocks))).problem
    binding = np.isfinite(reduced.row_lower)
    assert binding.sum() == np.linalg.matrix_rank(reduced.A.toarray()[binding]) == 7


def test_presolve_adds_no_entries_to_a_large_family_without_probabilities():
    few, many = (decomp.models.multicommodity_flow(count, 8) for count in (4, 40))
    assert [structure(blocks, classes_of(blocks)).may_fill for blocks in (few, many)] == [True, False]
