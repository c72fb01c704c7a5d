"""Mending: a point's last errors are moved from the sums that are judged finely to those that have room for them.

An interior-point method leaves errors of about one size everywhere. The check judges each sum by its own terms, so
where a plant is not built or a price is 0, it asks for many more digits than the loop can give. Yet a tiny move of
one value mostly clears such an error, and is lost among the large terms of that value's other sums.

The rows are sums of x, and the columns sums of y, so one kernel serves both.
"""

from functools import partial

import numpy as np

from qp.arrays import Floats
from qp.check.certificates import support
from qp.check.moves import Ranged, allowed_misses, mend_rows, move_into_range
from qp.check.residuals import Point, Verifier
from qp.problem import Problem
from qp.run import Run

_MENDABLE = 10.0  # times the tolerance: such a gap may be no more than the effect of the residuals
_MENDED = 0.1  # a mending that leaves no more than this part of the error is worth another
_SLACKNESS = 30.0  # times its even part of the gap may one multiplier come to cost; few of them move
_UNWANTED = 0.1  # a column whose price is below this part of its cost belongs on its bound


def offer_mended(run: Run, x: Floats, y: Floats) -> Point:
    """Offer a point, and mended ones if it fails the check. An exact one at the least cost goes first."""
    if run.verifier.group.size > 1:
        return run.offer(x, y)
    with run.phase("check"):
        cheapest = at_least_cost(run.problem, x, y, run.tol)
    if cheapest is not None and (point := _offer_and_mend(run, *cheapest)).error <= run.tol:
        return point
    return _offer_and_mend(run, x, y)


def _offer_and_mend(run: Run, x: Floats, y: Floats) -> Point:
    """Offer a point, and mended ones while little but their residuals fails the check. Returns the best."""
    point, before, tol = run.offer(x, y), np.inf, run.tol
    while point.gap <= _MENDABLE * tol and tol < max(point.primal_residual, point.dual_residual) < _MENDED * before:
        revised = run.offer(*run.revise(point, partial(_mended, tol=tol)))
        before, point = point.error, min(point, revised, key=lambda each: each.error)
    return point


@np.errstate(all="ignore")
def _mended(verifier: Verifier, point: Point, tol: float) -> tuple[Floats, Floats]:
    """An x and a y that may pass, near the `point` that the verifier has just judged."""
    p, y = verifier.problem, point.y.copy()
    x = mend_rows(verifier, point.x, tol) if point.primal_residual > tol else point.x
    if point.dual_residual > tol and len(verifier.gauges) > 1:
        columns, rows = Ranged(x, p.lower, p.upper), Ranged(verifier.activity(x), p.row_lower, p.row_upper)
        slackness = _SLACKNESS * tol * abs(point.objective - p.offset) / sum(p.shape)
        gradient, (priced, terms) = p.c if p.Q is None else p.c + p.Q @ x, verifier.product(y, transposed=True)
        z = _leeway(point.z, columns, slackness)
        sums = Ranged(priced, gradient - z.upper, gradient - z.lower)
        allowed = allowed_misses(verifier.gauges[1], terms, tol)
        move_into_range(verifier.transpose, p.A, _leeway(y, rows, slackness), sums, allowed)
    return x, y


def at_least_cost(p: Problem, x: Floats, y: Floats, tol: float) -> tuple[Floats, Floats] | None:
    """An x and a y with no gap at all, if the point all but has each column of an LP at the bound its cost prefers.

    That is the optimum where no demand need go unserved. Its objective is mostly 0, beside which any noise is large.
    A row with one entry counts as a bound, and its multiplier then bears the column's cost.
    """
    single, costly = np.diff(p.A.indptr) == 1, p.c != 0
    # A value that is tiny but needed has a price near its cost.
    if p.Q is not None or ((np.where(single, 0, y) @ p.A)[costly] / p.c[costly] > _UNWANTED).any():
        return None
    rows = np.flatnonzero(single)
    columns, entries = p.A.indices[p.A.indptr[rows]], p.A.data[p.A.indptr[rows]]
    with np.errstate(all="ignore"):
        prices = p.c[columns] / entries
        costs = np.where(entries != 0, support(prices, p.row_lower[rows], p.row_upper[rows]), -np.inf)
    least = support(p.c, p.lower, p.upper)  # what each column costs at least
    np.maximum.at(least, columns, costs)
    best = np.divide(least, p.c, out=x.copy(), where=costly)
    if not np.abs(best - x).max(initial=0) <= tol * np.abs(x).max(initial=0):
        return None
    y, binding = np.zeros(p.shape[0]), np.flatnonzero(costs == least[columns])
    binding = binding[np.unique(columns[binding], return_index=True)[1]]
    y[rows[binding]] = prices[binding]
    return best, y


def _leeway(multiplier: Floats, own: Ranged, slackness: float) -> Ranged:
    """How large each multiplier may be: as it is, or until its product with its bound's distance is `slackness`."""
    below, above = (slackness / distance.clip(0) for distance in (own.value - own.lower, own.upper - own.value))
    return Ranged(multiplier, np.fmin(multiplier, -above), np.fmax(multiplier, below))
