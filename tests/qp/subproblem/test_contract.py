"""The subproblem contract, over all five implementations."""

import numpy as np
import pytest
import scipy.sparse as sp

import qp
from qp.methods import SUBSOLVERS
from qp.subproblem.subsolvers import Subsolver, new_batch

implementations = pytest.mark.parametrize("method", SUBSOLVERS)
TOL = 1e-9


def set_up(method, problems, Gs):
    """A batch of these blocks."""
    names = ("c", "row_lower", "row_upper", "lower", "upper")
    whole = qp.Problem(
        A=sp.block_diag([p.A for p in problems]),
        Q=sp.block_diag([sp.csr_array((p.c.size,) * 2) if p.Q is None else p.Q for p in problems]),
        **{name: np.concatenate([getattr(p, name) for p in problems]) for name in names},
    )
    sizes = [p.shape[1] for p in problems], [p.shape[0] for p in problems], [G.shape[0] for G in Gs]
    block = np.concatenate([np.repeat(np.arange(len(problems)), size) for size in sizes])
    G = sp.csr_array(sp.block_diag([sp.csr_array(G) for G in Gs]))
    batch = new_batch(Subsolver(method), whole, G, block)
    list(batch.set_up())
    return batch, whole, G


def solve(batch, c, penalty, proximal, target=0.0, tol=TOL):
    batch.c[:], batch.penalty[:], batch.proximal[:], batch.target[:] = c, penalty, proximal, target
    data = [vector.copy() for vector in (batch.c, batch.penalty, batch.proximal, batch.target)]
    list(batch.solve(tol))
    assert all(map(np.array_equal, data, (batch.c, batch.penalty, batch.proximal, batch.target)))
    assert np.isfinite(np.concatenate([batch.x, batch.y, batch.z, batch.Gx])).all() and (batch.effort > 0).all()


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


def assert_kkt(batch, p, G, tol=100 * TOL):
    x, y, z, c = batch.x, batch.y, batch.z, batch.c - G.T @ (batch.penalty * batch.target)
    assert batch.converged.all() and batch.Gx == pytest.approx(G @ x, rel=tol, abs=tol)
    Hx = G.T @ (batch.penalty * (G @ x)) + batch.proximal * x + (0 if p.Q is None else p.Q @ x)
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
    batch, _, G = set_up(method, [problem], [rng.normal(size=(links, problem.shape[1]))])
    for penalty, proximal in [(0, 0), (1, 0), (1, 1e-3), (300, 0), (0, 10), (1e-3, 1e-6), (0, 0)]:
        c = bounded_cost(problem, rng)
        for change in (1, 1e-2, 1e-6):
            c = c + change * bounded_cost(problem, rng)
            solve(batch, c, penalty, proximal)
            assert_kkt(batch, problem, G)


@implementations
def test_many_blocks_with_a_weight_and_a_target_for_each_entry(method):
    rng = np.random.default_rng(0)
    problems = [make(rng) for make in BLOCKS.values()]
    batch, whole, G = set_up(method, problems, [rng.normal(size=(k % 3, p.c.size)) for k, p in enumerate(problems)])
    for _ in range(3):
        penalty, proximal = (rng.choice([0.0, 0.1, 1.0, 5.0], size) for size in G.shape)
        solve(batch, bounded_cost(whole, rng), penalty, proximal, rng.normal(size=penalty.size))
        assert_kkt(batch, whole, G)
        assert batch.converged.shape == batch.iterations.shape == batch.effort.shape == (len(BLOCKS),)


@implementations
def test_a_worked_example(method):
    batch, *_ = set_up(method, [qp.Problem([0], upper=10), qp.Problem([0], upper=2)], np.array([[[1.0]], [[3.0]]]))
    solve(batch, [1, -1], [0.5, 2], 0.0, [4, 9])
    assert np.concatenate([batch.x, batch.Gx, batch.z]) == pytest.approx([2, 2, 2, 6, 0, -19], abs=1e-7)


@implementations
def test_a_warm_solve_is_shorter(method):
    rng = np.random.default_rng(0)
    batch, *_ = set_up(method, [network(rng, 20)], [rng.normal(size=(2, 60))])
    solve(batch, c := rng.normal(size=60), 1.0, 0.1)
    cold = batch.iterations[0]
    solve(batch, c + 1e-5 * rng.normal(size=60), 1.0, 0.1)
    assert batch.converged[0] and batch.iterations[0] < cold


@implementations
def test_an_infeasible_block_comes_back_unconverged_and_spoils_no_other(method):
    bad, good = qp.Problem([1, 1], [[1, 1], [1, 1]], [1, 2], [1, 2]), qp.Problem([1], [[1]], 3)
    batch, *_ = set_up(method, [bad, good], [np.ones((1, 2)), np.ones((0, 1))])
    for _ in range(2):
        solve(batch, 1.0, 1.0, 0.0)
        assert batch.converged.tolist() == [False, True] and batch.x[2] == pytest.approx(3)


@implementations
def test_an_unbounded_objective_does_not_spoil_the_next_solve(method):
    batch, problem, G = set_up(method, [qp.Problem([1, 1], [[1, -1]], 1, 1)], [np.zeros((0, 2))])
    solve(batch, -1.0, 0.0, 0.0)
    assert not batch.converged[0]
    solve(batch, -1.0, 0.0, 1.0)
    assert_kkt(batch, problem, G)
