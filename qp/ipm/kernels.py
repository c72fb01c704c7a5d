"""The vector work of an iteration, fused into a few passes over segments of the unknowns and their pairs.

With r = Qx + c - A'y for a column and r = y for a row, the conditions on the central path are

    r = sum of side * z,    Ax = s,    t = side * (w - bound),    t z = weight * mu.

A direction holds the relative changes a = dt / t and b = dz / z, so its longest step is 1 / max(-a), and the last
condition linearises to a + b = h, the relative change wanted in t z. Eliminating a, b and ds leaves the system of
`qp.ipm.kkt` in (dx, dy). Each kernel writes its sums to its segments' rows of `sums`.

The passes are bound by memory, so at ordinary tolerances a and b are stored in single precision. That rounds only the
step of a slack or a multiplier, and so leaves a residual that falls with the steps.

A loop that goes from pairs to their unknowns cannot run in SIMD lanes. So such loops only move numbers, and the
arithmetic has loops of its own, which find the segment still in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from qp.arrays import Floats, Singles
from qp.ipm.model import ROOMS, Data
from qp.runtime.jit import lean_inner_kernel, lean_kernel
from qp.runtime.simd import LANES, add, load, multiply, peak, prefetch, raw, shift, smaller, splat, store, tally

SUMS = 2 * LANES
# Columns of `sums` after `linearise`: the first five are added up over the segments, the others are maxima.
PRODUCTS, LINEAR, CURVATURE, DUAL_DRIFT, PRIMAL_DRIFT, PRIMAL, DUAL, SMALLEST, LARGEST = range(9)
IMMOVABLE = 1e30  # the diagonal of a fixed column


class Iterate(NamedTuple):
    """A point. `v` is (x, y); `s` is indexed by unknown."""

    v: Floats
    s: Floats
    t: Floats
    z: Floats


class Direction(NamedTuple):
    v: Floats
    s: Floats
    a: Singles | Floats
    b: Singles | Floats


class System(NamedTuple):
    diagonal: Floats
    rhs: Floats
    compliance: Floats  # of a row: -ds / dy
    size: Floats  # what the residual of each equation is judged against


@lean_inner_kernel
def _row_product(neighbours: Any, values: Any, p: int, end: int, v: Any) -> tuple[float, float]:
    """One entry of a matrix-vector product, and the sum of the magnitudes of its terms."""
    total = terms = 0.0
    prefetch(shift(values, p), 32)
    prefetch(shift(neighbours, p), 16)
    while p + 1 < end:  # in pairs, which halves the chain of additions
        first, second = values[p] * v[neighbours[p]], values[p + 1] * v[neighbours[p + 1]]
        total += first + second
        terms += abs(first) + abs(second)
        p += 2
    if p < end:
        total += values[p] * v[neighbours[p]]
        terms += abs(values[p] * v[neighbours[p]])
    return total, terms


@lean_kernel
def linearise(
    data: Data,
    at: Iterate,
    system: System,
    direction: Direction,
    others: Floats,
    rho: float,
    delta: float,
    keep: float,
    sums: Floats,
    room: Floats,
    begin: int,
    end: int,
) -> None:
    """Measure the residuals, and set up the system for h = keep - 1, regularised by rho and delta.

    `keep` is 0 for the affine direction, and 1 for a direction that only removes the residuals.
    `others` is empty, or has the terms that other members of a group add to the product with the matrix.
    """
    starts, neighbours, values, cost = raw(data.starts), raw(data.neighbours), raw(data.values), raw(data.cost)
    fixed, weight, unit = data.fixed, raw(data.weight), raw(data.unit)
    owner, side, bound = raw(data.owner), raw(data.side), raw(data.bound)
    v, s, t, z = _pointers(at)
    diagonal, rhs, compliance, size = raw(system.diagonal), raw(system.rhs), raw(system.compliance), raw(system.size)
    ds, da, quarter = raw(direction.s), raw(direction.a), room.size // ROOMS
    for g in range(begin, end):
        first, last, first_pair, last_pair = _segment(data, g)
        product, residual = shift(raw(room), -first), shift(raw(room), quarter - first)
        pull, stiffness = shift(raw(room), 2 * quarter - first_pair), shift(raw(room), 3 * quarter - first_pair)
        is_row = g & 1
        w = s if is_row else v
        products = linear = curvature = dual_drift = primal_drift = primal = dual = largest = inverse_size = 0.0
        for j in range(first, last):
            product[j], terms = _row_product(neighbours, values, starts[j], starts[j + 1], v)
            size[j] = unit[j] + terms
        for j in range(first, last):
            curvature = tally(curvature, product[j] * v[j])
            diagonal[j] = rho * weight[j]
        if others.size:
            _add(product, raw(others), 1.0, first, last)
        for j in range(first, last):
            residual[j] = rhs[j] = v[j] if is_row else cost[j] - product[j]
        for k in range(first_pair, last_pair):
            pull[k] = w[owner[k]]
        for k in range(first_pair, last_pair):
            value, inverse = pull[k], 1 / t[k]
            offset = side[k] * (value - bound[k]) - t[k]
            primal = peak(primal, abs(offset) / (1 + t[k] + abs(value)))
            da[k] = offset * inverse
            pull[k], stiffness[k] = side[k] * z[k], z[k] * inverse
            products = tally(products, t[k] * z[k])
            primal_drift = tally(primal_drift, z[k] * offset)
        for k in range(first_pair, last_pair):
            j = owner[k]
            residual[j] -= pull[k]
            diagonal[j] += stiffness[k]
            rhs[j] += pull[k] * (da[k] - keep)
        if is_row:
            for j in range(first, last):
                violation, inverse, lightness = product[j] - s[j], 1 / size[j], 1 / weight[j]
                give, left = (0.0, 0.0) if fixed[np.uintp(j)] else (1 / diagonal[j], residual[j])
                move = -rhs[j] * give
                compliance[j], ds[j], rhs[j], diagonal[j] = give, move, move - violation, give + delta * lightness
                primal_drift = tally(primal_drift, v[j] * violation)
                dual_drift = tally(dual_drift, s[j] * left)
                primal, dual = peak(primal, abs(violation) * inverse), peak(dual, abs(left) / (weight[j] + abs(v[j])))
                inverse_size, largest = peak(inverse_size, inverse), peak(largest, abs(v[j]) * lightness)
        else:
            for j in range(first, last):
                inverse, left = 1 / size[j], 0.0 if fixed[np.uintp(j)] else residual[j]
                diagonal[j] = -(IMMOVABLE if fixed[np.uintp(j)] else diagonal[j])
                linear = tally(linear, cost[j] * v[j])
                dual_drift = tally(dual_drift, v[j] * left)
                dual = peak(dual, abs(left) * inverse)
                inverse_size, largest = peak(inverse_size, inverse), peak(largest, abs(v[j]))
        sums[g, PRODUCTS], sums[g, LINEAR], sums[g, CURVATURE] = products, linear, curvature if is_row else -curvature
        sums[g, DUAL_DRIFT], sums[g, PRIMAL_DRIFT] = dual_drift, primal_drift
        sums[g, PRIMAL], sums[g, DUAL], sums[g, SMALLEST], sums[g, LARGEST] = primal, dual, inverse_size, largest


@lean_kernel
def finish_affine(
    data: Data,
    at: Iterate,
    system: System,
    direction: Direction,
    keep: float,
    sums: Floats,
    room: Floats,
    begin: int,
    end: int,
) -> None:
    """Complete that direction from its (dx, dy). Sums: t z a, t z a b if it is affine, the maxima of -a and -b."""
    owner, side, t, z, compliance = raw(data.owner), raw(data.side), raw(at.t), raw(at.z), raw(system.compliance)
    dv, ds, da, db = _pointers(direction)
    for g in range(begin, end):
        first, last, first_pair, last_pair = _segment(data, g)
        for j in range(first, last if g & 1 else 0):
            ds[j] -= compliance[j] * dv[j]
        moves, dw = ds if g & 1 else dv, shift(raw(room), -first_pair)
        for k in range(first_pair, last_pair):
            dw[k] = moves[owner[k]]
        linear = square = fall = rise = 0.0
        for k in range(first_pair, last_pair):
            a = da[k] + side[k] * dw[k] / t[k]
            da[k], db[k] = a, keep - 1 - a
            linear = tally(linear, t[k] * z[k] * a)
            square = tally(square, -t[k] * z[k] * a * (1 + a))
            fall, rise = peak(fall, -a), peak(rise, a)
        sums[g, 0], sums[g, 1], sums[g, 2], sums[g, 3] = linear, square, fall, 1 - keep + rise


@lean_inner_kernel
def _absorb(segment: Any, is_row: int, direction: Any, corrector: Any, rows: Any, primal: float, dual: float) -> None:
    """direction += corrector, with one weight for its primal part and one for its dual part.

    The corrector's ds is not stored, because it follows from the right-hand side and compliance of the `rows`.
    """
    _add(direction[0], corrector[0], dual if is_row else primal, segment[0], segment[1])
    for j in range(segment[0], segment[1] if is_row and primal != 0 else 0):
        direction[1][j] += primal * (rows[0][j] - rows[1][j] * corrector[0][j])
    _add(direction[2], corrector[2], primal, segment[2], segment[3])
    _add(direction[3], corrector[3], dual, segment[2], segment[3])


@lean_inner_kernel
def _add(total: Any, term: Any, factor: float, begin: int, end: int) -> None:
    if factor != 0:
        for k in range(begin, end):
            total[k] += factor * term[k]


@lean_inner_kernel
def _pointers(vectors: Iterate | Direction) -> Any:
    return raw(vectors[0]), raw(vectors[1]), raw(vectors[2]), raw(vectors[3])


@lean_inner_kernel
def _segment(data: Data, g: int) -> Any:
    return data.segments[g, 0], data.segments[g, 1], data.segments[g, 2], data.segments[g, 3]


@lean_kernel
def aim_corrector(
    data: Data,
    at: Iterate,
    system: System,
    direction: Direction,
    corrector: Direction,
    plan: Floats,
    room: Floats,
    begin: int,
    end: int,
) -> None:
    """Absorb the last corrector, and set up the right-hand side of the next.

    `plan` holds the last corrector's two weights, a primal and a dual trial step, and the fields of an `Aim`.
    """
    owner, side, weight, t, z = raw(data.owner), raw(data.side), raw(data.pair_weight), raw(at.t), raw(at.z)
    rhs, compliance = raw(system.rhs), raw(system.compliance)
    da, db, wanted = raw(direction.a), raw(direction.b), raw(corrector.b)
    primal_step, dual_step = plan[2], plan[3]
    low, high, second_order, lift, most = plan[4], plan[5], plan[6], plan[7], plan[8]
    for g in range(begin, end):
        first, last, first_pair, last_pair = segment = _segment(data, g)
        _absorb(segment, g & 1, _pointers(direction), _pointers(corrector), (rhs, compliance), plan[0], plan[1])
        pull = shift(raw(room), -first_pair)
        for k in range(first_pair, last_pair):
            product, ceiling = t[k] * z[k], high * weight[k]
            slack, multiplier = 1 + primal_step * da[k], 1 + dual_step * db[k]
            trial = product * slack * multiplier
            rise, fall = low * weight[k] - trial, ceiling - trial
            fall = fall if fall > -ceiling else -ceiling  # a huge product must not swamp the others
            change = (rise if rise > 0 else 0.0) + (fall if fall < 0 else 0.0)
            change += lift * weight[k] if (slack < 0) | (multiplier < 0) else 0.0
            relative = (ceiling - second_order * product * da[k] * db[k] if low == high else change) / product
            wanted[k] = relative if relative < most else most
            pull[k] = side[k] * z[k] * wanted[k]
        for j in range(first, last):
            rhs[j] = 0.0
        for k in range(first_pair, last_pair):
            rhs[owner[k]] -= pull[k]
        for j in range(first, last if g & 1 else 0):
            rhs[j] *= -compliance[j]


@lean_kernel
def finish_corrector(
    data: Data,
    at: Iterate,
    system: System,
    direction: Direction,
    corrector: Direction,
    weights: Floats,
    sums: Floats,
    room: Floats,
    begin: int,
    end: int,
) -> None:
    """Complete a corrector, and try eight `weights` at once, or none. Sums: the minima of a and of b for each."""
    owner, side, t, da, db = raw(data.owner), raw(data.side), raw(at.t), raw(direction.a), raw(direction.b)
    rhs, compliance = raw(system.rhs), raw(system.compliance)
    cv, _, ca, cb = _pointers(corrector)
    for g in range(begin, end):
        first_pair, last_pair = _segment(data, g)[2:]
        dw = shift(raw(room), -first_pair)
        for k in range(first_pair, last_pair):
            j = owner[k]
            dw[k] = rhs[j] - compliance[j] * cv[j] if g & 1 else cv[j]
        for k in range(first_pair, last_pair):
            a = side[k] * dw[k] / t[k]
            ca[k], cb[k] = a, cb[k] - a
        if not weights.size:
            continue
        primal, dual, omega = splat(0.0), splat(0.0), load(raw(weights), 0)
        for k in range(first_pair, last_pair):
            primal = smaller(add(splat(da[k]), multiply(omega, splat(ca[k]))), primal)
            dual = smaller(add(splat(db[k]), multiply(omega, splat(cb[k]))), dual)
        store(raw(sums), 2 * g, primal)
        store(raw(sums), 2 * g + 1, dual)


@lean_kernel
def advance(
    data: Data,
    at: Iterate,
    system: System,
    direction: Direction,
    corrector: Direction,
    plan: Floats,
    kept: Iterate,
    drags: Floats,
    room: Floats,
    begin: int,
    end: int,
) -> None:
    """Absorb the last corrector and take the steps. First copy v and z to a nonempty `kept`.

    `plan` holds the weights, the steps, the least factor by which t and z are multiplied, and a rebound. Where the step
    would take one of a pair further, it is held, the more firmly the further that is, and the other grows.
    A segment's drag, times the regularisation, is what the residual which that leaves adds to the gap.
    """
    v, s, t, z = _pointers(at)
    (dv, ds, da, db), weight = _pointers(direction), raw(data.weight)
    kept_v, kept_z, rows = raw(kept.v), raw(kept.z), (raw(system.rhs), raw(system.compliance))
    primal_step, dual_step, least, rebound = plan[2], plan[3], plan[4], plan[5]
    for g in range(begin, end):
        segment = _segment(data, g)
        _absorb(segment, g & 1, (dv, ds, da, db), _pointers(corrector), rows, plan[0], plan[1])
        if kept.v.size:
            for j in range(segment[0], segment[1]):
                kept_v[j] = v[j]
            for k in range(segment[2], segment[3]):
                kept_z[k] = z[k]
        step, drag = dual_step if g & 1 else primal_step, 0.0
        for j in range(segment[0], segment[1]):
            v[j] += step * dv[j]
            drag = tally(drag, v[j] * dv[j] * (1 / weight[j] if g & 1 else weight[j]))
        _add(s, ds, primal_step if g & 1 else 0.0, segment[0], segment[1])
        drags[g] = drag
        for k in range(segment[2], segment[3]):
            slack, multiplier = 1 + primal_step * da[k], 1 + dual_step * db[k]
            past_t, past_z = peak(least - slack, 0.0), peak(least - multiplier, 0.0)
            slack = min(least * (1 + past_t), 1.0) if past_t > 0 else slack
            multiplier = min(least * (1 + past_z), 1.0) if past_z > 0 else multiplier
            growth = np.sqrt(1 + rebound * (past_t + past_z))
            t[k] *= slack * (growth if past_z > 0 else 1.0)
            z[k] *= multiplier * (growth if past_t > 0 else 1.0)


@lean_kernel
def system_residual(
    data: Data,
    system: System,
    solution: Floats,
    others: Floats,
    out: Floats,
    sums: Floats,
    room: Floats,
    begin: int,
    end: int,
) -> None:
    """out = rhs - K solution. Sum: the largest entry relative to the size of its equation; NaN if any is."""
    starts, neighbours, values = raw(data.starts), raw(data.neighbours), raw(data.values)
    diagonal, rhs, size, u, residual = raw(system.diagonal), raw(system.rhs), raw(system.size), raw(solution), raw(out)
    for g in range(begin, end):
        error = poison = 0.0
        for j in range(data.segments[g, 0], data.segments[g, 1]):
            total = rhs[j] - diagonal[j] * u[j] - _row_product(neighbours, values, starts[j], starts[j + 1], u)[0]
            if others.size:
                total -= others[j]
            residual[j] = total
            poison += 0.0 * total
            if abs(total) > error * size[j]:
                error = abs(total) / size[j]
        sums[g, 0] = error + poison
