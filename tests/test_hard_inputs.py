"""Kinds of input that break other solvers: every method gets them right."""

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.kkt import schur
from qp.check.blame import fragile_rows
from qp.check.residuals import Verifier
from tests.hard_cases import ALL_METHODS, INF, KINDS, LINEAR, WITHOUT_LINKING_ROWS, Draft, eight_digits, solve
from tests.support import assert_infeasible, assert_optimal, assert_unbounded, highs

DEFAULTS = ["predictor-corrector", "direct", "schur", "auto"]
OTHERS = [method for method in ALL_METHODS if method not in DEFAULTS]


def changed(kind, *arguments, **keywords):
    KINDS[kind](draft := Draft(*arguments, **keywords))
    return draft


def assert_right(draft, problem, result, tol=1e-6):
    if draft.status == "optimal":
        assert_optimal(problem, result, tol=tol)
        assert draft.error(result) <= tol
    else:
        (assert_infeasible if draft.status == "infeasible" else assert_unbounded)(problem, result)


@pytest.fixture
def lanes(monkeypatch):
    """The levels that `schur` has eliminated in SIMD lanes."""
    levels, make = [], schur.Level
    monkeypatch.setattr(schur, "Level", lambda *arguments: levels.append(make(*arguments)) or levels[-1])
    return levels


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("quadratic", [False, True])
def test_the_default_methods_are_right(kind, quadratic):
    for seed, method in enumerate(DEFAULTS):
        draft = changed(kind, seed, quadratic=quadratic)
        blocks = draft.build()
        for presolve in (True, False):
            assert_right(draft, blocks.problem, solve(blocks, method, presolve=presolve))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("quadratic", [False, True])
def test_many_blocks_in_lanes(kind, quadratic, lanes):
    draft = changed(kind, 5, 35, quadratic)
    blocks = draft.build()
    assert_right(draft, blocks.problem, decomp.solve(blocks, "schur", presolve=not quadratic))
    assert lanes or kind in ("no_rows", "all_columns_fixed", "interleaved_labels")  # the last has no two patterns alike


@pytest.mark.parametrize("method", OTHERS)
def test_the_other_methods_are_right(method):
    for seed, kind in enumerate(KINDS):
        if method in LINEAR and kind == "wide_diagonal_q":
            continue
        quadratic = method not in LINEAR and seed % 2
        draft = changed(kind, seed, quadratic=quadratic, links=0 if method in WITHOUT_LINKING_ROWS else 2)
        result = solve(draft.build(), method, max_iter=600, n_jobs=1)
        assert result.status == draft.status, kind
        assert result.status != "optimal" or draft.error(result) <= 2e-5, kind


@pytest.mark.parametrize("method", [*ALL_METHODS, "auto"])
@pytest.mark.parametrize(
    ("problem", "status", "optimum"),
    [
        (qp.Problem([], offset=2), "optimal", 2),
        (qp.Problem([], np.zeros((2, 0)), -1, 1), "optimal", 0),
        (qp.Problem([], np.zeros((1, 0)), 1, 1), "infeasible", INF),
        (qp.Problem([0, 0], np.zeros((1, 2)), 0, 0, -INF), "optimal", 0),
        (qp.Problem([1, -1], upper=2), "optimal", -2),
        (qp.Problem([1, -1]), "unbounded", -INF),
        (qp.Problem([1, 1], [[1, 1]], 3, 3, 1, 1), "infeasible", INF),
    ],
)
def test_problems_with_next_to_nothing(method, problem, status, optimum):
    blocks = decomp.BlockProblem(problem, 1, 1, [-1, 0])
    if method in ("benders", "dantzig-wolfe") and problem.shape == (0, 0):
        with pytest.raises(ValueError, match="the problem has no blocks"):
            solve(blocks, method)
        return
    result = solve(blocks, method, max_iter=200)
    assert result.status == status and result.objective == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize("method", [*DEFAULTS, "partial-inverse"])
def test_results_are_in_the_callers_order(method):
    draft = Draft(0)
    draft.c, draft.Q = draft.c - draft.x, np.eye(draft.x.size)  # makes x unique
    draft.permute()
    result = solve(draft.build(), method)
    assert result.x == pytest.approx(draft.x, abs=1e-3)
    assert method == "predictor-corrector" or np.array_equal(result.block(2).x, result.x[draft.col_block == 2])


def with_a_sum_of_equations(seed, rounded):
    draft = Draft(seed, quadratic=seed % 2)
    first = draft.first_rows()[1]
    weights = draft.rng.uniform(0.2, 1, 3) @ np.eye(draft.y.size)[first : first + 3]
    total = rounded(weights @ draft.A @ draft.x)
    draft.add_row(rounded(weights @ draft.A), total, total, 1)
    return draft


@pytest.mark.parametrize("seed", range(10))
def test_a_rounded_sum_of_equations(seed):
    """The rows contradict each other by about 1e-8, which the default tolerance need not allow."""
    draft = with_a_sum_of_equations(seed, eight_digits)
    result = decomp.solve(draft.build())
    assert result.status in ("optimal", "inaccurate") and draft.error(result) <= 1e-6


def test_an_optimum_that_rounding_has_moved_comes_with_a_warning():
    moved = 0
    for seed in range(12):
        draft = with_a_sum_of_equations(seed, np.vectorize(lambda value: float(f"{value:.6g}")))
        result = decomp.solve(draft.build())
        if result.status == "optimal" and draft.error(result) > 1e-4:
            moved += 1
            assert f"row {result.y.size - 1}, which nearly depend on each other" in result.message
        assert "depend" not in decomp.solve(with_a_sum_of_equations(seed, np.asarray).build()).message
    assert moved >= 3


def test_a_chain_of_exact_differences_gets_no_warning():
    A = sp.csr_array(np.diff(np.eye(150), 4, axis=0))
    verifier = Verifier(qp.Problem(np.ones(150), A, 0, 0))
    assert not fragile_rows(verifier, verifier.measure(np.ones(150), np.full(146, 1e6)))


def test_a_point_far_along_a_ray_proves_nothing():
    settings = qp.settings.Settings(1e-8, 10)
    run = qp.run.Run(qp.Problem([-1, 0], [[1, -1], [1, -1]], [1e-3, -INF], [INF, 0]), "test", settings)
    run.offer(np.full(2, 1e12), np.zeros(2))
    assert run.offer_descent(np.ones(2)) and not run.solved
    run = qp.run.Run(qp.Problem([0.1, -0.1], [[1, -1]], 3, INF), "test", settings)
    assert run.offer(np.array([1e16 + 4, 1e16]), np.array([0.1])).error > 1e-3


def supply_chain(scenarios, stages, shortfall):
    """Stock bought in advance meets random demands. Without a `shortfall` price, recourse is not complete. Every
    third outcome has probability 0, and the largest demands are among those."""
    rng, n = np.random.default_rng(0), 12
    chance = rng.uniform(1, 2, scenarios) * (np.arange(scenarios) % 3 > 0)
    demand = rng.uniform(1, 3, (scenarios, n)) + (chance == 0)[:, None]
    routes = np.eye(n) + np.eye(n, k=1) + 0.5 * np.eye(n, k=3)
    A = np.block([[routes, np.eye(n), np.zeros((n, n))], [np.eye(n) + 0.1 * np.eye(n, k=-2), 0 * routes, np.eye(n)]])
    cost = np.concatenate([rng.uniform(0.1, 1, n), np.full(n, shortfall or 0), np.zeros(n)])
    upper = np.repeat([INF, INF if shortfall else 0, INF], n)
    bounds = np.hstack([demand, 0 * demand]), np.hstack([demand + INF, 0 * demand])
    T = {0: np.vstack([0 * routes, -np.eye(n)])}
    later = decomp.Stage(cost, A, *bounds, upper=upper, T=T, probability=chance / chance.sum())
    return decomp.stochastic_program([decomp.Stage(rng.uniform(1, 2, n)), *[later] * (stages - 1)])


def pruned(blocks, nodes):
    """The problem without some leaves."""
    p, rows, columns = blocks.problem, ~np.isin(blocks.row_block, nodes), ~np.isin(blocks.col_block, nodes)
    bounds = p.row_lower[rows], p.row_upper[rows], p.lower[columns], p.upper[columns]
    problem = qp.Problem(p.c[columns], p.A[rows][:, columns], *bounds)
    labels = blocks.row_block[rows], blocks.col_block[columns]
    return decomp.BlockProblem(problem, *labels, blocks.parent, blocks.probability)


@pytest.mark.parametrize("shortfall", [None, 20.0])
@pytest.mark.parametrize("tree", ["two stages", "three stages", "lopsided"])
def test_zero_probabilities_and_incomplete_recourse(tree, shortfall, lanes):
    blocks = supply_chain(48, 2, shortfall) if tree == "two stages" else supply_chain(7, 3, shortfall)
    if tree == "lopsided":
        blocks = pruned(blocks, [*np.flatnonzero(blocks.parent == 2), 9, 10, 30])
    optimum = highs(blocks.problem)[1]
    for options in ({}, {"reduced_tree": 1}, {"reduced_tree": 4}, {"reduced_tree": 4, "presolve": False}):
        assert_optimal(blocks.problem, decomp.solve(blocks, "schur", **options), optimum)
    assert lanes
    for method in ("auto", "direct", "benders", "birge-tang"):
        assert_optimal(blocks.problem, decomp.solve(blocks, method), optimum, tol=1e-5)


@pytest.mark.parametrize("method", decomp.methods.METHODS)
def test_more_workers_than_blocks(method):
    draft = Draft(0, 2, links=0 if method in WITHOUT_LINKING_ROWS else 2)
    blocks = draft.build()
    assert_right(draft, blocks.problem, decomp.solve(blocks, method, n_jobs=7), 2e-5)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_integer_and_unsorted_input_is_taken_and_nothing_is_changed(method):
    A = sp.csr_matrix((np.array([1, 1, 1, 3, 1], np.int16), [1, 0, 1, 2, 0], [0, 3, 5]), shape=(2, 3))
    c, demand, labels = np.array([3, 4, 3]), np.array([4, 6], np.uint8), np.array([0, 1, 2], np.int64)
    blocks = decomp.BlockProblem(qp.Problem(c, A, demand, upper=[9, 9, 9]), [1, 2], labels)
    p, start = blocks.problem, qp.solve(blocks.problem, max_iter=1)
    own = [p.c, p.A.data, p.A.indices, p.A.indptr, p.row_lower, p.row_upper, p.lower, p.upper, blocks.col_block]
    arrays = [c, A.data, A.indices, demand, labels, start.x, start.y, start.z, *own]
    before = [array.copy() for array in arrays]
    for warm_start in (None, start):
        assert_optimal(p, solve(blocks, method, warm_start=warm_start), 14, tol=1e-5)
    assert all(np.array_equal(now, then) for now, then in zip(arrays, before, strict=True))
