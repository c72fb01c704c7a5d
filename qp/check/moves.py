"""Single values are moved until the sums in which they occur are in range. That mends points and rays."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qp.arrays import Floats, Sparse
from qp.check.kernels import ROUNDING
from qp.check.units import Gauge, Matrix, arrays
from qp.runtime.jit import kernel, lean_inner_kernel

if TYPE_CHECKING:
    from qp.check.residuals import Verifier

_SAFE = 0.3  # of the tolerance, as the moves change the sums' sizes a little
_WORSE = 1.5  # an error may be passed on to a sum where it counts this much more, on its way along a chain
_LEFT = 0.7  # and only if no more than this part of it stays behind
_LONGEST = 50  # a value in more sums stays as it is
_VISITS = 8  # to one sum
_READINGS = 30  # of the matrix in all. A mending that succeeds needs a few, and dense rows could take thousands


class Ranged(NamedTuple):
    value: Floats
    lower: Floats
    upper: Floats


@np.errstate(all="ignore")
def mend_rows(verifier: "Verifier", x: Floats, tol: float) -> Floats:
    """An x that may meet the rows within `tol`, near the one that the verifier has just judged. Integers stay."""
    p, (activity, terms) = verifier.problem, verifier.product(x)
    columns = Ranged(x.copy(), np.where(p.integer, x, p.lower), np.where(p.integer, x, p.upper))
    rows, allowed = Ranged(activity, p.row_lower, p.row_upper), allowed_misses(verifier.gauges[0], terms, tol)
    move_into_range(p.A, verifier.transpose, columns, rows, allowed)
    return columns.value


def allowed_misses(gauge: Gauge, terms: Floats, tol: float) -> Floats:
    return _SAFE * tol * gauge.sizes() + ROUNDING / 2 * terms


def move_into_range(
    matrix: Sparse, transpose: Sparse, values: Ranged, sums: Ranged, allowed: Floats, readings: float = _READINGS
) -> None:
    """Move the values until no sum misses its range by more than is `allowed`, as far as single moves can do that.

    A sum first gets all the moves that take no other sum beyond that. Failing these, it gets the one that does the
    least harm, and the sums that suffer by it wait for their own turn.
    """
    _move(arrays(matrix), arrays(transpose), values, sums, allowed, int(readings * max(matrix.nnz, 1000)))


@kernel
def _move(matrix: Matrix, transpose: Matrix, values: Ranged, sums: Ranged, allowed: Floats, credit: int) -> None:
    queue, head, end = np.empty(_VISITS * allowed.size, np.int32), 0, 0
    waiting, visits = np.zeros(allowed.size, np.bool_), np.zeros(allowed.size, np.int8)
    culprit = np.full(allowed.size, -1, np.int32)  # the value that has upset a sum, and must not simply move back
    for i in range(allowed.size):
        if abs(_lack(sums, i, 0.0)) > allowed[i]:
            queue[end], waiting[i], end = i, True, end + 1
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
