"""`approximate-newton` and `pcg` on linear and quadratic programs."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.kkt.approximate_newton.options import InnerOptions
from decomp.kkt.approximate_newton.pieces import separate
from decomp.kkt.approximate_newton.solver import Separable
from decomp.kkt.pcg.preconditioner import BlockPreconditioner
from qp.run import Run
from qp.runtime.team import ALONE
from qp.settings import Settings
from tests.block_cases import SHAPES, planted_blocks, random_blocks
from tests.nonlinear_cases import assert_kkt, quadratic
from tests.support import assert_optimal, cases, needs_data

VARIANTS = [
    ("approximate-newton", {}),
    ("approximate-newton", {"preconditioner": "replicate", "compensation": 0, "loosest": 0.95}),
    ("pcg", {}),
    ("pcg", {"recurrence": "paper"}),
]


@pytest.mark.parametrize(("method", "options"), VARIANTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_planted_optima(method, options, shape):
    for seed in range(4):
        blocks, optimum = planted_blocks(shape, seed, quadratic=seed % 2)
        result = decomp.solve(blocks, method, presolve=seed > 1, **options)
        assert_optimal(blocks.problem, result, optimum, tol=1e-5)


@pytest.mark.parametrize("method", ["approximate-newton", "pcg"])
def test_infeasible_unbounded_and_rowless_problems(method):
    def status(c, A, row_lower, row_upper, row_block):
        blocks = decomp.BlockProblem(qp.Problem(c, A, row_lower, row_upper), row_block, [1, 2])
        return decomp.solve(blocks, method, presolve=False).status

    assert status([1, 1], [[1, 0], [0, 1], [1, 1]], [1, 1, 0], [2, 2, 1], [1, 2, 0]) == "infeasible"
    assert status([-1, 0], [[1, -1]], 0, 0, [0]) == "unbounded"
    assert status([1, 2], None, 0, 0, []) == "optimal"


def newton_matrix(shape):
    blocks = random_blocks(shape, 1)
    A = blocks.problem.A
    is_row = np.arange(sum(A.shape)) >= A.shape[1]
    return sp.block_array([[None, A.T], [A, None]], format="csr"), is_row, np.append(blocks.col_block, blocks.row_block)


@pytest.mark.parametrize("replicate", [False, True])
@pytest.mark.parametrize("shape", ["rows", "columns", "both"])
def test_no_piece_holds_two_blocks(shape, replicate):
    matrix, is_row, block = newton_matrix(shape)
    pieces = separate(matrix, is_row, block, replicate, root_first=False)
    count, piece = sp.csgraph.connected_components(pieces.matrix)
    assert all(len(set(block[pieces.unknown[piece == k]]) - {0}) <= 1 for k in range(count))
    copies = sp.csr_array((np.ones(pieces.unknown.size), (pieces.unknown, np.arange(pieces.unknown.size))))
    stacked, kept = pieces.matrix.copy(), matrix.copy()
    stacked.data *= matrix.data[pieces.source]
    kept.data *= ~pieces.dropped
    assert (copies @ stacked @ copies.T).toarray() == pytest.approx(kept.toarray())


def factored(shape, **options):
    """A solver and its run, with dense copies of K and of the partition's M, and a right-hand side."""
    matrix, is_row, block = newton_matrix(shape)
    rng, sign = np.random.default_rng(0), np.where(is_row, 1, -1)
    diagonal, rhs = sign * rng.uniform(0.5, 2, sign.size), rng.normal(size=sign.size)
    run, options = Run(qp.Problem([1]), "", Settings(1e-6, 10)), InnerOptions(compensation=0, **options)
    solver = Separable(matrix, sign, is_row, block, options, run, ALONE)
    assert solver.factor(matrix, diagonal)
    kept = matrix.copy()
    forward = options.root_first & (block[matrix.indices] == 0)
    kept.data *= ~separate(matrix, is_row, block, False, options.root_first).dropped | forward
    return solver, run, matrix.toarray() + np.diag(diagonal), kept.toarray() + np.diag(diagonal), rhs


@pytest.mark.parametrize(("root_first", "borders"), [(False, 2), (True, 1)])
@pytest.mark.parametrize("shape", ["rows", "columns", "both"])
def test_gmres_ends_within_the_rank_of_the_border_and_the_radius_is_right(shape, root_first, borders):
    solver, run, K, M, rhs = factored(shape, root_first=root_first)
    x, iterations = solver.solve(rhs, 1e-9)
    assert x == pytest.approx(np.linalg.solve(K, rhs), abs=1e-8)
    assert 0 < iterations <= borders * run.info["linking"]
    values = np.linalg.eigvals(np.linalg.solve(M, K))
    assert solver.spectral_radius() == pytest.approx(np.abs(1 - values).max(), rel=0.03)


@pytest.mark.parametrize("shape", ["rows", "columns", "both"])
def test_an_inexact_solve_ends_on_the_papers_test_and_not_the_loops(shape):
    solver, _, K, M, rhs = factored(shape, inexact=True, root_first=False, loosest=0.5, refinements=0)
    left, whole = (np.linalg.norm(np.linalg.solve(M, v)) for v in (rhs - K @ solver.solve(rhs, 1e-12)[0], rhs))
    assert 1e-6 < left / whole <= 0.5


def test_the_loop_does_not_refine_inexact_steps():
    blocks, optimum = planted_blocks("columns", 0, quadratic=True)
    result = decomp.solve(blocks, "approximate-newton", recurrence="paper")
    assert_optimal(blocks.problem, result, optimum, tol=1e-5)
    assert result.info["refinements"] == 0


@pytest.mark.parametrize(("coupling", "converges"), [(0.3, True), (3.0, False)])
def test_the_simple_iteration_converges_if_the_radius_is_below_one(coupling, converges):
    rows = {"A": [[1, coupling], [coupling, 1]], "row_lower": 1, "row_upper": 1}
    problem = quadratic([0, 0], [1, 2], np.eye(2), **rows, row_block=[1, 2], col_block=[1, 2])
    result = decomp.solve(problem, "approximate-newton", inner="simple", compensation=0, max_iter=60)
    assert result.info["spectral_radius"] == pytest.approx(coupling, rel=0.05)
    assert result.info["gmres_iterations"] == 0
    if converges:
        assert_kkt(problem, result)
    else:
        assert result.status != "optimal" and "spectral radius below 1" in result.message


def test_the_pcg_preconditioner_is_equation_31():
    blocks, rng = random_blocks("both", 2), np.random.default_rng(0)
    A, rows, columns = blocks.problem.A.toarray(), blocks.row_block, blocks.col_block
    weights, rhs, expected = rng.uniform(1, 2, columns.size), rng.normal(size=rows.size), np.eye(rows.size)
    for k in set(rows):
        part = A * (rows == k)[:, None]
        expected += part * weights * np.where((columns == 0) & (k > 0), 0.3, 1) @ part.T
    preconditioner = BlockPreconditioner(sp.csr_array(A.T), columns, rows, 0.3, ALONE)
    assert preconditioner.factor(weights, np.ones(rows.size), lambda: None)
    assert preconditioner.solve(rhs) == pytest.approx(np.linalg.solve(expected, rhs))


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        ("approximate-newton", "preconditioner", 3),
        ("approximate-newton", "loosest", 1),
        ("approximate-newton", "compensation", -1),
        ("approximate-newton", "gamma", 2),
        ("pcg", "alpha", 2),
        ("pcg", "max_steps", 0),
    ],
)
def test_bad_options_are_named(method, option, value):
    with pytest.raises(ValueError, match=option):
        decomp.solve(random_blocks("rows", 0), method, **{option: value})


def public(name, **options):
    case = {**cases("smps"), **cases("dec")}[name]
    with warnings.catch_warnings(action="ignore"):
        return decomp.read(case["paths"][0].parent, **options), float(case["optimum"] or "nan")


@needs_data
@pytest.mark.parametrize(
    "name",
    ["pltexpA2_6", "pltexpA2_16", "fxm2_6", "fxm2_16", "4node_16", "stormG2_8", "stormG2_27", "ken-07", "pds-02"],
)
def test_approximate_newton_needs_about_the_iterations_of_direct(name):
    blocks, optimum = public(name)
    result = decomp.solve(blocks, "approximate-newton")
    assert_optimal(blocks.problem, result, optimum)
    assert result.iterations <= decomp.solve(blocks, "direct", tol=1e-6).iterations + 3
    assert sum(record.inner_iterations for record in result.history) == result.info["gmres_iterations"] > 0


@needs_data
@pytest.mark.parametrize("name", ["pltexpA2_6", "4node_16", "stormG2_8", "ssn"])
def test_pcg_on_public_problems(name):
    blocks, optimum = public(name, scenarios=80 if name == "ssn" else None)
    result = decomp.solve(blocks, "pcg")
    assert_optimal(blocks.problem, result, decomp.solve(blocks, "direct").objective if name == "ssn" else optimum)
    assert sum(record.inner_iterations for record in result.history) == result.info["pcg_steps"] > 0
