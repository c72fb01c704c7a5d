"""Rows that repeat an equation but for rounding to eight digits, as when a file holds a constraint in two units.

Such a pair can contradict itself by more than the default tolerance, so that no point at all would pass the check.
"""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints
from qp.problem import derive
from qp.verify import Point, Verifier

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
    suspects = np.flatnonzero(missed)
    lower, upper = p.row_lower.copy(), p.row_upper.copy()
    copies = suspects[_are_multiples(verifier, suspects, _most_alike(verifier, suspects, equations))]
    lower[copies], upper[copies] = -np.inf, np.inf
    others = Verifier(derive(p, row_lower=lower, row_upper=upper)).measure(point.x, np.zeros(lower.size))
    return point._replace(primal_residual=others.primal_residual) if others.primal_residual <= tol else None


def _most_alike(verifier: Verifier, rows: Ints, among: Ints) -> Ints:
    """For each row, the one `among` others that is nearest in a random signature which ignores a row's scale."""
    A = verifier.problem.A
    first, second = np.random.default_rng(0).uniform(1, 2, (2, A.shape[1]))
    signature: Floats = np.abs(A @ first) / np.maximum(verifier.magnitudes @ second, np.finfo(float).tiny)
    among = among[np.argsort(signature[among])]
    return among[np.searchsorted((signature[among[1:]] + signature[among[:-1]]) / 2, signature[rows])]


def _are_multiples(verifier: Verifier, rows: Ints, others: Ints) -> Ints:
    """The places at which each entry of the row is the same multiple of the other's, to eight digits."""
    A, magnitudes = verifier.problem.A, verifier.magnitudes
    own, other = A[rows], A[others]
    ratio = (own * other).sum(axis=1) / np.maximum((other * other).sum(axis=1), np.finfo(float).tiny)
    excess = abs(own - sp.diags_array(ratio) @ other) - EIGHT_DIGITS * magnitudes[rows]
    return np.flatnonzero(((excess > 0).sum(axis=1) == 0) & (ratio != 0))
