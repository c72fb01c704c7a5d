"""An earlier solution on new data: the multiple of it that fits best, and whether it is still worth a check."""

import numpy as np

from qp.arrays import Floats
from qp.check.residuals import Verifier
from qp.problem import Problem

_SAMPLE = 2000  # rows, and columns, which show how the bounds have moved
_BINDING = 1e-4  # of the mean worth; an interior point leaves a little on every bound
_UNCHANGED = 1e-3  # a factor this near to 1 may be the earlier solve's own error
_WIDEST = 2.0  # after a larger change, the factor is likely to come from bounds that no longer bind
_STALE_GAP = 2.0  # times the tolerance
_STALE_MISS, _HOPELESS = 1e-3, 1e3  # of a row's terms, or times a loose tolerance


def growth(p: Problem, x: Floats, y: Floats, z: Floats) -> float:
    """The factor by which most of the bounds that held a solution have moved, as when every demand has risen; or 1.

    If all of them have, then x times this factor solves the new LP, with the same multipliers.
    """
    # Odd strides, because the periods of a model are mostly even.
    rows, columns = (slice(None, None, (1 + size // _SAMPLE) | 1) for size in p.shape)
    value, multiplier = np.append(p.A[rows] @ x, x[columns]), np.append(y[rows], z[columns])
    lower, upper = np.append(p.row_lower[rows], p.lower[columns]), np.append(p.row_upper[rows], p.upper[columns])
    bound = _pointed_at(multiplier, lower, upper, 0.0)
    worth = np.abs(multiplier * bound)
    binding = (worth > _BINDING * worth.sum() / max(worth.size, 1)) & (value != 0)
    factor = float(np.median(bound[binding] / value[binding])) if binding.any() else 1.0
    return factor if 1 / _WIDEST <= factor <= _WIDEST and abs(factor - 1) > _UNCHANGED else 1.0


def is_stale(verifier: Verifier, x: Floats, y: Floats, tol: float) -> bool:
    """Whether the rows' bounds have moved so far from a point that it cannot be optimal."""
    p = verifier.problem
    x = np.clip(x, p.lower, p.upper)
    activity = verifier.activity(x)
    slackness = verifier.total(y * (activity - _pointed_at(y, p.row_lower, p.row_upper, activity)), columns=False)
    size = verifier.total(np.abs(y * activity), columns=False) + verifier.total(np.abs(p.c * x), columns=True)
    if abs(slackness) > _STALE_GAP * tol * (1 + size):
        return True
    return verifier.plain_misses(x, _STALE_MISS)[0] > max(_STALE_MISS, _HOPELESS * tol)


def _pointed_at(multiplier: Floats, lower: Floats, upper: Floats, otherwise: Floats | float) -> Floats:
    bound = np.where(multiplier > 0, lower, upper)
    return np.where(np.isfinite(bound), bound, otherwise)
