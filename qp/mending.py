"""Mending: a point's last errors are moved from the sums that are judged finely to those that have room for them.

An interior-point method leaves errors of about one size everywhere. The check judges each sum by its own terms, so
where a plant is not built or a price is 0, it asks for many more digits than the loop can give. Yet a tiny move of
one value mostly clears such an error, and is lost among the large terms of that value's other sums.

The rows are sums of x, and the columns sums of y, so one kernel serves both.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from qp.arrays import Floats
from qp.check.certificates import support
from qp.check.kernels import ROUNDING
from qp.check.residuals import Point, Verifier
from qp.check.units import Gauge, Matrix, arrays
from qp.problem import Problem
from qp.run import Run
from qp.runtime.jit import kernel, lean_inner_kernel

_MENDABLE = 10.0  # times the tolerance: such a gap may be no more than the effect of the residuals
_MENDED = 0.1  # a mending that leaves no more than this part of the error is worth another
_SAFE = 0.3  # of the tolerance, as the moves change the sums' sizes a little
_SLACKNESS = 30.0  # times its even part of the gap may one multiplier come to cost; few of them move
_WORSE = 1.5  # an error may be passed on to a sum where it counts this much more, on its way along a chain
_LEFT = 0.7  # and only if no more than this part of it stays behind
_LONGEST = 50  # a value in more sums stays as it is
_VISITS = 8  # to one sum
_READINGS = 30  # of the matrix in all. A mending that succeeds needs a few, and dense rows could take thousands
_UNWANTED = 0.1  # a column whose price is below this part of its cost belongs on its bound


class Ranged(NamedTuple):
    value: Floats
    lower: Floats
    upper: Floats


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
    p, x, y = verifier.problem, point.x.copy(), point.y.copy()
    A, transpose = arrays(p.A), arrays(verifier.transpose)
    columns, (activity, terms) = Ranged(x, p.lower, p.upper), verifier.product(x)
    rows = Ranged(activity, p.row_lower, p.row_upper)
    if point.primal_residual > tol:
        _mend(A, transpose, columns, rows, _allowed(verifier.gauges[0], terms, tol))
    if point.dual_residual > tol and len(verifier.gauges) > 1:
        slackness = _SLACKNESS * tol * abs(point.objective - p.offset) / sum(p.shape)
        gradient, (priced, terms) = p.c if p.Q is None else p.c + p.Q @ x, verifier.product(y, transposed=True)
        z = _leeway(point.z, columns, slackness)
        sums = Ranged(priced, gradient - z.upper, gradient - z.lower)
        _mend(transpose, A, _leeway(y, rows, slackness), sums, _allowed(verifier.gauges[1], terms, tol))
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


def _allowed(gauge: Gauge, terms: Floats, tol: float) -> Floats:
    return _SAFE * tol * gauge.sizes() + ROUNDING / 2 * terms


def _leeway(multiplier: Floats, own: Ranged, slackness: float) -> Ranged:
    """How large each multiplier may be: as it is, or until its product with its bound's distance is `slackness`."""
    below, above = (slackness / distance.clip(0) for distance in (own.value - own.lower, own.upper - own.value))
    return Ranged(multiplier, np.fmin(multiplier, -above), np.fmax(multiplier, below))


@kernel
def _mend(matrix: Matrix, transpose: Matrix, values: Ranged, sums: Ranged, allowed: Floats) -> None:
    """Move the values until no sum misses its range by more than is `allowed`, as far as single moves can do that.

    A sum first gets all the moves that take no other sum beyond that. Failing these, it gets the one that does the
    least harm, and the sums that suffer by it wait for their own turn.
    """
    queue, head, end = np.empty(_VISITS * allowed.size, np.int32), 0, 0
    waiting, visits = np.zeros(allowed.size, np.bool_), np.zeros(allowed.size, np.int8)
    culprit = np.full(allowed.size, -1, np.int32)  # the value that has upset a sum, and must not simply move back
    for i in range(allowed.size):
        if abs(_lack(sums, i, 0.0)) > allowed[i]:
            queue[end], waiting[i], end = i, True, end + 1
    credit = _READINGS * matrix.entries.size
    while head < end and credit > 0:
        i, head = queue[head], head + 1
        waiting[i], visits[i] = False, visits[i] + 1
        least, best, best_move = np.inf, -1, 0.0
        for harmless in (True, False):
            for p in range(matrix.starts[i], matrix.starts[i + 1]):
                j, a, lack = matrix.indices[p], matrix.entries[p], _lack(sums, i, 0.0)
                if lack == 0 or not (harmless or abs(lack) > allowed[i]):
                    break
                length = transpose.starts[j + 1] - transpose.starts[j]
                if a == 0 or j == culprit[i] or length > _LONGEST:
                    continue
                credit -= length
                move = min(max(values.value[j] + lack / a, values.lower[j]), values.upper[j]) - values.value[j]
                left, error = abs(lack - a * move) / allowed[i], abs(lack) / allowed[i]
                harm = _harm(transpose, j, move, sums, allowed)
                if harmless and harm <= 1:
                    _shift(transpose, j, move, values, sums)
                elif not harmless and left <= _LEFT * error and max(harm, left) < min(least, _WORSE * error):
                    least, best, best_move = max(harm, left), j, move
        if best >= 0:
            _shift(transpose, best, best_move, values, sums)
            for k in transpose.indices[transpose.starts[best] : transpose.starts[best + 1]]:
                if abs(_lack(sums, k, 0.0)) > allowed[k] and not waiting[k] and visits[k] < _VISITS:
                    queue[end], waiting[k], culprit[k], end = k, True, best, end + 1


@lean_inner_kernel
def _lack(sums: Ranged, i: int, change: float) -> float:
    """What must be added to a sum after a `change`, to bring it into its range."""
    value = sums.value[i] + change
    return float(min(max(value, sums.lower[i]), sums.upper[i]) - value)


@lean_inner_kernel
def _harm(transpose: Matrix, j: int, move: float, sums: Ranged, allowed: Floats) -> float:
    """The worst miss of a sum that suffers by a value's move, as a multiple of what is allowed there."""
    worst = 0.0
    for q in range(transpose.starts[j], transpose.starts[j + 1]):
        k = transpose.indices[q]
        miss = abs(_lack(sums, k, move * transpose.entries[q]))
        if miss > abs(_lack(sums, k, 0.0)):
            worst = max(worst, miss / allowed[k])
    return worst


@lean_inner_kernel
def _shift(transpose: Matrix, j: int, move: float, values: Ranged, sums: Ranged) -> None:
    values.value[j] += move
    for q in range(transpose.starts[j], transpose.starts[j + 1]):
        sums.value[transpose.indices[q]] += move * transpose.entries[q]
