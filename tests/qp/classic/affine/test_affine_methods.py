import numpy as np
import pytest

import decomp
import qp
from decomp import models
from qp.classic.affine.normal_equations import Cholesky
from qp.classic.affine.standard_form import standard_form
from qp.run import Run
from qp.settings import Settings
from tests.lp_cases import random_lp
from tests.support import assert_optimal, assert_unbounded, cases, highs, needs_data

KR = "karmarkar-ramakrishnan"
each_method = pytest.mark.parametrize("method", ["barnes", "andersen", KR, "dual-affine"])


def assert_solves(problem, method, **options):
    result = qp.solve(problem, method, **options)
    assert_optimal(problem, result, highs(problem)[1])
    return result


@each_method
def test_the_thesis_families(method):
    for n in (10, 30, 50, 100):
        hilbert, cube = models.hilbert(n), models.klee_minty(n)
        assert_optimal(hilbert, qp.solve(hilbert, method), hilbert.c.sum())
        assert_optimal(cube, qp.solve(cube, method), 1.0)
    for problem in (models.linear_ordering(3), models.linear_ordering(9), models.random_lp(50, 50)):
        assert_solves(problem, method)


@needs_data
@each_method
@pytest.mark.parametrize("name", ["afiro", "adlittle", "sc50b", "capri"])
def test_netlib(method, name):
    case = cases("netlib")[name]
    problem = decomp.read(case["paths"][0]).problem
    assert_optimal(problem, qp.solve(problem, method), float(case["optimum"]))


@needs_data
@pytest.mark.parametrize(("method", "name"), [("dual-affine", "finnis"), ("andersen", "pilot.we")])
def test_a_last_point_that_only_misses_its_rows_is_projected_onto_them(method, name):
    case = cases("netlib")[name]
    problem = decomp.read(case["paths"][0]).problem
    assert_optimal(problem, qp.solve(problem, method), float(case["optimum"]), tol=1e-5)


@needs_data
@pytest.mark.parametrize("method", ["barnes", "andersen", "dual-affine"])
def test_an_unbounded_problem_whose_feasible_points_are_hard_to_reach(method):
    problem = decomp.read(cases("infeasible")["gas11"]["paths"][0]).problem
    assert_unbounded(problem, qp.solve(problem, method))


@each_method
def test_mixed_bounds_and_redundant_rows(method):
    for seed in range(12):
        assert_solves(random_lp(seed), method)


@each_method
@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
def test_rays(method, kind):
    for seed in range(12):
        result = qp.solve(random_lp(seed, kind), method)
        assert result.status == kind and np.abs(result.ray).max() == 1
    crossing = qp.Problem([1, 1], [[1, 2], [2, 1], [1, 1]], [4, 4, -np.inf], [np.inf, np.inf, 2])
    assert qp.solve(crossing, method).status == "infeasible"


@each_method
@pytest.mark.parametrize(
    ("problem", "status", "objective"),
    [
        (qp.Problem([1, -1], upper=2), "optimal", -2),
        (qp.Problem([1, -1]), "unbounded", -np.inf),
        (qp.Problem([0, 0], [[1, -1]], 0, 0), "optimal", 0),
        (qp.Problem([1, 2], [[1, 1]], 2, 2, lower=1, upper=1), "optimal", 3),
        (qp.Problem([1, 2], [[1, 1]], 3, 3, lower=1, upper=1), "infeasible", np.inf),
        (qp.Problem([-1, 0], [[0, 1], [0, 1]], [2, -np.inf], [np.inf, 1]), "infeasible", np.inf),
        (qp.Problem([1, 1], [[1, 1]], 1, 1, lower=-np.inf), "optimal", 1),
        (qp.Problem([-1, 0], [[1, -1e5], [0, 1]], row_upper=[0, 1]), "optimal", -1e5),
    ],
)
def test_edge_cases(method, problem, status, objective):
    result = qp.solve(problem, method)
    assert result.status == status and result.objective == pytest.approx(objective, rel=1e-5, abs=1e-5)


@each_method
def test_warm_start(method):
    p = models.random_lp(20, 30)
    cold = qp.solve(p, method)
    assert qp.solve(p, method, warm_start=cold).iterations == 0
    moved = qp.Problem(p.c * np.linspace(0.99, 1.01, 30), p.A, p.row_lower * 1.01)
    assert assert_solves(moved, method, warm_start=cold).iterations < qp.solve(moved, method).iterations


@each_method
def test_paper_start_and_conjugate_gradients(method):
    problem = models.linear_ordering(5)
    assert_solves(problem, method, start="paper", step=0.95)
    for preconditioner in ("setiono", "diagonal"):
        result = assert_solves(problem, method, linear_solver="pcg", preconditioner=preconditioner)
        assert all(record.inner_iterations > 0 for record in result.history)


@pytest.mark.parametrize(("method", "option"), [("barnes", "big_m"), ("dual-affine", "big_m"), (KR, "bound")])
def test_a_constant_that_is_too_low_is_raised(method, option):
    assert_solves(models.random_lp(6, 9), method, **{option: 1e-2})


def test_barnes_ellipsoid_step_is_the_papers_formula():
    p = models.thesis_blocks(1, 0, 3, 6, independent_cost=True).problem  # x = 1 is feasible
    A, x = p.A.toarray(), np.ones(6)
    result = qp.solve(p, "barnes", start="paper", radius=0.5, big_m=1e-12, max_iter=3)
    for record in result.history:
        scaled = x * p.c - np.linalg.pinv(A * x) @ (A * x) @ (x * p.c)
        x = x - 0.5 * x * scaled / np.linalg.norm(scaled)
        assert record.objective == pytest.approx(p.c @ x, rel=1e-9)


def test_the_reciprocal_method_has_two_phases():
    result = assert_solves(models.klee_minty(10), KR, centring="paper", switch=5e-7)
    assert result.info["primal_iterations"] > 0
    assert result.info["primal_iterations"] + result.info["dual_iterations"] == result.iterations


@each_method
def test_limits_and_bad_options(method):
    problem = models.hilbert(10)
    assert qp.solve(problem, method, max_iter=2).status == "iteration_limit"
    assert qp.solve(problem, method, time_limit=0).status == "time_limit"
    for name, value in (("step", 1), ("start", "ones"), ("linear_solver", "qr"), ("preconditioner", "ilu")):
        with pytest.raises(ValueError, match=name):
            qp.solve(problem, method, **{name: value})


def test_dense_columns_stay_out_of_the_factor():
    problem = models.capacity_expansion(150, 1, 1).problem
    run, form = Run(problem, "dual-affine", Settings(1e-6, 10)), standard_form(problem)
    system = Cholesky(run, form.A)
    system.scale(np.linspace(0.5, 2, form.c.size))
    x, dy = system.project(np.zeros(form.c.size), form.b)
    assert form.A @ x == pytest.approx(form.b, abs=1e-9)
    assert x == pytest.approx(system.d * (form.A.T @ dy), abs=1e-9)
    assert run.info["operations"] < 1e7
