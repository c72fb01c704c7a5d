"""The passes over the data that find a point's residuals and the parts of its gap."""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints, Mask
from qp.check.units import LARGE, SMALL, Matrix, Sums
from qp.runtime.jit import kernel, lean_inline_kernel, lean_kernel
from qp.runtime.simd import raw

ROUNDING = 2.0**-50  # of the terms of a sum: a few units in their last place
_DOUBT = 1e-18  # of terms that the data does not explain: a sum of those can hit its bound by luck
_UNDERFLOW = 1e-290  # a state that decays for long enough leaves the range of doubles, and loses its digits
_CANCELLED = 1e-7  # an objective that cancels to 0 still counts as this part of its terms
_ROOM, _LEAST_ROOM = 10.0, 1e-4  # a free value counts up to this many times its room, but at least this part of it
_FAR = 1e4  # times a value's size. A bound so far away would blow the noise in its multiplier up into a gap
_VISITS = 4  # to one row; without a limit, a long row would be read again for each of its columns


class Side(NamedTuple):
    """The rows or the columns: their bounds and their multipliers."""

    lower: Floats
    upper: Floats
    multiplier: Floats


class Primal(NamedTuple):
    """The values of the columns, and how far each has `moved` from its origin. `whole` is the same before the
    moves of free columns were limited."""

    x: Floats
    whole: Floats
    moved: Floats


@lean_kernel
def count_from_origins(columns: Side, at: Primal) -> tuple[float, bool]:
    """Count each value from the nearest of its bounds and 0. Returns the largest origin, and if any column is free."""
    largest, free = 0.0, False
    for j in range(at.x.size):
        x = at.x[j]
        nearest = _from_nearest(x, columns.lower[j], columns.upper[j])
        at.moved[j] = nearest if abs(nearest) <= abs(x) else x
        largest = max(largest, abs(x - at.moved[j]))
        free |= abs(nearest) == np.inf
    return largest, free


@lean_kernel
def fill_shortfalls(A: Matrix, rows: Side, columns: Side, shortfall: Floats) -> None:
    for i in range(shortfall.size):
        least = most = 0.0
        for p in range(A.starts[i], A.starts[i + 1]):
            lower, upper = columns.lower[A.indices[p]], columns.upper[A.indices[p]]
            least -= _most(-A.entries[p], lower, upper)
            most += _most(A.entries[p], lower, upper)
        below, above = rows.lower[i] - most, rows.upper[i] - least
        shortfall[i] = below if below > 0 else above if above < 0 else 0.0


@kernel
def imply_far_bounds(A: Matrix, transpose: Matrix, rows: Side, columns: Side, waiting: Mask, far: float) -> None:
    """Tighten the bounds of each column that a row keeps `far` from 0, going on from the rows that are `waiting`."""
    lower, upper = columns.lower, columns.upper
    queue, visits, head, end = np.empty(_VISITS * waiting.size, np.int32), np.zeros(waiting.size, np.int8), 0, 0
    for i in range(waiting.size):
        queue[end] = i
        end += waiting[i]
    while head < end:
        i, head = queue[head], head + 1
        waiting[i] = False
        visits[i] += 1
        for sign in (1.0, -1.0):
            need, unlimited = rows.lower[i] if sign > 0 else -rows.upper[i], 0
            for p in range(A.starts[i], A.starts[i + 1]):
                most = _most(sign * A.entries[p], lower[A.indices[p]], upper[A.indices[p]])
                need, unlimited = need - (most if most < np.inf else 0.0), unlimited + (most == np.inf)
            for p in range(A.starts[i], A.starts[i + 1]):
                j, a = A.indices[p], sign * A.entries[p]
                most = _most(a, lower[j], upper[j])
                least = need + (most if most < np.inf else 0.0)  # of this column's term
                if a == 0 or unlimited > (most == np.inf) or least <= far * abs(a) or max(lower[j], -upper[j]) > far:
                    continue
                if a > 0:
                    lower[j] = min(least / a, upper[j])
                else:
                    upper[j] = max(least / a, lower[j])
                for q in range(transpose.starts[j], transpose.starts[j + 1]):
                    k = transpose.indices[q]
                    if not waiting[k] and visits[k] < _VISITS:
                        queue[end], waiting[k], end = k, True, end + 1


@lean_kernel
def limit_free_values(A: Matrix, rows: Side, columns: Side, at: Primal, room: Floats) -> None:
    """A free column has no bound to count from, and its 0 may be arbitrary. So it counts little further than the most
    room that one of its rows has, in its own slack and in its bounded columns. `room` starts negative."""
    index, entry = raw(A.indices), raw(A.entries)
    for i in range(rows.lower.size):
        activity = slack = 0.0
        rigid = rows.lower[i] == rows.upper[i]
        for p in range(A.starts[i], A.starts[i + 1]):
            j = index[p]
            activity += entry[p] * at.x[j]
            if min(-columns.lower[j], columns.upper[j]) < np.inf:
                slack += abs(entry[p] * at.moved[j])
                rigid &= columns.lower[j] == columns.upper[j]
        slack += abs(_from_nearest(activity, rows.lower[i], rows.upper[i]))
        if not rigid and slack < np.inf:
            for p in range(A.starts[i], A.starts[i + 1]):
                if entry[p] != 0:
                    room[index[p]] = max(room[index[p]], slack / abs(entry[p]))
    for j in range(room.size):
        if 0 <= _ROOM * room[j] < abs(at.moved[j]):
            at.moved[j] *= max(_ROOM * room[j] / abs(at.moved[j]), _LEAST_ROOM)


@lean_kernel
def sum_rows(
    A: Matrix, rows: Side, at: Primal, harmless: float, others: Floats, repeated: int, sums: Sums
) -> tuple[float, float]:
    """Fill `sums`. Returns the rows' part of the gap, and y'violation.

    The rounding of terms within reach is excused. That of larger ones, which the data does not explain, is an error.
    A multiplier that points at a far bound is zeroed, unless its part of the gap is at most `harmless`.
    `others` has the terms that other members of a group add to the first rows, and one of them counts the
    `repeated` first rows in the gap.
    """
    index, entry, x, moved = raw(A.indices), raw(A.entries), raw(at.x), raw(at.moved)
    whole_move, reach = raw(at.whole), sums.reach
    slackness = drift = 0.0
    for i in range(rows.lower.size):
        lower, upper, y = rows.lower[i], rows.upper[i], rows.multiplier[i]
        activity = total = uncut = terms = origins = 0.0
        if i < len(others):
            activity, total, uncut, terms, origins = (
                others[i, 0],
                others[i, 1],
                others[i, 2],
                others[i, 3],
                others[i, 4],
            )
        for p in range(A.starts[i], A.starts[i + 1]):
            whole, part = entry[p] * x[index[p]], entry[p] * moved[index[p]]
            activity += whole
            total += part
            uncut += entry[p] * whole_move[index[p]]
            terms += abs(part)
            origins += abs(whole - part)
        rounding, doubt = ROUNDING * (origins + min(terms, reach)), _DOUBT * max(terms - reach, 0.0)
        slack = _from_nearest(activity, lower, upper)
        excess = max(lower - activity, activity - upper)
        sums.error[i] = 0.0 if excess + doubt <= rounding + _UNDERFLOW else excess + doubt
        constant = min(abs(total - slack), abs(uncut - slack))
        sums.constant[i] = constant if 2 * ROUNDING * (origins + terms) < constant < np.inf else 0.0
        sums.terms[i], sums.binds[i] = terms, -excess <= terms / 2 + rounding
        distance = activity - (lower if y > 0 else upper)
        far = abs(distance) > _FAR * (terms + (abs(slack) if sums.binds[i] else 0.0)) + rounding
        if far and abs(y * distance) > harmless:
            rows.multiplier[i] = 0.0
        elif abs(distance) < np.inf and i >= repeated:
            slackness += y * distance
            drift += y * slack if excess > 0 else 0.0
    return slackness, drift


@lean_kernel
def relate_bounds(columns: Side, at: Primal, unit: Floats) -> float:
    """Limit each column's unit to its range. Returns the largest violation of a bound, in units."""
    worst = 0.0
    for j in range(unit.size):
        lower, upper, x = columns.lower[j], columns.upper[j], at.x[j]
        if 0 < upper - lower < unit[j]:
            unit[j] = upper - lower
        excess = max(lower - x, x - upper)
        if excess > ROUNDING * abs(x):
            worst = max(worst, excess / max(unit[j], excess))
    return worst


@lean_kernel
def add_curvature(Q: Matrix, at: Primal, unit: Floats, gradient: Floats, sums: Sums) -> tuple[float, float]:
    """Add Qx to the costs in `gradient`, its size to `sums.constant` and its rounding to `sums.error`.

    Returns x'Qx, and the same counted from the origins. A unit is limited to the move that would cancel the cost.
    """
    index, entry = raw(Q.indices), raw(Q.entries)
    whole = part = 0.0
    for j in range(unit.size):
        total = moved = magnitude = size = diagonal = 0.0
        for p in range(Q.starts[j], Q.starts[j + 1]):
            k = index[p]
            total += entry[p] * at.x[k]
            moved += entry[p] * at.moved[k]
            magnitude += abs(entry[p] * at.x[k])
            size += abs(entry[p]) * min(abs(at.moved[k]), LARGE * unit[k])
            diagonal = entry[p] if k == j else diagonal
        gradient[j] += total
        at_origin = abs(gradient[j] - moved)
        if diagonal > 0 and at_origin > 2 * ROUNDING * magnitude:
            unit[j] = min(unit[j], max(abs(at.moved[j]), at_origin / diagonal))
        sums.constant[j], sums.error[j] = size + SMALL * diagonal * unit[j], ROUNDING * magnitude
        whole += total * at.x[j]
        part += moved * at.moved[j]
    return whole, part


@lean_kernel
def sum_columns(
    transpose: Matrix,
    columns: Side,
    at: Primal,
    unit: Floats,
    gradient: Floats,
    y: Floats,
    others: Floats,
    repeated: int,
    choose: bool,
    sums: Sums,
) -> tuple[float, float, float, float, float, float]:
    """Complete `sums`. With `choose`, each column's multiplier becomes its reduced cost if the bound is not far.

    Returns the columns' part of the gap, x'residual, the rounding that the origins force on the gap by the costs and
    by the multipliers, the cost of all moves from the origins, and the size of an objective that is 0.
    """
    index, entry, price, reach = raw(transpose.indices), raw(transpose.entries), raw(y), sums.reach
    slackness = drift = costs = ordinary = by_costs = by_prices = 0.0
    cheapest = np.inf
    for j in range(gradient.size):
        lower, upper, x, moved = columns.lower[j], columns.upper[j], at.x[j], at.moved[j]
        total, terms = (others[j, 0], others[j, 1]) if j < len(others) else (0.0, 0.0)
        for p in range(transpose.starts[j], transpose.starts[j + 1]):
            total += entry[p] * price[index[p]]
            terms += abs(entry[p] * price[index[p]])
        reduced, cost = gradient[j] - total, sums.constant[j] + abs(gradient[j])
        z = reduced if choose else columns.multiplier[j]
        distance = x - (lower if z > 0 else upper)
        if choose:
            z = columns.multiplier[j] = z if abs(distance) <= LARGE * (abs(moved) + unit[j]) else 0.0
        stray = 0.0 if abs(distance) < np.inf else z
        rounding, doubt = sums.error[j] + ROUNDING * min(terms, reach) + _UNDERFLOW, _DOUBT * max(terms - reach, 0.0)
        residual = _beyond(reduced - z, rounding)
        sums.error[j] = abs(residual) + abs(_beyond(stray, rounding)) + max(doubt - abs(z), 0.0)
        sums.constant[j], sums.terms[j], sums.binds[j] = cost, terms, abs(z) <= max(terms, cost) / 2
        if cost > 0 and lower < upper:
            cheapest = min(cheapest, cost * unit[j])
        if j < repeated:
            continue
        slackness += z * distance if abs(distance) < np.inf else 0.0
        drift += residual * moved
        costs += max(abs(gradient[j] * moved), min(abs(gradient[j]), terms) * min(abs(x), unit[j]))
        ordinary += cost * min(abs(moved), LARGE * unit[j])
        by_costs += ROUNDING * abs(x - moved) * abs(gradient[j])
        by_prices += ROUNDING * abs(x - moved) * min(terms, SMALL * reach)
    least_size = _CANCELLED * ordinary + (SMALL * cheapest if cheapest < np.inf else 1.0)
    return slackness, drift, by_costs, by_prices, costs, least_size


@lean_kernel
def fill_row_units(starts: Ints, entries: Floats, units: Floats) -> None:
    entry = raw(entries)
    for i in range(units.size):
        smallest, largest = np.inf, 0.0
        for p in range(starts[i], starts[i + 1]):
            size = abs(entry[p])
            largest = size if size > largest else largest
            smallest = size if 0 < size < smallest else smallest
        units[i] = largest if 0 < largest < 1 else smallest if 1 < smallest < np.inf else 1.0


@lean_inline_kernel
def _from_nearest(value: float, lower: float, upper: float) -> float:
    return value - (lower if value - lower < upper - value else upper)


@lean_inline_kernel
def _most(entry: float, lower: float, upper: float) -> float:
    return entry * upper if entry > 0 else entry * lower if entry < 0 else 0.0


@lean_inline_kernel
def _beyond(difference: float, rounding: float) -> float:
    return 0.0 if abs(difference) <= rounding else difference
