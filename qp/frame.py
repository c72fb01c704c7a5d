"""New units and a new origin for a problem whose own would cost a method its digits.

Most problems keep their frame. The others are solved in the new one, but every point and ray is still judged on the
caller's data.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Mask, Sparse, entry_rows
from qp.check.origin import FAR, implied_origin
from qp.check.residuals import COST_NOISE, Verifier
from qp.linalg.scaling import geometric_scales, group_maxima, powers_of_two, typical_size
from qp.problem import Problem, derive
from qp.result.memo import Memo

_EXTREME = 1e4  # a unit or an origin within this factor of 1 is left to the methods' own scaling
_SHRINK = 1e3  # an origin that the bounds do not force must make the rows' bounds this many times smaller
_VAST = 1e6  # beyond this, the rounding in a row exceeds the absolute tolerances of the simplex codes
_UNSCALABLE = 1e10  # between two columns' units: the interior-point loop's factors span no more
_WIDER = 3.0  # units that spread the bounds this many times wider are a pattern in the model, and no accident
_STAND_IN = 1e15  # for infinity
_ROUNDING = 2.0**-51  # of the terms of a sum: half of what the check excuses
_SIMILAR = 0.5  # of a row's bound: a change that calls for no other units
_LSQR_STEPS = 200


class Frame(NamedTuple):
    """The caller's x is `origin + columns * x`, and the caller's y is `rows * y`. The objective keeps its value."""

    origin: Floats
    columns: Floats
    rows: Floats

    def apply(self, verifier: Verifier) -> Problem:
        """The verifier's problem in this frame, with the same pattern. It does the sums, as that may be a part."""
        p, (origin, columns, rows) = verifier.problem, self
        activity, terms = verifier.product(origin)
        rounding, gradient = _ROUNDING * terms, p.c if p.Q is None else p.c + verifier.curvature(origin)[0]
        row_lower, row_upper = (rows * _beyond(bound - activity, rounding) for bound in (p.row_lower, p.row_upper))
        return derive(
            p,
            c=columns * gradient,
            A=_scaled(p.A, rows, columns),
            row_lower=row_lower,
            row_upper=row_upper,
            lower=(p.lower - origin) / columns,
            upper=(p.upper - origin) / columns,
            Q=None if p.Q is None else _scaled(p.Q, columns, columns),
            offset=p.offset + verifier.total(origin * (p.c + gradient) / 2, columns=True),
        )

    def enter(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """A point of the caller's, in this frame."""
        return (x - self.origin) / self.columns, y / self.rows, z * self.columns

    def leave(self, x: Floats, y: Floats, z: Floats | None) -> tuple[Floats, Floats, Floats | None]:
        """A point of this frame, as the caller sees it."""
        return self.origin + self.columns * x, self.rows * y, None if z is None else z / self.columns


def choose_frame(p: Problem, rescale: bool, memo: Memo | None = None) -> Frame | None:
    """A better frame for `p`, or None.

    Without `rescale`, the units change only if all the bounds are tiny, or if they differ beyond any method's scaling.
    """
    frame = Frame(_origin(p), np.ones(p.shape[1]), np.ones(p.shape[0]))
    bounds = map(np.abs, (p.row_lower, p.row_upper, p.upper, p.lower))
    rescale = rescale or not any(((size > 1 / _EXTREME) & (size < np.inf)).any() for size in bounds)
    if rescale or max(p.A.data.max(initial=0), -p.A.data.min(initial=0)) > _VAST:
        units = _recall_units(frame.apply(Verifier(p)) if frame.origin.any() else p, memo or Memo())
        if units and (rescale or units[0].max() > _UNSCALABLE * units[0].min()):
            return Frame(frame.origin, *units)
    return frame if frame.origin.any() else None


def frame_of_part(verifier: Verifier) -> Frame | None:
    """For a member of a group: the same units, and an origin at the far bounds, on which all members agree."""
    p, implied = verifier.problem, verifier.implied_origin
    origin = np.clip(0.0, p.lower, p.upper) if implied is None else implied
    far = np.abs(origin) > FAR
    return Frame(origin * far, np.ones(p.shape[1]), np.ones(p.shape[0])) if verifier.group.any(far.any()) else None


def _origin(p: Problem) -> Floats:
    """The origin that the columns' bounds suggest, completed by the far bounds that the rows imply."""
    stated, implied = _stated_origin(p), implied_origin(p)
    if implied is None:
        return stated
    return np.where(np.abs(implied) > np.maximum(FAR, 2 * np.abs(stated)), implied, stated)


def _stated_origin(p: Problem) -> Floats:
    """A point near the columns' bounds, if some of those are far from 0 and no mere stand-ins for infinity."""
    nearest = _nearer(p.lower, p.upper)
    free = np.isinf(nearest)
    nearest[free] = 0.0
    far = (np.abs(nearest) >= _EXTREME) & (p.lower < p.upper) & (p.lower != -p.upper)
    if not far.any():
        return np.zeros(nearest.size)
    demand = _nearer(p.row_lower, p.row_upper)
    bounded = np.isfinite(demand)
    unit = 1 / group_maxima(np.abs(p.A.data), entry_rows(p.A), demand.size)[bounded]
    A, demand = sp.diags_array(unit) @ p.A[bounded], unit * demand[bounded]
    if free.any() and demand.size:
        nearest[free] = _least_squares(A[:, free], demand - A @ nearest)
    touched = abs(A) @ far > 0
    before, after = (np.abs(bounds[touched]).max(initial=0) for bounds in (demand, demand - A @ nearest))
    if before > _SHRINK * after:
        return nearest
    forced = np.clip(0.0, p.lower, p.upper)  # no value lies nearer to 0 than to this, so the move costs no digits
    return forced * (np.abs(forced) > max(_EXTREME, _SHRINK * after))


def _beyond(difference: Floats, rounding: Floats) -> Floats:
    """A difference that is mere rounding becomes 0, or the methods would take it for the size of the data."""
    return np.where(np.abs(difference) > rounding, difference, 0.0)


def _nearer(lower: Floats, upper: Floats) -> Floats:
    return np.where(np.abs(lower) < np.abs(upper), lower, upper)


def _least_squares(A: Sparse, b: Floats) -> Floats:
    from scipy.sparse.linalg import lsqr  # slow to import

    return lsqr(A, b, atol=1e-14, btol=1e-14, iter_lim=_LSQR_STEPS)[0]


def _recall_units(p: Problem, memo: Memo) -> tuple[Floats, Floats] | None:
    """`_units`, unless it has found none for a problem that differs only a little, and only in its rows' bounds."""
    memo, sides = memo.about(p.A, p.Q, p.c, p.lower, p.upper), np.append(p.row_lower, p.row_upper)
    if (ordinary := memo.get("ordinary sides")) is not None:
        moved = sides != ordinary
        if np.isclose(sides[moved], ordinary[moved], rtol=_SIMILAR, atol=0).all():
            return None
    if (units := _units(p)) is None:
        memo.keep("ordinary sides", sides, bulky=True)
    return units


def _units(p: Problem) -> tuple[Floats, Floats] | None:
    """Factors for the columns and the rows, if a column has an extreme unit or the bounds are all tiny or vast."""
    sizes, ones = sp.csr_array((np.abs(p.A.data), p.A.indices, p.A.indptr), p.shape), np.ones(p.shape[1])
    totals = sizes.T @ np.ones(p.shape[0])
    if not (used := totals > 0).any():
        return None
    even = _even(totals[used] / np.bincount(p.A.indices, None, ones.size)[used]) and used[_priced(p)].all()
    columns = ones if even else _column_units(p, used)
    extreme = np.abs(np.log(columns)).max() >= np.log(_EXTREME)
    if ordinary := not extreme or _spread(p, columns) > _WIDER * _spread(p, ones):
        columns = ones
    totals = sizes @ columns
    rows = np.divide(np.diff(p.A.indptr), totals, out=np.ones(totals.size), where=totals > 0)
    bounds = _bounds(p, rows, columns)
    demands = np.abs(np.clip(0.0, p.row_lower, p.row_upper)) * rows
    vast = demands.any() and np.median(demands[demands > 0]) > _VAST
    if ordinary and not vast and not 0 < typical_size(bounds) < 1 / _EXTREME:
        return None
    size = np.median(bounds) if bounds.size else 1.0
    return powers_of_two(columns * size), powers_of_two(rows / size)


def _priced(p: Problem) -> Mask:
    return p.c != 0 if p.Q is None else (p.c != 0) | (p.Q.diagonal() != 0)


def _even(means: Floats) -> bool:
    """Whether the columns' mean entries are so alike that a closer look, which takes many passes, can find nothing."""
    return bool(means.max() < _EXTREME * means.min())


def _bounds(p: Problem, rows: Floats, columns: Floats) -> Floats:
    """The sizes, after scaling, of the bounds that are neither 0 nor stand-ins for infinity."""
    given = np.abs(np.concatenate([p.row_lower, p.row_upper, p.lower, p.upper]))
    return (given * np.concatenate([rows, rows, 1 / columns, 1 / columns]))[(given > 0) & (given < _STAND_IN)]


def _spread(p: Problem, columns: Floats) -> float:
    """The factor by which a bound typically differs from their mean. A true change of units does not raise it."""
    rows = 1 / group_maxima(np.abs(p.A.data) * columns[p.A.indices], entry_rows(p.A), p.shape[0])
    bounds = _bounds(p, rows, columns)
    return float(np.exp(np.log(bounds).std())) if bounds.size else 1.0


def _column_units(p: Problem, used: Mask) -> Floats:
    """A column in other units differs from the rest in its entries and in its cost alike. A penalty differs only in
    its cost, and rounding noise only in its entries. So the milder of the two factors counts. A column that is `used`
    by no row has only its cost to go by."""
    by_entries = geometric_scales(p.A)[1]
    by_entries[used] /= np.median(by_entries[used])
    costs = np.abs(p.c)
    costs[~used & (costs < COST_NOISE * min(1.0, costs[used].max()))] = 0.0  # a unit would make a rounded 0 count
    by_cost = by_linear = _by_weight(costs, by_entries, used)
    if p.Q is not None and (curved := p.Q.diagonal() > 0).any():
        by_cost = np.where(used | curved, _by_weight(np.sqrt(p.Q.diagonal().clip(0)), by_entries, used), by_linear)
    return np.where(
        used, np.median([np.ones(used.size), by_entries, by_cost], axis=0), by_cost.clip(1 / _STAND_IN, _STAND_IN)
    )


@np.errstate(over="ignore")
def _by_weight(weight: Floats, units: Floats, used: Mask) -> Floats:
    """The units that would make each weight a typical one. A column without a weight keeps its unit."""
    typical = (weight * units)[used & (weight > 0)]
    return np.divide(np.median(typical), weight, out=units.copy(), where=weight > 0) if typical.size else units


def _scaled(matrix: Sparse, rows: Floats, columns: Floats) -> Sparse:
    entries = matrix.data * rows[entry_rows(matrix)] * columns[matrix.indices]
    return sp.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)
