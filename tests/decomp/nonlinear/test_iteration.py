import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import decomp
from tests.block_cases import random_blocks
from tests.nonlinear_cases import HS71_OPTIMUM, HS71_SOLUTION, assert_kkt, hs71, quadratic
from tests.support import highs

both = pytest.mark.parametrize("method", ["direct", "approximate-newton"])
FLAT, DISC = np.zeros((2, 2)), 2 * np.eye(2)


@both
def test_published_solution_and_the_meaning_of_y(method):
    result = decomp.solve(problem := hs71(), method)
    assert_kkt(problem, result)
    assert result.objective == pytest.approx(HS71_OPTIMUM, rel=1e-6)
    assert result.block(2).x == pytest.approx(HS71_SOLUTION[2:], abs=1e-4)
    moved = decomp.solve(hs71(row_lower=[25.01, 40]))
    assert (moved.objective - HS71_OPTIMUM) / 0.01 == pytest.approx(result.y[0], rel=1e-2)
    assert len(result.history) == result.iterations


@pytest.mark.parametrize("scale", [1e-8, 1, 1e10])
def test_the_units_of_the_objective_do_not_matter(scale):
    problem = decomp.NonlinearProblem(
        [-1.2, 1], lambda x: scale * rosen(x), lambda x: scale * rosen_der(x), lambda x, _, f: f * scale * rosen_hess(x)
    )
    result = decomp.solve(problem)
    assert result.status == "optimal"
    assert result.x == pytest.approx([1, 1], abs=1e-5)


@both
@pytest.mark.parametrize("seed", range(6))
def test_an_indefinite_quadratic_on_a_sphere_reaches_the_least_eigenvalue(method, seed):
    rng = np.random.default_rng(seed)
    Q = rng.normal(size=(6, 6))
    Q += Q.T
    sphere = {"A": np.zeros((1, 6)), "P": 2 * np.eye(6), "row_lower": 1, "row_upper": 1, "col_block": [1, 2, 3] * 2}
    result = decomp.solve(problem := quadratic(rng.normal(size=6), np.zeros(6), Q, **sphere), method)
    assert_kkt(problem, result)
    values = np.linalg.eigvalsh(Q) / 2
    # Without the inertia, another eigenvector is a KKT point that may be reached.
    assert np.abs(result.objective - values[: 1 if method == "direct" else None]).min() < 1e-5


@both
@pytest.mark.parametrize("shape", ["rows", "columns", "both", "tree", "apart", "flat"])
@pytest.mark.parametrize("seed", range(2))
def test_convex_problems_agree_with_highs(method, shape, seed):
    """Several of them have no interior."""
    blocks = random_blocks(shape, seed, quadratic=seed > 0)
    p, n = blocks.problem, blocks.problem.shape[1]
    bounds = {name: getattr(p, name) for name in ("row_lower", "row_upper", "lower", "upper")}
    labels = {name: getattr(blocks, name) for name in ("row_block", "col_block", "parent")}
    Q = np.zeros((n, n)) if p.Q is None else p.Q.toarray()
    result = decomp.solve(problem := quadratic(np.zeros(n), p.c, Q, p.A.toarray(), **bounds, **labels), method)
    assert_kkt(problem, result)
    assert result.objective + p.offset == pytest.approx(highs(p)[1], rel=1e-5, abs=1e-5)


@both
def test_restoration_rescues_a_problem_on_which_newton_steps_jam(method):
    """The example of Waechter and Biegler (2000)."""
    P = [np.diag([2, 0, 0]), np.zeros((3, 3))]
    sides = {"row_lower": [1, 0.5], "row_upper": [1, 0.5], "lower": [-np.inf, 0, 0], "col_block": [1, 2, 1]}
    problem = quadratic([-2, 1, 1], [1, 0, 0], np.zeros((3, 3)), [[0, -1, 0], [1, 0, -1]], P, **sides)
    result = decomp.solve(problem, method)
    assert_kkt(problem, result)
    assert result.info["restorations"] and result.objective == pytest.approx(1, abs=1e-5)


@both
def test_rows_that_contradict_each_other_at_the_start(method):
    """Problem 61 of Hock and Schittkowski."""
    rows = {"A": [[3, 0, 0], [4, 0, 0]], "P": [np.diag([0, -4, 0]), np.diag([0, 0, -2])], "col_block": [1, 2, 1]}
    problem = quadratic([0, 0, 0], [-33, 16, -24], np.diag([8, 4, 4]), row_lower=[7, 11], row_upper=[7, 11], **rows)
    assert decomp.solve(problem, method).objective == pytest.approx(-143.646142, rel=1e-6)


def test_maximisation_fixed_columns_and_free_rows():
    rows = {"A": [[0, 0, 0], [1, 1, 1]], "P": [np.diag([2, 2, 0]), np.zeros((3, 3))], "row_upper": [2, np.inf]}
    problem = quadratic([0, 0, 0], [1, 1, 3], np.zeros((3, 3)), **rows, lower=[-9, -9, 2], upper=2, maximize=True)
    result = decomp.solve(problem)
    assert_kkt(problem, result)
    assert [result.objective, *result.y, result.z[2]] == pytest.approx([8, 0.5, 0, 3], abs=1e-6)
    assert decomp.solve(quadratic([0, 0], [1, 2], FLAT, lower=3, upper=3)).objective == 9


@both
def test_problems_without_a_solution_say_why(method):
    apart = {"A": [[0, 0], [1, 1]], "P": [DISC, FLAT], "row_lower": [-np.inf, 3], "row_upper": [1, np.inf]}
    result = decomp.solve(quadratic([1, 1], [1, 0], FLAT, **apart, col_block=[1, 2]), method)
    assert result.status == "numerical_error" and "may be infeasible" in result.message
    result = decomp.solve(quadratic([1, 1], [-1, 0], FLAT, [[1, -1]], row_lower=0, row_upper=0, lower=0), method)
    assert result.status == "numerical_error" and "may be unbounded" in result.message


@both
def test_limits_callback_and_warm_start(method):
    problem = hs71()
    assert decomp.solve(problem, method, max_iter=2).status == "iteration_limit"
    stopped = decomp.solve(problem, method, time_limit=0)
    assert stopped.status == "time_limit" and stopped.x == pytest.approx(problem.x0, abs=0.05)
    assert decomp.solve(problem, method, callback=lambda record: record.iteration == 3).status == "interrupted"
    cold = decomp.solve(problem, method)
    warm = decomp.solve(hs71(row_lower=[25.1, 40]), method, warm_start=cold)
    assert warm.status == "optimal" and warm.iterations < cold.iterations


def test_other_methods_and_options_are_refused():
    with pytest.raises(ValueError, match="use one of: direct, approximate-newton"):
        decomp.solve(hs71(), "schur")
    with pytest.raises(ValueError, match="no option 'subsolver'"):
        decomp.solve(hs71(), subsolver="cvxopt")
