"""The vector work of an iteration, fused into a few passes over segments of the unknowns and their pairs.

With r = Qx + c - A'y for a column and r = y for a row, the conditions on the central path are

    r = sum of side * z,    Ax = s,    t = side * (w - bound),    t z = weight * mu.

A direction holds the relative changes a = dt / t and b = dz / z, so its longest step is 1 / max(-a), and the last
condition linearises to a + b = h, the relative change wanted in t z. Eliminating a, b and ds leaves the system of
`qp.ipm.kkt` in (dx, dy). Each kernel writes its sums to its segments' rows of `sums`.
"""

from typing import Any, NamedTuple

from qp.arrays import Floats
from qp.ipm.model import Data
from qp.runtime.jit import inner_kernel, kernel
from qp.runtime.simd import LANES, larger, load, minus_product, prefetch, raw, shift, splat, store

SUMS = 2 * LANES
# Columns of `sums` after `linearise`: the first five are added up over the segments, the others are maxima.
PRODUCTS, LINEAR, CURVATURE, DUAL_DRIFT, PRIMAL_DRIFT, PRIMAL, DUAL, SMALLEST, LARGEST = range(9)
IMMOVABLE = 1e30  # the diagonal of a fixed column


class Iterate(NamedTuple):
    """A point, or a direction with (a, b) in place of (t, z). `v` is (x, y); `s` is indexed by unknown."""

    v: Floats
    s: Floats
    t: Floats
    z: Floats


class System(NamedTuple):
    diagonal: Floats
    rhs: Floats
    compliance: Floats  # of a row: -ds / dy
    size: Floats  # what the residual of each equation is judged against


@inner_kernel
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


@kernel
def linearise(
    data: Data,
    at: Iterate,
    system: System,
    direction: Iterate,
    spare: Floats,
    others: Floats,
    rho: float,
    delta: float,
    sums: Floats,
    begin: int,
    end: int,
) -> None:
    """Measure the residuals, and set up the system for the affine direction (h = -1), regularised by rho and delta.

    `others` is empty, or has the terms that other members of a group add to the product with the matrix.
    """
    starts, neighbours, values, cost = raw(data.starts), raw(data.neighbours), raw(data.values), raw(data.cost)
    fixed, weight, unit = data.fixed, raw(data.weight), raw(data.unit)
    owner, side, bound = raw(data.owner), raw(data.side), raw(data.bound)
    v, s, t, z = raw(at.v), raw(at.s), raw(at.t), raw(at.z)
    diagonal, rhs, compliance, size = raw(system.diagonal), raw(system.rhs), raw(system.compliance), raw(system.size)
    residual, ds, da = raw(spare), raw(direction.s), raw(direction.t)
    for g in range(begin, end):
        is_row = g & 1
        products = linear = curvature = dual_drift = primal_drift = primal = dual = largest = inverse_size = 0.0
        for j in range(data.segments[g, 0], data.segments[g, 1]):
            total, terms = _row_product(neighbours, values, starts[j], starts[j + 1], v)
            size[j] = unit[j] + terms
            diagonal[j] = 0.0
            curvature += total * v[j] if is_row else -total * v[j]
            if others.size:
                total += others[j]
            if is_row:
                ds[j] = total - s[j]
                residual[j] = rhs[j] = v[j]
            else:
                linear += cost[j] * v[j]
                residual[j] = rhs[j] = cost[j] - total
        w = s if is_row else v
        for k in range(data.segments[g, 2], data.segments[g, 3]):
            j = owner[k]
            inverse = 1 / t[k]
            offset = side[k] * (w[j] - bound[k]) - t[k]
            da[k] = offset * inverse
            residual[j] -= side[k] * z[k]
            diagonal[j] += z[k] * inverse
            rhs[j] += side[k] * z[k] * da[k]
            products += t[k] * z[k]
            primal_drift += z[k] * offset
            if abs(offset) > primal * (1 + t[k] + abs(w[j])):
                primal = abs(offset) / (1 + t[k] + abs(w[j]))
        for j in range(data.segments[g, 0], data.segments[g, 1]):
            stiffness = diagonal[j] + rho * weight[j]
            if is_row:
                violation = ds[j]
                compliance[j] = 0.0 if fixed[j] else 1 / stiffness
                ds[j] = -rhs[j] * compliance[j]
                rhs[j] = ds[j] - violation
                diagonal[j] = compliance[j] + delta / weight[j]
                primal_drift += v[j] * violation
                if abs(violation) > primal * size[j]:
                    primal = abs(violation) / size[j]
            else:
                diagonal[j] = -(IMMOVABLE if fixed[j] else stiffness)
            if not fixed[j]:
                dual_drift += w[j] * residual[j]
                judged = weight[j] + abs(v[j]) if is_row else size[j]
                if abs(residual[j]) > dual * judged:
                    dual = abs(residual[j]) / judged
            if size[j] * inverse_size < 1:
                inverse_size = 1 / size[j]
            if abs(v[j]) > largest * (weight[j] if is_row else 1.0):
                largest = abs(v[j]) / (weight[j] if is_row else 1.0)
        sums[g, PRODUCTS], sums[g, LINEAR], sums[g, CURVATURE] = products, linear, curvature
        sums[g, DUAL_DRIFT], sums[g, PRIMAL_DRIFT] = dual_drift, primal_drift
        sums[g, PRIMAL], sums[g, DUAL], sums[g, SMALLEST], sums[g, LARGEST] = primal, dual, inverse_size, largest


@kernel
def finish_affine(
    data: Data, at: Iterate, system: System, direction: Iterate, sums: Floats, begin: int, end: int
) -> None:
    """Complete the affine direction from its (dx, dy). Sums: t z a, t z a b, and the maxima of -a and -b."""
    owner, side, t, z = raw(data.owner), raw(data.side), raw(at.t), raw(at.z)
    dv, ds, da, db = raw(direction.v), raw(direction.s), raw(direction.t), raw(direction.z)
    compliance = raw(system.compliance)
    for g in range(begin, end):
        if g & 1:
            for j in range(data.segments[g, 0], data.segments[g, 1]):
                ds[j] -= compliance[j] * dv[j]
        dw = ds if g & 1 else dv
        first = second = lowest = highest = 0.0
        for k in range(data.segments[g, 2], data.segments[g, 3]):
            a = da[k] + side[k] * dw[owner[k]] / t[k]
            da[k], db[k] = a, -1 - a
            first += t[k] * z[k] * a
            second -= t[k] * z[k] * a * (1 + a)
            lowest = a if a < lowest else lowest
            highest = a if a > highest else highest
        sums[g, 0], sums[g, 1], sums[g, 2], sums[g, 3] = first, second, -lowest, 1 + highest


@inner_kernel
def _absorb(segment: Any, is_row: int, direction: Any, corrector: Any, primal: float, dual: float) -> None:
    """direction += corrector, with one weight for its primal part and one for its dual part."""
    _add(direction[0], corrector[0], dual if is_row else primal, segment[0], segment[1])
    _add(direction[1], corrector[1], primal if is_row else 0.0, segment[0], segment[1])
    _add(direction[2], corrector[2], primal, segment[2], segment[3])
    _add(direction[3], corrector[3], dual, segment[2], segment[3])


@inner_kernel
def _add(total: Any, term: Any, factor: float, begin: int, end: int) -> None:
    if factor != 0:
        for k in range(begin, end):
            total[k] += factor * term[k]


@inner_kernel
def _pointers(iterate: Iterate) -> Any:
    return raw(iterate.v), raw(iterate.s), raw(iterate.t), raw(iterate.z)


@inner_kernel
def _segment(data: Data, g: int) -> Any:
    return data.segments[g, 0], data.segments[g, 1], data.segments[g, 2], data.segments[g, 3]


@kernel
def aim_corrector(
    data: Data, at: Iterate, system: System, direction: Iterate, corrector: Iterate, plan: Floats, begin: int, end: int
) -> None:
    """Absorb the last corrector, and set up the right-hand side of the next.

    `plan` holds the last corrector's two weights, a primal and a dual trial step, the ends of a target interval, and
    the fraction of the affine direction's second-order term to cancel. If the ends coincide the corrector is
    Mehrotra's; otherwise it moves the products of the trial point into the interval (Colombo 2007, 3.16).
    """
    owner, side, weight, t, z = raw(data.owner), raw(data.side), raw(data.weight), raw(at.t), raw(at.z)
    rhs, compliance = raw(system.rhs), raw(system.compliance)
    da, db, cs, wanted = raw(direction.t), raw(direction.z), raw(corrector.s), raw(corrector.z)
    primal_step, dual_step, low, high, second_order = plan[2], plan[3], plan[4], plan[5], plan[6]
    for g in range(begin, end):
        segment = _segment(data, g)
        _absorb(segment, g & 1, _pointers(direction), _pointers(corrector), plan[0], plan[1])
        for j in range(segment[0], segment[1]):
            rhs[j] = 0.0
        for k in range(segment[2], segment[3]):
            j = owner[k]
            product = t[k] * z[k]
            if low == high:
                change = low * weight[j] - second_order * product * da[k] * db[k]
            else:
                trial = product * (1 + primal_step * da[k]) * (1 + dual_step * db[k])
                ceiling = high * weight[j]
                rise, fall = low * weight[j] - trial, ceiling - trial
                fall = fall if fall > -ceiling else -ceiling  # a huge product must not swamp the others
                change = (rise if rise > 0 else 0.0) + (fall if fall < 0 else 0.0)
            wanted[k] = change / product
            rhs[j] -= side[k] * z[k] * wanted[k]
        if g & 1:
            for j in range(segment[0], segment[1]):
                rhs[j] = cs[j] = -rhs[j] * compliance[j]


@kernel
def finish_corrector(
    data: Data,
    at: Iterate,
    system: System,
    direction: Iterate,
    corrector: Iterate,
    weights: Floats,
    sums: Floats,
    begin: int,
    end: int,
) -> None:
    """Complete a corrector, and try eight weights for it at once. Sums: the maxima of -a and of -b for each."""
    owner, side, t, compliance = raw(data.owner), raw(data.side), raw(at.t), raw(system.compliance)
    da, db = raw(direction.t), raw(direction.z)
    cv, cs, ca, cb = _pointers(corrector)
    omega = load(raw(weights), 0)
    for g in range(begin, end):
        if g & 1:
            for j in range(data.segments[g, 0], data.segments[g, 1]):
                cs[j] -= compliance[j] * cv[j]
        cw = cs if g & 1 else cv
        primal = dual = splat(0.0)
        for k in range(data.segments[g, 2], data.segments[g, 3]):
            a = side[k] * cw[owner[k]] / t[k]
            b = cb[k] - a
            ca[k], cb[k] = a, b
            primal = larger(minus_product(splat(-da[k]), omega, splat(a)), primal)
            dual = larger(minus_product(splat(-db[k]), omega, splat(b)), dual)
        store(raw(sums), 2 * g, primal)
        store(raw(sums), 2 * g + 1, dual)


@kernel
def advance(
    data: Data, at: Iterate, direction: Iterate, corrector: Iterate, plan: Floats, kept: Iterate, begin: int, end: int
) -> None:
    """Absorb the last corrector and take the steps, with `plan` as above. First copy v and z to a nonempty `kept`."""
    v, s, t, z = _pointers(at)
    dv, ds, da, db = _pointers(direction)
    kept_v, kept_z = raw(kept.v), raw(kept.z)
    primal_step, dual_step = plan[2], plan[3]
    for g in range(begin, end):
        segment = _segment(data, g)
        _absorb(segment, g & 1, (dv, ds, da, db), _pointers(corrector), plan[0], plan[1])
        if kept.v.size:
            for j in range(segment[0], segment[1]):
                kept_v[j] = v[j]
            for k in range(segment[2], segment[3]):
                kept_z[k] = z[k]
        _add(v, dv, dual_step if g & 1 else primal_step, segment[0], segment[1])
        _add(s, ds, primal_step if g & 1 else 0.0, segment[0], segment[1])
        for k in range(segment[2], segment[3]):
            t[k] *= 1 + primal_step * da[k]
            z[k] *= 1 + dual_step * db[k]


@kernel
def system_residual(
    data: Data, system: System, solution: Floats, others: Floats, out: Floats, sums: Floats, begin: int, end: int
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
