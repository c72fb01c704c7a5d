"""Small random block problems with unequal blocks and mixed bounds, which have a solution by construction."""

import numpy as np

import decomp
import qp

SHAPES = {
    "rows": {"parent": [-1, 0, 0, 0], "links": 4, "shared": 0},
    "columns": {"parent": [-1, 0, 0, 0], "links": 0, "shared": 3},
    "both": {"parent": [-1, 0, 0, 0, 0], "links": 3, "shared": 2},
    "tree": {"parent": [-1, 0, 0, 1, 1, 2, 2], "links": 1, "shared": 2},
    "trunk": {"parent": [-1, 0, 1, 1, 1], "links": 1, "shared": 1},
    "apart": {"parent": [-1, 0, 0], "links": 0, "shared": 0},
    "flat": {"parent": [-1], "links": 3, "shared": 5},
}


def random_blocks(shape, seed, quadratic=False):
    return planted_blocks(shape, seed, quadratic)[0]


def planted_blocks(shape, seed, quadratic=False, density=0.7):
    """A problem built around a point that meets the KKT conditions, in shuffled order, and that point's objective."""
    rng = np.random.default_rng(seed)
    parent, links, shared = SHAPES[shape].values()
    widths = [shared, *rng.integers(2, 9, len(parent) - 1)]
    heights = [links + bool(shared), *(rng.integers(1, width + 1) for width in widths[1:])]
    row_block, col_block = (rng.permutation(np.repeat(np.arange(len(parent)), size)) for size in (heights, widths))
    above = np.eye(len(parent), dtype=bool)  # above[k, j]: j is k or an ancestor of k
    for k in range(1, len(parent)):
        above[k] |= above[parent[k]]
    allowed = above[row_block][:, col_block]
    allowed[np.flatnonzero(row_block == 0)[:links]] = True
    A = np.round(rng.normal(size=allowed.shape), 2) * allowed * (rng.random(allowed.shape) < density)
    x = rng.normal(size=col_block.size) * 3
    lower, upper, z = _bounds_around(x, rng, [0.3, 0.1, 0.05, 0.55])
    row_lower, row_upper, y = _bounds_around(A @ x, rng, [0.2, 0.2, 0.35, 0.25])
    Q = np.zeros((x.size, x.size))
    if quadratic:
        factor = rng.normal(size=(2 * len(parent), x.size)) * np.repeat(above[:, col_block], 2, axis=0)
        factor *= rng.random(factor.shape) < 0.6
        Q = factor.T @ factor
    problem = qp.Problem(A.T @ y + z - Q @ x, A, row_lower, row_upper, lower, upper, Q, offset=1.5)
    return decomp.BlockProblem(problem, row_block, col_block, parent), problem.objective(x)


def _bounds_around(value, rng, odds):
    """Bounds and multipliers: each entry is at its lower bound, at its upper bound, fixed, or between."""
    kind = rng.choice(4, value.size, p=odds)
    below, over = (np.where(rng.random(value.size) < 0.5, np.inf, rng.uniform(0.5, 4, value.size)) for _ in range(2))
    size = rng.uniform(0.1, 2, value.size)
    multiplier = np.choose(kind, [size, -size, rng.normal(size=value.size), 0.0])
    lower, upper = value - np.where(np.isin(kind, (0, 2)), 0, below), value + np.where(np.isin(kind, (1, 2)), 0, over)
    return lower, upper, multiplier
