import numpy as np
import pytest

import decomp
import qp
from qp.ipm.path import Path
from qp.problem import derive
from qp.run import Run
from qp.settings import Settings
from tests.block_cases import planted_blocks
from tests.support import assert_optimal, cases, needs_data

CORRECTORS = ["lifting", "weighted", "unweighted", "mehrotra", "long-step"]


@pytest.mark.parametrize("correctors", CORRECTORS)
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("presolve", [False, True])
def test_planted_optima(correctors, quadratic, presolve):
    for seed in range(10):
        blocks, optimum = planted_blocks("tree", seed, quadratic)
        assert_optimal(blocks.problem, qp.solve(blocks.problem, correctors=correctors, presolve=presolve), optimum)


def test_an_iterate_with_a_nan_has_an_infinite_error(monkeypatch):
    paths, measure = [], Path.measure
    monkeypatch.setattr(Path, "measure", lambda path: paths.append(path) or measure(path))
    rng = np.random.default_rng(0)
    A = rng.random((20, 45))
    demand = A.sum(axis=1)
    qp.solve(qp.Problem(rng.random(45), A, demand, np.where(np.arange(20) < 10, demand, np.inf), 0, 3))
    path = paths[-1]
    for vector in (path.at.v, path.at.s[path.model.columns :], path.at.t, path.at.z):
        for k, value in enumerate(vector.tolist()):
            vector[k] = np.nan
            assert measure(path).error == np.inf
            vector[k] = value
    assert measure(path).error < 1e-6


def test_active_rows_cost_no_digits_at_a_tight_tolerance():
    rng = np.random.default_rng(53)
    m, n = rng.integers(30, 120), rng.integers(60, 200)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.08)
    b, kind = A @ (rng.random(n) * (rng.random(n) < 0.6)), rng.integers(0, 4, m)
    lower = np.where(kind == 1, -np.inf, b - (kind == 3) * rng.random(m))
    upper = np.where(kind == 2, np.inf, b + (kind == 3) * rng.random(m))
    Q = np.diag(rng.random(n) * (rng.random(n) < 0.5))
    problem = qp.Problem(rng.standard_normal(n), A, lower, upper, 0, 3, Q=Q)
    result = qp.solve(problem, tol=1e-13)
    assert_optimal(problem, result, tol=1e-10)
    assert result.iterations < 20


def test_rounding_in_the_reduced_costs_does_not_hold_the_gap_open():
    """The two prices differ in their last digits, which leaves a reduced cost on a column between its bounds."""
    problem = qp.Problem([1.0, 0.0], [[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]], [1, 2, 1], [1, 2, 1], 0, 3)
    x, y = np.ones(2), np.array([1025.0, -1024.0, 1024.0 - 2.0**-41])
    run = Run(problem, "test", Settings(tol=1e-13, max_iter=1))
    assert qp.check(problem, x, y).gap > 1e-13
    point = run.offer(x, y)
    assert run.settled and not point.z.any() and qp.check(problem, x, y, point.z).error <= 1e-13
    assert run.measure(x, y + np.array([0, 0, 2.0**-32])).error > 1e-13


def test_nor_does_rounding_in_the_quadratic_terms():
    Q = np.array([[1025.0, -1024.0], [-1024.0, 1025.0]])
    problem = qp.Problem([-1.0, -1.0 + 2.0**-41], [[1.0, 1.0]], -np.inf, 5, 0, 3, Q=Q)
    x, y = np.ones(2), np.zeros(1)
    assert qp.check(problem, x, y).gap > 1e-14
    assert Run(problem, "test", Settings(tol=1e-14, max_iter=1)).offer(x, y).error <= 1e-14


def test_better_correctors_take_fewer_iterations():
    problems = [decomp.models.multicommodity_flow(4, 30, seed=seed).problem for seed in range(4)]
    counts = [sum(qp.solve(p, correctors=name).iterations for p in problems) for name in CORRECTORS]
    assert counts[1] <= counts[2] <= counts[3] < counts[4] and counts[0] <= counts[2]


def test_weights_lie_between_the_product_of_the_steps_and_one():
    seen = []
    qp.solve(decomp.models.multicommodity_flow(3, 20).problem, weight_trace=lambda *trial: seen.append(trial))
    assert seen[0][:2] == (1, 0)
    assert all(w[0] == 1 and (np.diff(w) <= 0).all() and w[-1] > 0 for _, _, w, _, _ in seen)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_dual_is_the_change_in_the_objective_per_unit_of_its_bound(maximize):
    sense = -1 if maximize else 1

    def solved(bound):
        Q = sense * np.array([[2.0, 1.0], [1.0, 3.0]])
        return qp.solve(qp.Problem([sense, -sense], [[1, 2]], bound, np.inf, Q=Q, maximize=maximize))

    assert solved(5).y[0] == pytest.approx((solved(5.01).objective - solved(4.99).objective) / 0.02, rel=1e-4)


@pytest.mark.parametrize("change", [0, 1e-3, 1e-1])
def test_a_warm_start_saves_iterations_after_a_change(change):
    p = decomp.models.multicommodity_flow(5, 40).problem
    changed = derive(p, c=p.c * (1 + change * np.sin(np.arange(p.c.size))))
    cold, warm = qp.solve(changed), qp.solve(changed, warm_start=qp.solve(p))
    assert_optimal(changed, warm, cold.objective)
    assert warm.iterations < cold.iterations


def test_a_useless_warm_start_still_ends_at_the_optimum():
    p = decomp.models.multicommodity_flow(5, 40).problem
    other = qp.solve(derive(p, c=p.c[::-1] * 1e4))
    assert_optimal(p, qp.solve(p, warm_start=other), qp.solve(p).objective)
    with pytest.raises(ValueError, match="rows and columns"):
        qp.solve(qp.Problem([1]), warm_start=other)


def test_every_ending_returns_the_best_point():
    p = decomp.models.multicommodity_flow(5, 40).problem

    def interrupt(record):
        if record.iteration == 4:
            raise KeyboardInterrupt

    endings = [
        qp.solve(p, max_iter=4),
        qp.solve(p, callback=interrupt),
        qp.solve(p, callback=lambda r: r.iteration == 4),
    ]
    assert [r.status for r in endings] == ["iteration_limit", "interrupted", "interrupted"]
    assert all(r.iterations == len(r.history) == 4 and np.array_equal(r.x, endings[0].x) for r in endings)
    nothing = qp.solve(p, time_limit=0)
    assert nothing.status == "time_limit" and nothing.primal_residual > endings[0].primal_residual


def public(folder, largest):
    return [
        pytest.param(case, id=f"{folder}-{name}") for name, case in cases(folder).items() if int(case["cols"]) < largest
    ]


@needs_data
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", public("netlib", 6000) + public("maros", 3000) + public("mps-forms", 99))
def test_public_problems(case):
    p = decomp.read(case["paths"][0]).problem
    result = qp.solve(p)
    assert result.status == case["status"]
    if case["optimum"]:
        assert_optimal(p, result, float(case["optimum"]))
