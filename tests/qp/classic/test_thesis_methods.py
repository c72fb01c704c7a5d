"""carpenter-shanno, goldfarb-liu, dual-ascent and cvxopt through `qp.solve`."""

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.models import random_qp
from qp.classic.dual_ascent.splitting import split
from tests.support import assert_optimal, cases, highs, needs_data

INF = np.inf
methods = pytest.mark.parametrize("method", ["carpenter-shanno", "goldfarb-liu", "dual-ascent", "cvxopt"])
PAPER = [
    ("carpenter-shanno", {"projection": "unscaled", "update": "halving", "truncation": 0}),
    ("carpenter-shanno", {"projection": "unscaled", "update": "halving", "truncation": 0.1}),
    ("carpenter-shanno", {"truncation": 0}),
    ("goldfarb-liu", {"sigma": 0.166, "delta": 0.5}),
    ("goldfarb-liu", {"sigma": 0.023, "delta": 0.1, "gamma": 0.1}),
    ("goldfarb-liu", {"sigma": 1.5, "delta": 0.5}),
    ("goldfarb-liu", {"update": "gap"}),
    ("goldfarb-liu", {"gamma": 0.2}),
    ("dual-ascent", {"preconditioner": "none"}),
    ("dual-ascent", {"preconditioner": "none", "restart": 8}),
]


def planted(seed, spread=0.0):
    """A problem built around a known, often degenerate, solution, and its optimum. `spread` varies the units."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(0, 12), rng.integers(1, 16)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.5)
    A[m // 2 :][:1] = A[:1]  # a repeated row
    x = rng.normal(size=n)

    def around(value):
        below, above = rng.choice([0, 1, INF], (2, value.size))
        push = rng.random((2, value.size)) * (rng.random((2, value.size)) < 0.8)
        return value - below, value + above, push[0] * (below == 0) - push[1] * (above == 0)

    (row_lower, row_upper, y), (lower, upper, z) = around(A @ x), around(x)
    root = rng.normal(size=(rng.choice([0, 2, n + 1]), n))
    Q = root.T @ root if seed % 4 else np.diag(rng.choice([0.0, 2.0], n))
    c, sense = A.T @ y + z - Q @ x, -1 if seed % 3 == 0 else 1
    r, s, f = (10 ** rng.uniform(-spread, spread, size) for size in (m, n, 1))
    f = sense * f[0]
    A, Q = r[:, None] * A * s, f * s[:, None] * Q * s
    problem = qp.Problem(f * c * s, A, r * row_lower, r * row_upper, lower / s, upper / s, Q, 0.5, sense < 0)
    return problem, problem.objective(x / s)


@methods
@pytest.mark.parametrize("spread", [0, 1.5])
def test_general_problems(method, spread):
    for seed in range(30):
        problem, optimum = planted(seed, spread)
        assert_optimal(problem, qp.solve(problem, method, tol=1e-8), optimum)


@pytest.mark.parametrize(("method", "options"), PAPER)
@pytest.mark.parametrize("separable", [True, False])
def test_the_papers_variants(method, options, separable):
    problem = random_qp(5, 10, separable=separable)
    assert_optimal(problem, qp.solve(problem, method, **options), highs(problem)[1], tol=2e-6)


@pytest.mark.parametrize(("method", "options"), PAPER)
def test_the_papers_variants_find_their_own_start(method, options):
    problem = qp.Problem([1.5, -2], [[2, 1], [-1, 2]], [2, -INF], [INF, 6], 0, [20, INF], Q=[[8, 2], [2, 10]])
    assert_optimal(problem, qp.solve(problem, method, **options), 4.371875)


def test_the_fixed_rule_stays_feasible_and_closes_the_gap_at_its_rate():
    problem = random_qp(10, 20)
    history = qp.solve(problem, "goldfarb-liu", sigma=0.166, delta=0.5, mu=256).history
    assert history[-1].gap / history[-2].gap == pytest.approx(1 - 0.166 / np.sqrt(20), rel=1e-3)
    assert max(record.primal_residual for record in history) < 1e-7


def test_the_modified_newton_matrix_saves_factorisations():
    problem = random_qp(30, 60)
    plain, modified = (qp.solve(problem, "goldfarb-liu", tol=1e-3, sigma=0.166, gamma=gamma) for gamma in (0, 0.1))
    assert plain.status == modified.status == "optimal" and modified.iterations < 1.1 * plain.iterations
    assert modified.info["updates"] > 0 and modified.info["factorisations"] < plain.info["factorisations"] / 2


def test_the_unscaled_projection_is_factored_once_and_truncation_saves_steps():
    problem, paper = random_qp(15, 30), {"projection": "unscaled", "update": "halving", "tol": 5e-4}
    exact, truncated = (qp.solve(problem, "carpenter-shanno", truncation=value, **paper) for value in (0, 0.1))
    assert exact.info["factorisations"] == 1
    assert exact.info["inner_iterations"] == sum(record.inner_iterations for record in exact.history)
    assert 0 < truncated.info["inner_iterations"] < exact.info["inner_iterations"]


def test_plain_dual_ascent_is_conjugate_gradients():
    rng = np.random.default_rng(0)
    problem = qp.Problem(rng.normal(size=12), rng.normal(size=(5, 12)), 1, 1, -INF, Q=np.diag(1 + rng.random(12)))
    result = qp.solve(problem, "dual-ascent", tol=1e-9, preconditioner="none")
    assert (result.status, result.iterations, result.info["factorisations"]) == ("optimal", 5, 0)


@pytest.mark.parametrize("rank", [2, 9])
def test_splitting_reproduces_q(rank):
    root = sp.random_array((rank, 7), density=0.5, rng=np.random.default_rng(rank))
    Q = sp.csr_array(sp.block_diag([[[3.0]], root.T @ root, [[0.0]]]))
    d, F = split(Q)
    assert np.diag(d) + (F.T @ F).toarray() == pytest.approx(Q.toarray(), abs=1e-12) and d[0] == 3


@methods
@pytest.mark.parametrize(
    ("status", "problem"),
    [
        ("infeasible", qp.Problem([1, 1], [[1, 1]], 3, 3, 0, 1)),
        ("infeasible", qp.Problem([1, 1], [[1, 1], [2, 2]], [1, 3], [1, 3], -INF, Q=np.eye(2))),
        ("infeasible", qp.Problem([1], [[0]], 1, 2)),
        ("infeasible", qp.Problem([1], [[1]], 2, 2, 1, 1)),
        ("infeasible", qp.Problem([-1, 0], [[0, 1]], -INF, -1)),  # with an improving direction too
        ("unbounded", qp.Problem([-1, 0], [[1, -1]], 1, 1)),
        ("unbounded", qp.Problem([1, 2], lower=-INF)),
        ("unbounded", qp.Problem([1, 1, 0], [[1, -1, 1]], 2, Q=[[-1, 1, 0], [1, -1, 0], [0, 0, 0]], maximize=True)),
    ],
)
def test_rays(method, status, problem):
    result = qp.solve(problem, method)
    assert result.status == status and result.ray.size == problem.shape[status == "unbounded"]


@methods
def test_a_column_of_tiny_entries_does_not_upset_the_scaling(method):
    p = random_qp(25, 50)
    A = p.A @ sp.diags_array(np.where(np.arange(50) < 2, 1e-9, 1.0))
    problem = qp.Problem(p.c, A, A.sum(axis=1), A.sum(axis=1), Q=p.Q)
    assert_optimal(problem, qp.solve(problem, method))


@methods
def test_edge_shapes(method):
    assert_optimal(p := qp.Problem([], np.zeros((0, 0)), offset=2), qp.solve(p, method), 2)
    assert_optimal(p := qp.Problem([0, 0], [[1, 1]], 1, 1), qp.solve(p, method), 0)
    assert_optimal(p := qp.Problem([1, -1], [[1, 1]], 1, 1e12, -1e10, [1e15, 3]), qp.solve(p, method), -5)


@methods
def test_warm_start(method):
    problem = random_qp(15, 30, upper=3)
    first = qp.solve(problem, method)
    assert qp.solve(problem, method, warm_start=first).iterations == 0
    moved = qp.Problem(problem.c * 1.001, problem.A, problem.row_lower, problem.row_upper, 0, 3, problem.Q)
    warm = qp.solve(moved, method, warm_start=first)
    assert_optimal(moved, warm, highs(moved)[1], tol=2e-6)
    assert warm.iterations < first.iterations


@methods
def test_limits_and_silence(method, capfd):
    problem = random_qp(15, 30)
    limited = qp.solve(problem, method, max_iter=2)
    assert (limited.status, limited.iterations) == ("iteration_limit", 2)
    halted = qp.solve(problem, method, callback=lambda record: record.iteration == 3)
    assert (halted.status, halted.iterations) == ("interrupted", 3)
    assert qp.solve(problem, method, time_limit=0).status == "time_limit"
    assert qp.solve(problem, method, tol=1e-30).status == "inaccurate"
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("method", ["carpenter-shanno", "goldfarb-liu", "dual-ascent"])
def test_factoring_outside_the_kernel_changes_nothing(method, monkeypatch):
    problem = random_qp(15, 30)
    inside = qp.solve(problem, method)
    monkeypatch.setattr("qp.classic.equality_form.system.CALL_FLOPS", 0)
    outside = qp.solve(problem, method)
    assert np.array_equal(inside.x, outside.x) and inside.info == outside.info


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("goldfarb-liu", {"update": "slow"}),
        ("goldfarb-liu", {"sigma": 1, "update": "gap"}),
        ("goldfarb-liu", {"gamma": -0.1}),
        ("carpenter-shanno", {"truncation": 2}),
        ("carpenter-shanno", {"mu": 0}),
        ("dual-ascent", {"restart": 0}),
        ("cvxopt", {"refinement": 0.5}),
    ],
)
def test_bad_options_are_named(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        qp.solve(qp.Problem([1.0]), method, **options)


MAROS = """dpklo1 dual2 dualc1 dualc2 genhs28 gouldqp3 hs118 hs268 hs35 hs51 hs52 hs76 mosarqp2 primal1 primalc1
    primalc5 qadlittl qafiro qbeaconf qisrael qpcblend qptest qrecipe qscagr7 qsctap1 qshare2b zecevic2"""


@needs_data
@methods
def test_maros_meszaros(method):
    for name in MAROS.split():
        case = cases("maros")[name]
        result = qp.solve(decomp.read(case["paths"][0]).problem, method)
        assert result.status == "optimal", name
        assert result.objective == pytest.approx(float(case["optimum"]), rel=1e-5, abs=1e-5), name


@methods
def test_nearly_dependent_rows_do_not_pass_for_solved(method):
    """The nearest convex sequence to a concave one is its least-squares line, though its own violations are tiny."""
    t = np.linspace(0, 1, 1000)
    target = -0.2 * t**2
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(t.size - 2, t.size))
    problem = qp.Problem(-target, A, 0, INF, -INF, Q=sp.eye_array(t.size))
    result = qp.solve(problem, method, tol=1e-5, max_iter=300)
    optimum = problem.objective(np.polyval(np.polyfit(t, target, 1), t))
    assert qp.check(problem, target, np.zeros(t.size - 2)).error > 1e-5
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-4)


@needs_data
@pytest.mark.parametrize("name", ["vtp.base", "forplan"])
def test_dual_ascent_leaves_a_round_that_does_not_converge(name):
    case = cases("netlib")[name]
    problem = decomp.read(case["paths"][0]).problem
    assert_optimal(problem, qp.solve(problem, "dual-ascent", max_iter=1200), float(case["optimum"]), tol=1e-5)
