"""`qp.check`, and the verdicts that rest on it."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from experiments.measuring.checks import kkt_error
from qp.check.certificates import improving_ray
from qp.check.residuals import Verifier
from qp.run import Run
from qp.settings import Settings
from tests.hard_cases import ALL_METHODS, INF, Draft, rounded_multiples, solve
from tests.support import assert_infeasible, assert_optimal, cases, needs_data


def errors(point):
    return point.primal_residual, point.dual_residual, point.gap


@pytest.mark.parametrize("seed", range(20))
def test_the_errors_ignore_units(seed):
    draft = Draft(seed, quadratic=seed % 2)
    x, y = (v + 1e-5 * draft.rng.normal(size=v.size) for v in (draft.x, draft.y))
    before = qp.check(draft.build().problem, x, y)
    rows, columns, objective = (10 ** draft.rng.uniform(-4, 4, size) for size in (y.size, x.size, 1))
    draft.scale(rows, columns, objective[0])
    after = qp.check(draft.build().problem, x / columns, objective * y / rows)
    assert 1e-7 < before.error < 1e-1 and errors(after) == pytest.approx(errors(before), rel=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_a_negligible_dual_residual_is_bounded_from_above(seed):
    draft = Draft(seed, quadratic=seed % 2)
    x, y = draft.x + 1e-6 * draft.rng.normal(size=draft.x.size), draft.y * (1 + 1e-14 * 10 ** (seed % 5))
    p = draft.build().problem
    exact, quick = Verifier(p).measure(x, y), Verifier(p, 1e-9).measure(x, y)
    assert exact.dual_residual <= quick.dual_residual <= max(exact.dual_residual, 1e-9)
    assert (quick.primal_residual, quick.gap) == (exact.primal_residual, exact.gap)


def test_only_a_tolerance_far_above_the_bound_gets_it_in_place_of_the_measure():
    p = qp.Problem([1, 0], [[1, 1], [0, 1]], [1, -INF], [INF, 0], lower=[0, -INF])
    x, y = np.array([1.0, 0.0]), np.array([1.0, -1 - 1e-13])
    exact = Verifier(p).measure(x, y).dual_residual
    loose, tight = (Run(p, "any", Settings(tol, 1)).measure(x, y).dual_residual for tol in (1e-8, 1e-12))
    assert 0 < tight == exact < 1e-12 < loose <= 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_a_far_origin_neither_hides_an_error_nor_makes_one(seed):
    draft = Draft(seed)
    miss, y = 1e-4 * draft.rng.normal(size=draft.x.size), draft.y
    before = qp.check(draft.build().problem, draft.x + miss, y)
    draft.shift(1e7 * draft.rng.normal(size=miss.size))
    problem = draft.build().problem
    assert qp.check(problem, draft.x, y).error <= 1e-8
    assert 0.1 < qp.check(problem, draft.x + miss, y).error / before.error < 10


@pytest.mark.parametrize("seed", range(20))
def test_a_point_that_passes_meets_the_textbook_conditions(seed):
    draft = Draft(seed, quadratic=seed % 2)
    problem = draft.build().problem
    for size in (0, 1e-10, 1e-7, 1e-4):
        point = qp.check(problem, draft.x + size * draft.rng.normal(size=draft.x.size), draft.y)
        assert kkt_error(problem, *point[:3]) <= 10 * point.error + 1e-13
        assert point.error <= 1e3 * size + 1e-13


def test_a_point_is_judged_as_given_and_in_the_callers_sense():
    p = qp.Problem([3, 2], [[1, 1]], -INF, 4, upper=[1, INF], maximize=True)
    assert qp.check(p, [1, 3], [2], [1, 0])[3:7] == (9, 0, 0, 0)
    assert qp.check(p, [1.5, 2.5], [2]).primal_residual > 0.1
    assert qp.check(p, [1, 3], [-2]).dual_residual > 0.1
    with pytest.raises(ValueError, match="x has shape"):
        qp.check(p, [1, 3, 0], [2])
    with pytest.raises(ValueError, match="not str"):
        qp.check("p", [1, 3], [2])


def test_the_function_and_the_package_share_a_name():
    script = "import qp.check.blame as b, qp; from qp.check import blame; assert b is blame and callable(qp.check)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9, 1e12, 1e15, 1e20, 1e100])
@pytest.mark.parametrize(("own", "other"), [(1, 1), (1e-6, 1), (1, 1e5)])
def test_a_point_cannot_pass_by_going_far_along_a_ray(far, own, other):
    """The first two columns cancel, and their difference must be both -1 and -2. The last row is unrelated."""
    rows = np.array([own, own, 1, 1, other])
    A = rows[:, None] * [[1, -1, 1, 0, 0], [1, -1, 0, 1, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]]
    b, point, zero = rows * [0, 0, 1, 2, 1], [far, far + 1, 1, 2, 1], np.zeros(5)
    least = 1e-6 if far <= 1e9 else 1e-7  # beyond that, the contradiction is in the twelfth digit of the terms
    assert qp.check(qp.Problem(zero, A, b, b), point, zero).primal_residual > least
    assert qp.check(qp.Problem(b, A.T, 0, 0, lower=-INF), zero, point, zero).dual_residual > least


@pytest.mark.parametrize("links", [2, 3, 4])
def test_units_grow_only_a_hundredfold_from_row_to_row(links):
    """Columns are v, u, and then pairs x, y with x - y = -(the x before). The last row is repeated with v = 2 added."""
    A, x = np.zeros((links + 3, 2 * links + 2)), np.array([2.0, 1.0])
    A[0, 0] = A[1, 1] = 1
    for k in range(1, links + 1):
        before = 1 if k == 1 else 2 * k - 2
        A[k + 1, [2 * k, 2 * k + 1, before]] = 1, -1, 1
        x = np.append(x, [4000.0**k, 4000.0**k + x[before]])
    A[-1], b = A[-2] + A[0], np.append([2, 1], np.zeros(links + 1))
    assert qp.check(qp.Problem(0 * x, A, b, b), x, 0 * b).primal_residual > 1e-3 / 100**links


@pytest.mark.parametrize("count", [100, 8760, 100_000])
def test_the_total_of_a_long_row_is_judged_by_its_own_size(count):
    """The first columns are 1, the next is their total, and the last is that total rounded to nine digits."""
    totals = np.array([[1.0] * count + [-1, 0], [0] * count + [1, -1]])
    b, x = np.append(np.ones(count), [0, 0]), np.append(np.ones(count), [count, count * (1 + 1e-9)])
    problem = qp.Problem(0 * x, sp.vstack([sp.eye_array(count, count + 2), totals]), b, b)
    assert qp.check(problem, x, 0 * b).error < 1e-9


def test_large_penalties_do_not_loosen_the_gap():
    p = qp.Problem([1, 2, 1e12], [[1, 1, 1]], 1, INF)
    assert qp.check(p, [0.999, 0.001, 0], [1]).gap > 1e-4


def test_rows_that_contradict_each_other_are_named():
    totals = [10_000_000, 10_000_001]
    problem = qp.Problem([1, 2], [[1, 1], [1, 1]], totals, totals, row_names=["first", "second"])
    result = qp.solve(problem)
    assert result.status == "infeasible" and result.primal_residual > 4e-8
    assert "(first)" in result.message and "(second)" in result.message
    assert qp.solve(problem, tol=1e-6).status == "optimal"


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("total", [1e-12, 1, 1e7])
def test_every_method_names_rows_that_differ_by_ten_times_tol(method, total):
    totals = [total, total * (1 + 1e-5)]
    problem = qp.Problem([1, 2], [[1, 1], [1, 1]], totals, totals, row_names=["first", "second"])
    result = solve(decomp.BlockProblem(problem, 1, [0, 1]), method, n_jobs=1, tol=1e-6)
    assert_infeasible(problem, result)
    assert "(first)" in result.message and "(second)" in result.message


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_contradiction_in_the_twelfth_digit_is_no_proof(method):
    totals = [1e7, 1e7 + 1e-5]
    blocks = decomp.BlockProblem(qp.Problem([1, 2], [[1, 1], [1, 1]], totals, totals), 1, [0, 1])
    assert_optimal(blocks.problem, solve(blocks, method, n_jobs=1), 1e7, 2e-6)


def test_a_row_that_nearly_copies_another_counts():
    totals = [1e7, 10_000_000.5]
    problem = qp.Problem([0, 1], [[1, 1], [1, 1.0000001]], totals, totals)
    assert_optimal(problem, qp.solve(problem), 5e6)


@pytest.mark.parametrize("seed", range(6))
def test_rounded_copies_solve_at_a_looser_tolerance(seed):
    rounded_multiples(draft := Draft(seed))
    problem = draft.build().problem
    strict = qp.solve(problem)
    if strict.status == "optimal":  # rounding can leave the rows within the tolerance of each other
        assert kkt_error(problem, strict.x, strict.y, strict.z) <= 1e-8
    else:
        assert strict.status in ("infeasible", "inaccurate")
        assert "row" in strict.message or strict.primal_residual <= 1e-8
    assert strict.primal_residual == qp.check(problem, strict.x, strict.y).primal_residual
    assert_optimal(problem, qp.solve(problem, tol=1e-5), tol=1e-5)


def test_a_cost_that_is_a_rounded_zero_makes_no_ray():
    p = qp.Problem([-1e-17, 1, 0], [[1, 0, -1], [0, 1, 0]], [0, 1], [0, np.inf])
    assert improving_ray(Verifier(p), np.array([1.0, 0, 1])) is None
    assert qp.solve(p).status == "optimal"
    in_a_tiny_unit = qp.Problem([-1e-17, 1, 0], [[1e-17, 1, -1], [1e-17, 1, 0]], [0, 1], [0, np.inf])
    assert improving_ray(Verifier(in_a_tiny_unit), np.array([1e17, 0, 1])) is not None


@needs_data
@pytest.mark.parametrize("name", ["bandm", "boeing2", "brandy", "recipe", "stocfor1"])
def test_zeros_that_rounding_has_spoilt(name):
    case, rng = cases("netlib")[name], np.random.default_rng(0)
    p = decomp.read(case["paths"][0]).problem
    rows, costs = (1e-17 * rng.normal(size=size) for size in p.shape)
    noisy = qp.Problem(p.c + costs, p.A, p.row_lower + rows, p.row_upper + rows, p.lower, p.upper)
    assert_optimal(noisy, qp.solve(noisy), float(case["optimum"]))


@needs_data
@pytest.mark.parametrize(("name", "method"), [("agg", "carpenter-shanno"), ("fffff800", "cvxopt")])
def test_rows_near_zero_in_a_model_of_large_values_are_refined(name, method):
    problem = decomp.read(cases("netlib")[name]["paths"][0]).problem
    result = qp.solve(problem, method)
    assert result.status == "optimal" and kkt_error(problem, result.x, result.y, result.z) <= 3e-6


@needs_data
@pytest.mark.parametrize("name", ["pypsa_grid_small", "pypsa_node_small"])
def test_models_in_megawatts(name):
    case = cases("tools")[name]
    problem = decomp.read(case["paths"][0]).problem
    assert_optimal(problem, qp.solve(problem), float(case["optimum"]))


def test_a_state_may_decay_beyond_the_range_of_doubles():
    """From x = 1, each next state is 0.7 of the last. Rounding ruins those near 1e-320."""
    steps = 2100
    A, start = sp.eye_array(steps) - 0.7 * sp.eye_array(steps, k=-1), 1.0 * (np.arange(steps) == 0)
    p, x = qp.Problem(np.zeros(steps), A, start, start, -INF), 0.7 ** np.arange(steps)
    assert qp.check(p, x, 0 * x).primal_residual < 1e-12
    assert qp.check(p, x * (x > 1e-100), 0 * x).primal_residual > 1e-3


@pytest.mark.parametrize("tiny", [1e-10, 1e-12])
def test_a_tiny_entry_may_be_all_that_sets_the_optimum(tiny):
    """This is  min x  with  x >= w >= 1,  in other units."""
    p = qp.Problem([1 / tiny, 0], [[1, -tiny], [0, 1]], [0, 1], INF)
    assert qp.check(p, [0, 1], [0, 0]).error > 0.9
    assert decomp.solve(p).objective == pytest.approx(1)
    A = [[1, 1, -tiny, -tiny], [0, 0, 1, 2], [1, 2, 0, 0]]
    assert decomp.solve(qp.Problem([1] * 4, A, [0, 1, -INF], [INF, INF, tiny / 10])).status == "infeasible"
