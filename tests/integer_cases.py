"""Small seeded programs with integer columns, and their optima by enumeration and by SciPy's own copy of HiGHS."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import decomp
import qp

KINDS = {  # the largest value of a linking column, whether those and the blocks' columns are integer, the linking rows
    "binary over integer": (1, True, True, 0),
    "binary over mixed": (1, True, None, 0),
    "integer over continuous": (3, True, False, 0),
    "mixed over continuous": (4, None, False, 0),
    "mixed over mixed": (2, None, None, 0),
    "linking rows": (0, True, True, 2),
    "mixed linking rows": (0, True, None, 3),
    "rows and columns": (2, None, None, 2),
}
FOR_BENDERS = list(KINDS)[:4]


def integer_blocks(kind, seed, blocks=3, shared=3, width=3):
    """Rows lie around a fractional point, so the recourse is not complete, and some problems have no integer point."""
    rng = np.random.default_rng(seed)
    largest, whole_first, whole_blocks, links = KINDS[kind]
    shared *= largest > 0
    col_block = np.repeat(np.arange(blocks + 1), [shared] + [width] * blocks)
    row_block = np.repeat(np.arange(blocks + 1), [links + (shared > 0)] + [2] * blocks)
    allowed = (row_block[:, None] == col_block) | (col_block == 0)
    allowed[:links] = True
    A = rng.integers(-4, 6, allowed.shape) * allowed * (rng.random(allowed.shape) < 0.8)
    upper = np.where(col_block == 0, largest, rng.integers(1, 3, col_block.size))
    integer = np.concatenate(
        [
            np.arange(size) != 1 if whole is None else np.full(size, whole)
            for whole, size in [(whole_first, shared)] + [(whole_blocks, width)] * blocks
        ]
    )
    level = A @ (upper * rng.random(upper.size))
    below, above = rng.choice([0.3, 1.5, 3, np.inf], level.size), rng.choice([0.6, 2, np.inf], level.size)
    c = rng.normal(size=upper.size) * 10
    problem = qp.Problem(
        c.round() if seed % 3 == 0 else c,
        A,
        level - below,
        level + above,
        upper=upper,
        offset=2.5,
        maximize=seed % 2,
        integer=integer,
    )
    return decomp.BlockProblem(problem, row_block, col_block)


def enumerated(p):
    """The optimum of a problem without continuous columns; infinitely bad if it has no point."""
    assert p.integer.all()
    points = np.array(
        list(product(*(range(int(low), int(high) + 1) for low, high in zip(p.lower, p.upper, strict=True))))
    )
    activity = points @ p.A.T.toarray()
    values = points[((p.row_lower <= activity) & (activity <= p.row_upper)).all(axis=1)] @ p.c + p.offset
    return values.max(initial=-np.inf) if p.maximize else values.min(initial=np.inf)


def by_scipy(p):
    """The optimum of a bounded problem; infinitely bad if it has no point."""
    sense = -1 if p.maximize else 1
    rows, options = LinearConstraint(p.A, p.row_lower, p.row_upper), {"mip_rel_gap": 0, "presolve": False}
    found = milp(sense * p.c, integrality=p.integer, bounds=Bounds(p.lower, p.upper), constraints=rows, options=options)
    assert found.status in (0, 2)
    return sense * np.inf if found.status else sense * found.fun + p.offset


def assert_integer_point(p, result):
    x, activity = result.x, p.A @ result.x
    assert (x[p.integer] == x[p.integer].round()).all() and (p.lower <= x).all() and (x <= p.upper).all()
    assert (np.maximum(p.row_lower - activity, activity - p.row_upper) <= 1e-6 * (1 + abs(p.A) @ np.abs(x))).all()
    assert np.isnan(result.y).all() and np.isnan(result.z).all() and np.isnan(result.dual_residual)


def assert_solved(p, result, optimum, mip_gap=1e-4):
    """The status is right, the point is feasible and integral, and the optimum lies between objective and bound."""
    if np.isinf(optimum):
        assert (result.status, result.objective, result.bound) == ("infeasible", optimum, optimum), result.message
        return
    assert result.status == "optimal", result.message
    assert_integer_point(p, result)
    assert result.objective == pytest.approx(p.c @ result.x + p.offset)
    sense, noise = -1 if p.maximize else 1, 2e-5 + 1e-6 * abs(optimum)
    assert sense * result.bound - noise <= sense * optimum <= sense * result.objective + noise
    assert 0 <= sense * (result.objective - result.bound) <= mip_gap * abs(result.objective) + 2e-6


def servers(scenarios=4, sites=4, clients=7, seed=0):
    """Open sites, and then give each client that turns up to one of them. An overload costs extra."""
    rng = np.random.default_rng(seed)
    load, present = rng.integers(5, 25, (sites, clients)), rng.random((scenarios, clients)) < 0.8
    A = np.block(
        [
            [np.repeat(np.eye(sites), clients, axis=1) * load.ravel(), -np.eye(sites)],
            [np.tile(np.eye(clients), sites), np.zeros((clients, sites))],
        ]
    )
    second = decomp.Stage(
        np.append(-load.ravel(), np.full(sites, 50)),
        A,
        np.hstack([np.full((scenarios, sites), -np.inf), present]),
        np.hstack([np.zeros((scenarios, sites)), present]),
        T=-45 * np.eye(sites + clients, sites),
        integer=np.arange(A.shape[1]) < load.size,
    )
    return decomp.stochastic_program([decomp.Stage(rng.uniform(20, 40, sites), upper=1, integer=True), second])
