"""The subproblem contract, over all five implementations."""

from importlib import import_module

import numpy as np
import pytest
import scipy.sparse as sp

import qp
from qp.methods import SUBSOLVERS

implementations = pytest.mark.parametrize("method", SUBSOLVERS)
TOL = 1e-9


def set_up(method, problem, G):
    return import_module(SUBSOLVERS[method]).Subproblem(problem, sp.csr_array(G))


def mixed(rng, quadratic, m=5, n=12):
    """Every kind of row and of bound. The objective is bounded below even as an LP."""
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.6)
    x, kind, row_kind = rng.normal(size=n), np.arange(n) % 6, np.arange(m) % 4
    lower = np.where(np.isin(kind, (1, 2)), -np.inf, x - rng.random(n) * (kind != 3))
    upper = np.where(np.isin(kind, (0, 2)), np.inf, x + rng.random(n) * (kind != 3))
    row_lower = np.where(row_kind == 1, -np.inf, A @ x - (row_kind > 0))
    row_upper = np.where(row_kind == 2, np.inf, A @ x + (row_kind > 0))
    root = rng.normal(size=(3, n))
    return qp.Problem(np.ones(n), A, row_lower, row_upper, lower, upper, Q=root.T @ root if quadratic else None)


def network(rng, nodes=8):
    """Flow conservation at every node, so one row is redundant."""
    tails = np.concatenate([np.arange(nodes), rng.integers(nodes, size=2 * nodes)])
    heads = (tails + np.concatenate([np.ones(nodes, int), rng.integers(1, nodes, size=2 * nodes)])) % nodes
    A = np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads]
    supply = A @ rng.integers(0, 30, tails.size)
    return qp.Problem(np.ones(tails.size), A, supply, supply, 0, np.where(np.arange(tails.size) % 2, 40, np.inf))


BLOCKS = {
    "lp": lambda rng: mixed(rng, False),
    "qp": lambda rng: mixed(rng, True),
    "network": network,
    "no rows": lambda rng: mixed(rng, True, m=0),
    "one column": lambda rng: qp.Problem([1.0], [[2.0]], 1, 5),
    "no bounds": lambda rng: qp.Problem(np.ones(4), np.ones((2, 4)), 3, 3, -np.inf, Q=np.eye(4)),
    "all fixed": lambda rng: qp.Problem([1.0, 2.0], [[1.0, 1.0]], 0, 5, 1, 1),
    "no interior": lambda rng: qp.Problem(np.ones(4), [[1, 1, 0, 0], [0, 1, 1, 1]], [0, 2], [0, 2]),
}


def bounded_cost(problem, rng):
    """A cost for which a dual feasible point exists."""

    def multipliers(lower, upper):
        return rng.random(lower.size) * np.isfinite(lower) - rng.random(lower.size) * np.isfinite(upper)

    p = problem
    return p.A.T @ multipliers(p.row_lower, p.row_upper) + multipliers(p.lower, p.upper)


def assert_kkt(problem, G, c, penalty, proximal, answer, tol=100 * TOL):
    p, (x, y, z) = problem, answer[:3]
    assert answer.converged
    Hx = penalty * G.T @ (G @ x) + proximal * x + (0 if p.Q is None else p.Q @ x)
    activity = p.A @ x
    assert (np.maximum(p.lower - x, x - p.upper) <= tol).all()
    assert (np.maximum(p.row_lower - activity, activity - p.row_upper) <= tol * (1 + abs(p.A) @ abs(x))).all()
    assert np.abs(Hx + c - p.A.T @ y - z).max() <= tol * (1 + np.abs(c).max() + np.abs(Hx).max())
    gap = 0.0
    for multiplier, value, lower, upper in ((y, activity, p.row_lower, p.row_upper), (z, x, p.lower, p.upper)):
        distance = np.abs(value - np.where(multiplier > 0, lower, upper))
        gap += np.abs(multiplier) @ np.where(np.isfinite(distance), distance, 1.0)
    assert gap <= tol * (1 + abs(c @ x + x @ Hx / 2))


@implementations
@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("links", [0, 3])
def test_a_sequence_of_objectives(method, block, links):
    rng = np.random.default_rng(links)
    problem = BLOCKS[block](rng)
    G = rng.normal(size=(links, problem.shape[1]))
    subproblem = set_up(method, problem, G)
    for penalty, proximal in [(0, 0), (1, 0), (1, 1e-3), (300, 0), (0, 10), (1e-3, 1e-6), (0, 0)]:
        c = bounded_cost(problem, rng)
        for change in (1, 1e-2, 1e-6):
            c = c + change * bounded_cost(problem, rng)
            assert_kkt(problem, G, c, penalty, proximal, subproblem.solve(c, penalty, proximal, TOL))


@implementations
def test_a_warm_solve_is_shorter_and_leaves_earlier_answers_alone(method):
    rng = np.random.default_rng(0)
    problem = network(rng, 20)
    G, c = rng.normal(size=(2, 60)), rng.normal(size=60)
    subproblem, given = set_up(method, problem, G), c.copy()
    cold = subproblem.solve(c, 1.0, 0.1, TOL)
    kept = [part.copy() for part in cold[:3]]
    warm = subproblem.solve(c + 1e-5 * rng.normal(size=60), 1.0, 0.1, TOL)
    assert warm.converged and warm.iterations < cold.iterations
    assert all(map(np.array_equal, cold[:3], kept)) and np.array_equal(c, given)


@implementations
def test_an_infeasible_block_comes_back_unconverged(method):
    problem = qp.Problem([1, 1], [[1, 1], [1, 1]], [1, 2], [1, 2])
    subproblem = set_up(method, problem, np.ones((1, 2)))
    for _ in range(2):
        answer = subproblem.solve(problem.c, 1.0, 0.0, TOL)
        assert not answer.converged and np.isfinite(np.concatenate(answer[:3])).all()


@implementations
def test_an_unbounded_objective_does_not_spoil_the_next_solve(method):
    problem, G = qp.Problem([1, 1], [[1, -1]], 1, 1), np.zeros((0, 2))
    subproblem = set_up(method, problem, G)
    assert not subproblem.solve(-problem.c, 0.0, 0.0, TOL).converged
    assert_kkt(problem, G, -problem.c, 0, 1, subproblem.solve(-problem.c, 0.0, 1.0, TOL))
