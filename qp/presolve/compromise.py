"""A point between rows that contradict each other by the rounding of their coefficients.

Presolve drops a row that is an equation's multiple to eight digits. The restored point meets the equation, and can
miss the dropped row by a few times 1e-8. Missing each by half as much is often enough to pass the check.
"""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats
from qp.presolve.workspace import ABSORBED, EIGHT_DIGITS
from qp.verify import Point, Verifier

_SHARES = (0.25, 0.5, 0.75, 1.0)  # of the correction: it also moves the gap, so the whole is not always best
_DAMPING = 1e-3  # far above the angle between the rows, so the correction does not run to their distant crossing
_ITERATIONS = 30  # one digit of the correction is enough


def share_violation(verifier: Verifier, x: Floats, y: Floats, z: Floats) -> Floats:
    """x, or a point next to it whose largest error is smaller."""
    point = verifier.measure(x, y, z)
    if not max(ABSORBED, point.dual_residual, point.gap) < point.primal_residual < 2 * EIGHT_DIGITS:
        return x
    step = _correction(verifier, point)
    tried = [point, *(verifier.measure(point.x + share * step, y, z) for share in _SHARES)]
    return min(tried, key=lambda candidate: candidate.error).x


def _correction(verifier: Verifier, point: Point) -> Floats:
    """Least squares on the relative violations of the active rows. Columns move in proportion to their room."""
    from scipy.sparse.linalg import lsqr

    p, x = verifier.problem, point.x
    activity = p.A @ x
    size = verifier.row_units + verifier.magnitudes @ np.abs(x)
    active = np.minimum(activity - p.row_lower, p.row_upper - activity) <= EIGHT_DIGITS * size
    weight = active / size
    room = np.minimum(np.abs(x), np.minimum(x - p.lower, p.upper - x))
    scaled = sp.diags_array(weight) @ p.A @ sp.diags_array(room)
    wanted = weight * (np.clip(activity, p.row_lower, p.row_upper) - activity)
    return room * lsqr(scaled, wanted, damp=_DAMPING, iter_lim=_ITERATIONS)[0]
