"""The CVXPY solver, against Clarabel's answers to the same models."""

import subprocess
import sys

import numpy as np
import pytest

import decomp

cp = pytest.importorskip("cvxpy")


def models(rng):
    x, X, bounded = cp.Variable(6), cp.Variable((3, 4), nonneg=True), cp.Variable(6, bounds=[-0.3, 0.4])
    A, b, c, F = rng.normal(size=(2, 6)), rng.normal(size=2), rng.normal(size=6), rng.normal(size=(9, 6))
    shipping = cp.sum(cp.multiply(rng.uniform(1, 9, (3, 4)), X))
    return {
        "lp": (cp.Minimize(c @ x + 5), [A @ x == b, x <= 3, x >= -2]),
        "maximum": (cp.Maximize(c @ x - 1), [A @ x == b, cp.abs(x) <= 2]),
        "transport": (
            cp.Minimize(shipping),
            [X.sum(axis=1) <= rng.uniform(3, 4, 3), X.sum(axis=0) >= rng.uniform(1, 2, 4)],
        ),
        "matrix": (cp.Minimize(cp.sum_squares(X - rng.normal(size=(3, 4)))), [X[:2] >= rng.uniform(0.1, 1, (2, 4))]),
        "qp": (cp.Minimize(cp.quad_form(x, F.T @ F) + c @ x), [A @ x == A.sum(axis=1), F @ (x - 1) <= 1, x[0] >= 0.9]),
        "concave": (cp.Maximize(c @ bounded - cp.sum_squares(bounded)), [cp.sum(bounded) == 1]),
        "lasso": (cp.Minimize(cp.sum_squares(F @ x - 1) + cp.norm1(x)), []),
        "unconstrained": (cp.Minimize(cp.sum_squares(x) + c @ x), []),
    }


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", models(np.random.default_rng(0)))
def test_values_and_duals_match_clarabels(name, seed):
    problem = cp.Problem(*models(np.random.default_rng(seed))[name])

    def answer(solver, **options):
        problem.solve(solver=solver, **options)
        assert problem.status == "optimal"
        return [
            problem.solution.opt_val,
            *(v.value for v in problem.variables()),
            *(c.dual_value for c in problem.constraints),
        ]

    reference = answer("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    for ours, theirs in zip(answer(decomp.cvxpy.Solver(), tol=1e-10), reference, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-5)


def test_infeasible_with_a_certificate_and_unbounded():
    x = cp.Variable(2)
    low, total = x >= 1, cp.sum(x) == 1
    problem = cp.Problem(cp.Minimize(x[0]), [low, total])
    assert problem.solve(solver=decomp.cvxpy.Solver()) == np.inf
    assert problem.status == "infeasible" and x.value is None
    assert total.dual_value > 0 and low.dual_value == pytest.approx(total.dual_value)
    problem = cp.Problem(cp.Maximize(x[0]), [low])
    assert problem.solve(solver=decomp.cvxpy.Solver()) == np.inf
    assert problem.status == "unbounded"


def test_matrices_that_are_symmetric_only_to_rounding():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    covariance = rotation * np.logspace(0, 9, 40) @ rotation.T
    rounded, precision = np.array([[2, 1 + 1e-8], [1, 2]]), cp.psd_wrap(np.linalg.inv(covariance))
    for matrix, least in ((rounded, 1.5), (precision, 1 / covariance.sum())):
        x = cp.Variable(matrix.shape[0])
        problem = cp.Problem(cp.Minimize(cp.quad_form(x, matrix)), [cp.sum(x) == 1])
        assert problem.solve(solver=decomp.cvxpy.Solver()) == pytest.approx(least, abs=1e-8)
        assert problem.status == "optimal"


def test_bounds_that_admit_no_value_are_infeasible():
    low, solver = cp.Parameter(), decomp.cvxpy.Solver()
    x, free = cp.Variable(bounds=[low, cp.Parameter(value=2.0)]), cp.Variable()
    problem = cp.Problem(cp.Minimize(x + free), [free >= 0])
    for low.value, least in ((1.0, 1.0), (3.0, np.inf), (2.0, 2.0)):
        assert problem.solve(solver=solver) == pytest.approx(least)
        assert problem.status == ("optimal" if least < np.inf else "infeasible")
    for demand in (free <= -np.inf, free >= np.inf):
        problem = cp.Problem(cp.Minimize(free), [demand])
        assert problem.solve(solver=solver) == np.inf and problem.status == "infeasible"


def test_options_pass_through():
    problem = cp.Problem(*models(np.random.default_rng(0))["qp"])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=decomp.cvxpy.Solver("schur", max_iter=50), max_iter=1)
    stats = problem.solver_stats
    assert (problem.status, stats.num_iters, stats.extra_stats.method) == ("user_limit", 1, "schur")
    with pytest.raises(ValueError, match="no option 'colour'"):
        problem.solve(solver=decomp.cvxpy.Solver(), colour=1)


def test_a_parameter_changes_between_solves():
    x, target, solver = cp.Variable(3), cp.Parameter(3), decomp.cvxpy.Solver()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    for target.value in np.array([[1.0, -2, 3], [1.1, -2, 3], [-4, 5, -6]]):
        problem.solve(solver=solver)
        assert x.value == pytest.approx(np.maximum(target.value, 0), abs=1e-5)


def test_cones_are_refused():
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= 1]).solve(solver=decomp.cvxpy.Solver())


def test_integer_and_boolean_variables():
    on, whole, rest = cp.Variable(2, boolean=True), cp.Variable(integer=True), cp.Variable(nonneg=True)
    cap = 2 * whole + rest + 4 * on[0] <= 7.5
    problem, solver = cp.Problem(cp.Maximize(3 * whole + rest + 7 * on[0] - on[1]), [cap]), decomp.cvxpy.Solver()
    with pytest.raises(cp.SolverError):
        problem.solve(solver=solver, time_limit=0)
    assert problem.solve(solver=solver) == pytest.approx(11.5)
    assert (on.value.tolist(), whole.value, cap.dual_value) == ([1, 0], 1, None)
    assert cp.Problem(cp.Minimize(whole), [2 * whole == 1]).solve(solver=solver) == np.inf


def test_cvxpy_is_loaded_late_and_its_absence_names_the_install_command():
    code = "import sys, decomp; assert 'cvxpy' not in sys.modules; sys.modules['cvxpy'] = None; decomp.cvxpy.Solver()"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install cvxpy" in run.stderr.splitlines()[-1]
