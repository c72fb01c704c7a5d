"""The size against which the error of each sum is judged, for the rows (Ax) and for the columns (A'y) alike.

The constants of the sums that bind are the only sizes that a model states. They give each value a unit: the least
change of it that would upset such a sum entirely. Sums without a constant pass units on to their other values. Every
step multiplies or divides by an entry of the matrix, so the units follow any scaling of the rows and columns.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints, Mask, Sparse
from qp.runtime.jit import lean_inline_kernel, lean_inner_kernel, lean_kernel
from qp.runtime.simd import raw

SMALL = 1e-3  # a value below this part of its unit may be noise, and counts as if it were this large
LARGE = 1e2  # a value counts in full only up to this many units, so that a point cannot pass by being large
_TELLING = 1e-4  # terms that make up less of their sum say nothing of the units of its other terms
_BEYOND = 1e-4  # the weight of the rest, which keeps one tiny constant from demanding more than the arithmetic gives
_PROBE = 1e-150  # an error below any size


class Matrix(NamedTuple):
    """A matrix in CSR form."""

    starts: Ints
    indices: Ints
    entries: Floats


class Sums(NamedTuple):
    """The rows of a matrix times a vector, whose entries are counted from their origins."""

    error: Floats  # by how much each sum misses its bounds, beyond rounding
    constant: Floats  # the distance from the origin to its nearest bound, or 0 if that is mere rounding
    terms: Floats  # the sum of the magnitudes of its terms
    binds: Mask  # whether it is closer to that bound than to the origin
    reach: float  # terms up to this size are ordinary; larger ones may be on their way along a ray


class Gauge(NamedTuple):
    """What the errors of some sums are judged by: the arguments of `relate_errors`."""

    matrix: Matrix
    sums: Sums
    value: Floats
    unit: Floats
    others: Floats
    constants_count: bool

    def sizes(self) -> Floats:
        """The size of every sum, whether it has an error or not."""
        probe = self.sums._replace(error=np.full(self.sums.error.size, _PROBE))
        relate_errors(*self._replace(sums=probe))
        return _PROBE / probe.error


class Search(NamedTuple):
    """Room for a breadth-first search: the sums that it has yet to reach, and the values that it has reached."""

    waiting: Mask
    passable: Mask  # the sums through which it may go
    known: Floats  # of each waiting sum, the terms by which the search has come to it so far,
    counted: Floats  # and the same with each value at no more than its unit
    queue: Ints
    queued: Mask
    starts: Mask  # the values from which it may begin


def arrays(matrix: Sparse) -> Matrix:
    return Matrix(matrix.indptr, matrix.indices, matrix.data)


def blank_sums(size: int, reach: float = np.inf) -> Sums:
    return Sums(np.zeros(size), np.zeros(size), np.empty(size), np.empty(size, bool), float(reach))


def find_units(
    matrix: Matrix, transpose: Matrix, sums: Sums, value: Floats, noise: float, ceilings: Floats | None = None
) -> tuple[Floats, Mask]:
    """The unit of each value, at most its ceiling, and whether a binding sum leads to it. If not, it is at most 1.

    A constant below `noise` times both 1 and the largest constant is what rounding has left of a 0, and gives no unit.
    """
    sums.constant[sums.constant < noise * min(1.0, sums.constant.max(initial=0))] = 0.0
    unit = np.full(value.size, np.inf) if ceilings is None else ceilings.copy()
    m, n = sums.terms.size, value.size
    by_sum = np.empty(m, bool), sums.binds.copy(), np.zeros(m), np.zeros(m)
    search = Search(*by_sum, np.empty(n, np.int32), np.empty(n, bool), np.ones(n, bool))
    _find_units(matrix, transpose, sums, np.ascontiguousarray(value), unit, search)
    return unit, search.queued


def most_error(sums: Sums, noise: float) -> float:
    """A bound on what `relate_errors` finds with any units, if constants above `noise` count."""
    missed = np.flatnonzero(sums.error)
    constant = sums.constant[missed]
    least_size = np.maximum(_BEYOND * np.minimum(sums.terms[missed], sums.reach), constant * (constant >= noise))
    return float((sums.error[missed] / least_size).max(initial=0))


@lean_kernel
def _find_units(matrix: Matrix, transpose: Matrix, sums: Sums, value: Floats, unit: Floats, search: Search) -> None:
    for i in range(sums.terms.size):
        search.waiting[i] = not (sums.binds[i] and sums.constant[i] > 0)
        if not search.waiting[i]:
            _limit(matrix, i, sums.constant[i], unit)
    for least in (SMALL, 0.0):
        if least == 0:
            _confine(matrix, transpose, unit, search)
        _pass_on(matrix, transpose, sums, value, unit, search, least)
    for j in range(unit.size):
        unit[j] = unit[j] if unit[j] < np.inf else 1.0
    for i in range(sums.terms.size):
        if search.waiting[i] and sums.constant[i] > 0:
            _limit(matrix, i, sums.constant[i], unit)


@lean_inline_kernel
def _confine(matrix: Matrix, transpose: Matrix, unit: Floats, search: Search) -> None:
    """Confine the search to the waiting sums in which a value lacks its unit. As a rule, these are few."""
    for j in range(unit.size):
        search.starts[j] = False
    for i in range(search.passable.size):
        search.passable[i] = False
    for j in range(unit.size):
        for q in range(transpose.starts[j], transpose.starts[j + 1] if unit[j] == np.inf else 0):
            i = transpose.indices[q]
            if search.waiting[i] and not search.passable[i]:
                search.passable[i] = True
                for p in range(matrix.starts[i], matrix.starts[i + 1]):
                    search.starts[matrix.indices[p]] = True


@lean_inline_kernel
def _limit(matrix: Matrix, i: int, size: float, unit: Floats) -> None:
    index, entry, least = raw(matrix.indices), raw(matrix.entries), raw(unit)
    for p in range(matrix.starts[i], matrix.starts[i + 1]):
        own = size / abs(entry[p])
        least[index[p]] = own if own < least[index[p]] else least[index[p]]


@lean_inner_kernel
def _pass_on(
    matrix: Matrix, transpose: Matrix, sums: Sums, value: Floats, unit: Floats, search: Search, least: float
) -> None:
    """Go from the values that are at `least` this part of their units through the sums that are waiting.

    If `least` is positive, the terms of those sums are no noise, and they limit the units of all their values. Values
    that have gone far along a ray must not get units of their own size that way. So tiny terms alone enter no sum, and
    a unit grows beyond reach by no more than `LARGE` in one step.
    If `least` is 0, the search only gives units to the values that still lack one.
    """
    start, index, entry = raw(matrix.starts), raw(matrix.indices), raw(matrix.entries)
    own_start, own_sum, own_entry = raw(transpose.starts), raw(transpose.indices), raw(transpose.entries)
    waiting, queue, queued = search.waiting, raw(search.queue), search.queued
    known, counted = raw(search.known), raw(search.counted)
    passable, terms, at, units = search.passable, raw(sums.terms), raw(value), raw(unit)
    head = end = 0
    for j in range(unit.size):
        queued[j] = abs(at[j]) >= least * units[j]
        queue[end] = j
        end += queued[j] & search.starts[j]
    while head < end:
        j, head = queue[head], head + 1
        for q in range(own_start[j], own_start[j + 1]):
            i = np.uintp(own_sum[q])
            if not (waiting[i] & passable[i]) or own_entry[q] == 0:
                continue
            if least > 0:
                known[i] += abs(own_entry[q] * at[j])
                counted[i] += abs(own_entry[q]) * min(abs(at[j]), units[j])
                if known[i] < _TELLING * terms[i]:
                    continue
                size = min(terms[i], max(sums.reach / LARGE, LARGE * known[i])) * (counted[i] / known[i])
            elif _all_queued(matrix, own_sum[q], queued):
                waiting[i] = False
                continue
            else:
                size = min(_middle(matrix, own_sum[q], unit), sums.constant[i] if sums.constant[i] > 0 else np.inf)
            waiting[i] = False
            for p in range(start[i], start[i + 1]):
                k = index[p]
                own, before, seen = size / abs(entry[p]), units[k], queued[np.uintp(k)]
                units[k] = own = own if (own < before) & ((least > 0) | (not seen)) else before
                if (not seen) & (abs(at[k]) >= least * own):
                    queue[end], queued[np.uintp(k)], end = k, True, end + 1


@lean_inline_kernel
def _all_queued(matrix: Matrix, i: int, queued: Mask) -> bool:
    index, every = raw(matrix.indices), True
    for p in range(matrix.starts[i], matrix.starts[i + 1]):
        every &= queued[np.uintp(index[p])]
    return every


@lean_inline_kernel
def _middle(matrix: Matrix, i: int, unit: Floats) -> float:
    """The geometric mean of the largest and the smallest term of a sum, with each value at its unit."""
    index, entry, units = raw(matrix.indices), raw(matrix.entries), raw(unit)
    smallest, largest = np.inf, 0.0
    for p in range(matrix.starts[i], matrix.starts[i + 1]):
        size = abs(entry[p]) * units[index[p]]
        if 0 < size < np.inf:
            smallest, largest = min(smallest, size), max(largest, size)
    return np.sqrt(smallest * largest)


@lean_kernel
def relate_errors(
    matrix: Matrix, sums: Sums, value: Floats, unit: Floats, others: Floats, constants_count: bool
) -> float:
    """Divide each error by the size of its sum, and return the largest. Terms beyond reach excuse nothing.

    Terms that are small in their units are magnified, each as far as it makes up the sum. So a big-M on a variable
    that is 0 adds nothing to the size. A cost counts as a size, but a row's bound does not: it depends on the origin.
    """
    index, entry, worst = raw(matrix.indices), raw(matrix.entries), 0.0
    for i in range(sums.error.size):
        if sums.error[i] == 0:
            continue
        terms, significant, finest = 0.0, 0.0, np.inf
        if i < len(others):
            terms, significant, finest = others[i, 0], others[i, 1], others[i, 2]
        for p in range(matrix.starts[i], matrix.starts[i + 1]):
            j = index[p]
            counted = min(abs(value[j]), LARGE * unit[j])
            terms += abs(entry[p]) * counted
            finest = min(finest, abs(entry[p]) * unit[j]) if entry[p] != 0 else finest
            significant += abs(entry[p]) * counted * (counted / (counted + SMALL * unit[j]))
        if finest == np.inf:  # a sum without terms has only its constant
            size = sums.constant[i] or 1.0
        else:
            size = terms * (terms / significant) if significant > 0 else SMALL * finest
        size += _BEYOND * min(sums.terms[i], sums.reach)
        sums.error[i] /= max(size, sums.error[i], sums.constant[i] if constants_count else 0.0)
        worst = max(worst, sums.error[i]) if sums.error[i] <= 1 else np.inf
    return worst
