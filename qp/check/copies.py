"""Rows that repeat an equation but for rounding to eight digits, as when a file holds a constraint in two units.

Such a pair can contradict itself by more than the default tolerance, so that no point at all would pass the check.
"""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints
from qp.check.residuals import Point, Verifier
from qp.problem import Problem, derive

EIGHT_DIGITS = 1.1e-7  # how far equal ratios can differ once their terms are rounded to eight digits
ALLOWANCE = 20  # times the tolerance, by which a point that meets the equation may miss its copy


def without_copies(verifier: Verifier, point: Point, tol: float) -> Point | None:
    """`point` with the primal residual of the other rows, if all the rows that it misses are copies of equations."""
    p = verifier.problem
    activity = p.A @ point.x
    size = verifier.row_units + verifier.magnitudes @ np.abs(point.x)
    missed = np.maximum(p.row_lower - activity, activity - p.row_upper) > tol / ALLOWANCE * size
    equations = np.flatnonzero((p.row_lower == p.row_upper) & ~missed)
    if not equations.size or not missed.any():
        return None
    copies = _multiples(verifier, np.flatnonzero(missed), equations)[0]
    others = Verifier(_freed(p, copies)).measure(point.x, np.zeros(size.size))
    return point._replace(primal_residual=others.primal_residual) if others.primal_residual <= tol else None


def free_copies(verifier: Verifier) -> Problem:
    """The problem without the bounds of the inequalities that an equation implies to eight digits.

    Methods without presolve need this: taken literally, such a row cuts the feasible set at an arbitrary place.
    """
    p = verifier.problem
    equal = p.row_lower == p.row_upper
    rows, equations = np.flatnonzero(~equal), np.flatnonzero(equal)
    if not rows.size or not equations.size:
        return p
    rows, equations, ratio = _multiples(verifier, rows, equations)
    value = ratio * p.row_lower[equations]
    implied = rows[np.abs(value - np.clip(value, p.row_lower[rows], p.row_upper[rows])) <= EIGHT_DIGITS * np.abs(value)]
    return _freed(p, implied) if implied.size else p


def _freed(p: Problem, rows: Ints) -> Problem:
    lower, upper = p.row_lower.copy(), p.row_upper.copy()
    lower[rows], upper[rows] = -np.inf, np.inf
    return derive(p, row_lower=lower, row_upper=upper)


def _multiples(verifier: Verifier, rows: Ints, among: Ints) -> tuple[Ints, Ints, Floats]:
    """Those of `rows` that are multiples, to eight digits, of one `among` others; those others; and the factors.

    Each row is compared with its nearest neighbour in a random signature that ignores a row's scale.
    """
    A, magnitudes, tiny = verifier.problem.A, verifier.magnitudes, np.finfo(float).tiny
    first, second = np.random.default_rng(0).uniform(1, 2, (2, A.shape[1]))
    signature = np.abs(A @ first) / np.maximum(magnitudes @ second, tiny)
    among = among[np.argsort(signature[among])]
    nearest = among[np.searchsorted((signature[among[1:]] + signature[among[:-1]]) / 2, signature[rows])]
    close = np.abs(signature[rows] - signature[nearest]) <= 4 * EIGHT_DIGITS
    rows, nearest = rows[close], nearest[close]
    own, other = A[rows], A[nearest]
    ratio = (own * other).sum(axis=1) / np.maximum((other * other).sum(axis=1), tiny)
    excess = abs(own - sp.diags_array(ratio) @ other) - EIGHT_DIGITS * magnitudes[rows]
    same = ((excess > 0).sum(axis=1) == 0) & (ratio != 0)
    return rows[same], nearest[same], ratio[same]
