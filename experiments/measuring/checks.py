"""Judging an answer on the original data. None of this shares code with the solvers' own checks.

Each function returns a relative error, which is infinite for an answer that is not finite.
"""

import numpy as np

import qp
from qp.arrays import Floats


def objective_error(objective: float, reference: float) -> float:
    return abs(objective - reference) / (1 + abs(reference))


def infeasibility(p: qp.Problem, x: Floats) -> float:
    """The largest violation, relative to the largest activity or value: the lenient measure that most solvers use."""
    if x.shape != p.c.shape:
        return np.inf
    activity = p.A @ x
    rows = _violation(activity, p.row_lower, p.row_upper) / (1 + _largest(activity))
    columns, fractions = _violation(x, p.lower, p.upper) / (1 + _largest(x)), (x - np.round(x))[p.integer]
    return max(map(_largest, (rows, columns, fractions)))


def kkt_error(p: qp.Problem, x: Floats, y: Floats, z: Floats) -> float:
    """Feasibility row by row, Qx + c - A'y - z = 0, and complementarity with the right signs."""
    sense, size = -1.0 if p.maximize else 1.0, abs(p.A)
    activity, Qx = p.A @ x, np.zeros_like(x) if p.Q is None else p.Q @ x
    rows = _violation(activity, p.row_lower, p.row_upper) / (1 + size @ np.abs(x))
    columns = _violation(x, p.lower, p.upper) / (1 + np.abs(x))
    dual = (Qx + p.c - p.A.T @ y - z) / (1 + max(map(_largest, (p.c, Qx, size.T @ np.abs(y)))))
    slackness = sense * (y @ activity + z @ x) - _support(sense * y, p.row_lower, p.row_upper)
    slackness -= _support(sense * z, p.lower, p.upper)
    gap = np.array([slackness / (1 + abs(p.objective(x)))])
    return max(map(_largest, (rows, columns, dual, gap)))


def farkas_error(p: qp.Problem, y: Floats) -> float:
    """With z = -A'y, the multipliers times their bounds must sum to more than zero, and no bound be infinite."""
    z = -(p.A.T @ y)
    stray = np.where(np.isinf(np.where(z > 0, p.lower, p.upper)), z, 0.0)
    proof = _support(y, p.row_lower, p.row_upper) + _support(z - stray, p.lower, p.upper)
    return _relative(stray, abs(p.A).T @ np.abs(y)) if proof > 0 else np.inf


def ray_error(p: qp.Problem, direction: Floats, x: Floats) -> float:
    """x must be feasible, and the objective must improve along the direction with no bound or curvature in the way."""
    if not (-1.0 if p.maximize else 1.0) * (p.c @ direction) < 0:
        return np.inf
    length = np.abs(direction)
    rows = _relative(_violation(p.A @ direction, *_cone(p.row_lower, p.row_upper)), abs(p.A) @ length)
    columns = _largest(_violation(direction, *_cone(p.lower, p.upper))) / _largest(direction)
    curvature = 0.0 if p.Q is None else _relative(p.Q @ direction, abs(p.Q) @ length)
    return max(rows, columns, curvature, infeasibility(p, x))


def _violation(value: Floats, lower: Floats, upper: Floats) -> Floats:
    return value - np.clip(value, lower, upper)


def _cone(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    return np.where(np.isinf(lower), lower, 0.0), np.where(np.isinf(upper), upper, 0.0)


def _support(multiplier: Floats, lower: Floats, upper: Floats) -> float:
    """Each multiplier times the bound it points at; minus infinity if one of those is no bound."""
    up, down = multiplier > 0, multiplier < 0
    return float(multiplier[up] @ lower[up] + multiplier[down] @ upper[down])


def _relative(error: Floats, size: Floats) -> float:
    return _largest(error[error != 0] / size[error != 0])


def _largest(values: Floats) -> float:
    return float(np.abs(values).max(initial=0)) if np.isfinite(values).all() else np.inf
