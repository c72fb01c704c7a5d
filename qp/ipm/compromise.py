"""A point between rows that contradict each other by the rounding of their coefficients.

A point that meets some equations can miss their sum, written with eight digits, by a few times 1e-8. Missing each by
a part of that is often enough to pass the check, if other rows make up for the effect on the objective.
"""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats
from qp.check.copies import EIGHT_DIGITS
from qp.check.residuals import Point, Verifier
from qp.presolve.workspace import ABSORBED

_SHARES = (0.25, 0.5, 0.75, 1.0)  # of a correction
_DAMPING = 1e-4  # far above the angle between the rows, so the correction does not run to their distant crossing
_ITERATIONS = 50  # one digit of the correction is enough
_ROUNDS = 4
_NEGLIGIBLE = 0.2  # of the largest error; keeps a row's weight from vanishing


def share_violation(verifier: Verifier, x: Floats, y: Floats, z: Floats) -> Floats:
    """x, or a point next to it whose largest error is smaller.

    Each round is a least-squares problem in which the largest errors of the last round weigh more (Lawson 1961).
    """
    from scipy.sparse.linalg import lsqr

    best = point = verifier.measure(x, y, z)
    if not (point.primal_residual > ABSORBED and point.dual_residual < point.error < 10 * EIGHT_DIGITS):
        return x
    p = verifier.problem
    room = np.minimum(np.abs(point.x), np.minimum(point.x - p.lower, p.upper - point.x))  # the scale of each move
    response, errors = _linearised(verifier, point)
    response, weight = response @ sp.diags_array(room), np.ones(errors.size)
    for _ in range(_ROUNDS):
        move = lsqr(sp.diags_array(weight) @ response, -weight * errors, damp=_DAMPING, iter_lim=_ITERATIONS)[0]
        tried = [verifier.measure(point.x + share * room * move, y, z) for share in _SHARES]
        best = min([best, *tried], key=lambda candidate: candidate.error)
        left = np.abs(errors + response @ move)
        weight *= np.sqrt(np.maximum(left / (left.max() or 1.0), _NEGLIGIBLE))
        weight /= weight.max()
    return best.x


def _linearised(verifier: Verifier, point: Point) -> tuple[sp.csr_array, Floats]:
    """The derivatives and values of the relative errors that x moves: active rows, y'violation, and the gradient."""
    p, x, y = verifier.problem, point.x, point.y
    activity = p.A @ x
    size = verifier.row_units + verifier.magnitudes @ np.abs(x)
    active = np.flatnonzero(np.minimum(activity - p.row_lower, p.row_upper - activity) <= 0.1 * EIGHT_DIGITS * size)
    violation = activity - np.clip(activity, p.row_lower, p.row_upper)
    price = y / verifier.objective_size(point.objective - p.offset)
    parts = [sp.diags_array(1 / size[active]) @ p.A[active], sp.csr_array((price @ p.A)[None])]
    errors = [violation[active] / size[active], [price @ violation]]
    if p.Q is not None:
        terms = verifier.cost_unit + np.maximum(np.abs(p.c), abs(p.Q) @ np.abs(x))
        parts.append(sp.diags_array(1 / terms) @ p.Q)
        errors.append(np.zeros(x.size))
    return sp.vstack(parts, format="csr"), np.concatenate(errors)
