"""Seeded multistage programs, and their optima from the expanded tree."""

import numpy as np
import scipy.sparse as sp

import decomp
import qp
from tests.support import highs

INF = np.inf


def reservoir(months=4, inflows=(20.0, 50.0, 80.0), start=100.0):
    """Stages that meet a demand of 100 with water, or with fuel whose price rises by the month."""
    names = {"col_names": ["hydro", "fuel", "spill", "level"], "row_names": ["demand", "water"]}
    stages = []
    for t in range(months):
        rhs = [[100.0, inflow] for inflow in inflows] if t else [100.0, start]
        link = {"T": [[0, 0, 0, 0], [0, 0, 0, -1]]} if t else {}
        A, upper = [[1, 1, 0, 0], [1, 0, 1, 1]], [INF, INF, INF, 200]
        stages.append(decomp.Stage([0, 50 + 10 * t, 0, 0], A, rhs, rhs, upper=upper, **link, **names))
    return stages


def random_stages(seed, bounded=True, complete=False):
    """Anything may be random, rows reach back to any stage, and the program may be infeasible or unbounded."""
    rng = np.random.default_rng(seed)
    stages, centres = [], []
    for t in range(rng.integers(2, 5)):
        m, n, outcomes = rng.integers(1, 4), rng.integers(2, 6), rng.integers(1, 4) if t else 1

        def varied(values, spread, outcomes=outcomes):
            count = outcomes if rng.random() < 0.5 else 1
            return values + spread * rng.integers(-2, 3, (count, *values.shape)) * (values != 0)

        def matrix(columns, m=m):
            return rng.integers(-3, 4, (m, columns)) * (rng.random((m, columns)) < 0.6)

        centre, A = rng.integers(0, 5, n), matrix(n)
        T = {s: matrix(centres[s].size) for s in range(t) if s == t - 1 or rng.random() < 0.4}
        rhs = varied(A @ centre + sum(T[s] @ centres[s] for s in T) + 0.5, 0.5)
        kind = rng.integers(0, 3, m)
        lower = varied(np.where(rng.random(n) < (0 if bounded else 0.15), -INF, centre - 4.0), 0.5)
        upper = varied(np.where(rng.random(n) < (0 if bounded else 0.6), INF, centre + 4.0), 0.5)
        c, A = varied(rng.integers(-3 if bounded else -1, 6, n), 0.4), varied(A, 0.2)
        if complete:  # a penalty for missing each row, either way
            A = np.concatenate([A, np.broadcast_to(np.c_[np.eye(m), -np.eye(m)], (len(A), m, 2 * m))], axis=2)
            c, lower, upper = (
                np.pad(part, ((0, 0), (0, 2 * m)), constant_values=value)
                for part, value in ((c, 30), (lower, 0), (upper, INF))
            )
            centre = np.pad(centre, (0, 2 * m))
        bounds = np.where(kind == 1, -INF, rhs), np.where(kind == 2, INF, rhs), lower, upper
        links = {s: varied(part, 0.2) for s, part in T.items()} or None
        stages.append(decomp.Stage(c, A, *bounds, T=links, probability=rng.dirichlet(np.full(outcomes, 2.0))))
        centres.append(centre)
    return stages


def nested_optimum(blocks, alpha, weight):
    """HiGHS on the tree, with a value v and a value at risk u for each node, and an excess e over its parent's u."""
    p, nodes, parent = blocks.problem, blocks.parent.size, blocks.parent[1:]
    sense, n, child = -1.0 if p.maximize else 1.0, p.c.size, np.arange(1, nodes)
    own = sp.csr_array((sense * p.c / blocks.probability[blocks.col_block], (blocks.col_block, range(n))), (nodes, n))
    mean = sp.csr_array((blocks.probability[1:] / blocks.probability[parent], (parent, child)), (nodes, nodes))
    eye, inner = sp.eye_array(nodes, format="csr"), sp.diags_array(np.isin(range(nodes), parent) * 1.0)
    A = sp.block_array(
        [
            [p.A, None, None, None],
            [own, (1 - weight) * mean - eye, weight * inner, weight / (1 - alpha) * mean],
            [None, eye[child], -eye[parent], -eye[child]],
        ]
    )
    row_bounds = np.r_[p.row_lower, np.full(2 * nodes - 1, -INF)], np.r_[p.row_upper, np.zeros(2 * nodes - 1)]
    bounds = np.r_[p.lower, np.full(2 * nodes, -INF), np.zeros(nodes)], np.r_[p.upper, np.full(3 * nodes, INF)]
    status, value = highs(qp.Problem(np.arange(n + 3 * nodes) == n, A, *row_bounds, *bounds))
    return status, sense * value + p.offset
