"""Seeded properties: planted optima and certificates, and answers that ignore order and units."""

from dataclasses import replace

import numpy as np
import pytest

import decomp
import qp
from tests.hard_cases import INF, KINDS, Draft
from tests.support import assert_infeasible, assert_optimal, assert_unbounded


def degenerate(seed):
    """An unstructured problem and its optimum, with dependent rows, and active bounds whose multipliers are 0."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 30), rng.integers(2, 40)
    A = np.round(rng.normal(size=(m, n)), 2) * (rng.random((m, n)) < rng.choice([0.1, 0.3, 0.8]))
    A = np.vstack([A, (rng.integers(-2, 3, (3, m)) * (rng.random((3, m)) < 0.3)) @ A])
    x = 3 * rng.normal(size=n)

    def around(value):
        at_lower, at_upper = rng.random((2, value.size)) < 0.4
        room = np.where(rng.random((2, value.size)) < 0.6, INF, 2.0)
        pull = rng.uniform(0.1, 2, (2, value.size)) * (rng.random((2, value.size)) < 0.5)
        lower, upper = value - np.where(at_lower, 0, room[0]), value + np.where(at_upper, 0, room[1])
        return lower, upper, at_lower * pull[0] - at_upper * pull[1]

    (row_lower, row_upper, y), (lower, upper, z) = around(A @ x), around(x)
    factor = seed % 2 * rng.normal(size=(n // 2, n)) * (rng.random((n // 2, n)) < 0.3)
    Q = factor.T @ factor
    problem = qp.Problem(A.T @ y + z - Q @ x, A, row_lower, row_upper, lower, upper, Q)
    return problem, problem.objective(x)


@pytest.mark.parametrize("tol", [1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("presolve", [False, True])
def test_the_objective_is_as_accurate_as_asked(tol, presolve):
    for seed in range(30):
        problem, optimum = degenerate(seed)
        assert_optimal(problem, qp.solve(problem, tol=tol, presolve=presolve), optimum, 10 * tol)


def test_columns_in_very_different_units():
    for seed in range(1, 60, 2):
        p, optimum = degenerate(seed)
        unit = 10 ** np.random.default_rng(seed).uniform(-6, 6, p.c.size)
        Q = None if p.Q is None else unit[:, None] * p.Q.toarray() * unit
        result = qp.solve(
            qp.Problem(p.c * unit, p.A * unit, p.row_lower, p.row_upper, p.lower / unit, p.upper / unit, Q)
        )
        assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_order_and_units_change_no_answer(seed):
    draft = Draft(seed, quadratic=seed % 2)
    draft.c, draft.Q = draft.c - draft.x, draft.Q + np.eye(draft.x.size)  # makes x unique
    plain = decomp.solve(blocks := draft.build(), "schur", tol=1e-10)
    rows, columns, objective = (10 ** draft.rng.uniform(-3, 3, size) for size in (draft.y.size, draft.x.size, None))
    draft.scale(rows, columns, objective)
    i, j = draft.permute()
    result = decomp.solve(draft.build(), "schur", tol=1e-10)
    i, j = np.argsort(i), np.argsort(j)
    x = np.clip(result.x[j] * columns, blocks.problem.lower, blocks.problem.upper)  # scaling back rounds
    y, z = result.y[i] * rows / objective, result.z[j] / columns / objective
    assert_optimal(
        blocks.problem, replace(result, objective=result.objective / objective, x=x, y=y, z=z), plain.objective
    )
    assert x == pytest.approx(plain.x, abs=1e-4)


@pytest.mark.parametrize("kind", ["barely_infeasible", "unbounded_in_free_columns", "infeasible_with_a_ray"])
@pytest.mark.parametrize("objective", [1e-8, 1, 1e8])
def test_order_and_units_change_no_certificate(kind, objective):
    for seed in range(6):
        KINDS[kind](draft := Draft(seed, quadratic=seed % 2))
        draft.scale(*(10 ** draft.rng.uniform(-2, 2, size) for size in draft.A.shape), objective)
        draft.permute()
        blocks = draft.build()
        (assert_infeasible if draft.status == "infeasible" else assert_unbounded)(blocks.problem, decomp.solve(blocks))


@pytest.mark.parametrize("seed", range(10))
def test_maximising_the_negative_mirrors_the_answer(seed):
    p = Draft(seed, quadratic=seed % 2).build().problem
    Q = None if p.Q is None else -p.Q
    mirror = qp.Problem(-p.c, p.A, p.row_lower, p.row_upper, p.lower, p.upper, Q, maximize=True)
    low, high = qp.solve(p), qp.solve(mirror)
    assert_optimal(mirror, high, -low.objective)
    assert high.y == pytest.approx(-low.y, abs=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_two_kinds_of_trouble_at_once(seed):
    draft = Draft(seed, quadratic=seed % 2)
    first = ["zero_rows", "repeated_rows", "sums_of_rows", "big_m", "penalties"][seed // 2]
    for kind in (first, "bounds_of_1e15", "scaled_rows", "interleaved_labels"):
        KINDS[kind](draft)
    result = decomp.solve(draft.build())
    assert result.status == "optimal" and draft.error(result) <= 1e-6
