"""Small random LPs with every kind of row and bound."""

import numpy as np

import qp


def random_lp(seed, kind="optimal", rows=8, columns=12):
    """A degenerate LP with redundant rows and a known ending: "optimal", "infeasible" or "unbounded"."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-4, 5, (rows, columns)) * (rng.random((rows, columns)) < 0.5) * 1.0
    A[-1] = A[0] + A[1]
    x = rng.integers(-3, 4, columns) * 1.0
    lower, upper, z = _bounds_around(x, rng)
    row_lower, row_upper, y = _bounds_around(A @ x, rng)
    c = A.T @ y + z
    row_lower[[0, 1, -1]] = row_upper[[0, 1, -1]] = (A @ x)[[0, 1, -1]]
    if kind == "infeasible":
        row_lower[-1] += 1
        row_upper[-1] += rng.choice([1, np.inf])
    if kind == "unbounded":  # two opposite columns whose costs do not cancel
        A, c = np.column_stack([A, A[:, 0], -A[:, 0]]), np.append(c, [1, -2])
        lower, upper = np.append(lower, [0, 0]), np.append(upper, [np.inf, np.inf])
    sense = rng.choice([-1, 1])
    return qp.Problem(sense * c, A, row_lower, row_upper, lower, upper, offset=3, maximize=sense < 0)


def _bounds_around(value, rng):
    """Bounds that are active, near, remote or absent, and multipliers that make `value` optimal."""
    below, above = rng.choice([0, 2, 1e9, np.inf], (2, value.size), p=[0.35, 0.25, 0.05, 0.35])
    multiplier = (below == 0) * rng.integers(0, 3, value.size) - (above == 0) * rng.integers(0, 3, value.size)
    return value - below, value + above, multiplier
