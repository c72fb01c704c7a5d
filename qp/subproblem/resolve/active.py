"""Warm steps: Newton's method on the last active set.

These are steps of the proximal method of multipliers. Active bounds are stiff springs about their
last multipliers, so that dependent ones do no harm. If a full step leaves every unknown on its side, it is taken and
the multipliers are renewed. If not, the step ends at the minimum of the piecewise quadratic along it, and the unknowns
that it has passed change sides.
"""

import numpy as np

from qp.arrays import Floats
from qp.runtime.jit import lean_inner_kernel
from qp.runtime.simd import raw
from qp.subproblem.resolve.state import (
    ACTIVE_SHIFT,
    COLUMN,
    FIXED,
    FREE,
    LOWER,
    PENALTY,
    UPPER,
    Records,
    Vectors,
    members,
    move,
    multiplier_of,
    multiplier_size,
    value_of,
    value_size,
)

KINK = np.dtype([("unknown", "i4"), ("side", "i4"), ("at", "f8"), ("bend", "f8")], align=True)

_CROSSING = 1e-11  # a relative violation below this is rounding, and changes no side
_SEARCH_STEPS = 60
_SLOW = 0.2  # a well-balanced full step cuts the error by several orders of magnitude
_MOST_BIAS = 1e4


@lean_inner_kernel
def model_active(b: Records, unknowns: Records) -> None:
    stiffness = b.ratio / ACTIVE_SHIFT
    for k in members(b):
        v = unknowns[k]
        if v.side == FREE:
            v.stiffness = v.wanted = 0.0
        else:
            bound = v.upper if v.side == UPPER else v.lower
            v.stiffness, v.wanted = stiffness, v.estimate + stiffness * (bound - value_of(v))


@lean_inner_kernel
def take_active_step(b: Records, unknowns: Records, vectors: Vectors, kinks: Records, tol: float) -> bool:
    """Move towards the trial point, and say whether the block is solved."""
    count, curvature = _find_kinks(b, unknowns, vectors, kinks)
    length = _minimum(kinks, count, curvature) if count else 1.0
    move(b, unknowns, vectors, length)
    for q in range(count):
        if kinks[q].at <= length:
            unknowns[kinks[q].unknown].side = kinks[q].side
    if count:
        b.error = np.inf
        return False
    primal, dual = _renew_multipliers(b, unknowns, vectors.step)
    if max(primal, dual) > tol:
        _rebalance(b, primal, dual)
    return max(primal, dual) <= tol


@lean_inner_kernel
def _find_kinks(b: Records, unknowns: Records, vectors: Vectors, kinks: Records) -> tuple[int, float]:
    """List the unknowns that a full step leaves on the wrong side, and find the model's curvature along the step."""
    step, image = raw(vectors.step), raw(vectors.image)
    stiffness, shift = b.ratio / ACTIVE_SHIFT, b.ratio * ACTIVE_SHIFT
    count, curvature, quadratic = 0, 0.0, 0.0
    for k in members(b):
        v = unknowns[k]
        change, product = image[k] - v.image, step[k] * (image[k] - v.image)
        if v.kind == COLUMN:
            change, multiplier = step[k], v.wanted - v.stiffness * step[k]
            curvature += (v.weight + shift) * change * change
            quadratic += product  # the columns' products less the rows' leave dx'Q dx
        else:
            multiplier = -v.point - step[k]
            quadratic -= product
        curvature += v.stiffness * change * change
        side, at = v.side, 0.0
        if side == FREE:
            value = value_of(v) - v.estimate / stiffness
            if v.kind != PENALTY and not v.lower <= value + change <= v.upper:
                bound = v.lower if value + change < v.lower else v.upper
                if abs(value + change - bound) > _CROSSING * value_size(b, v):
                    side, at = LOWER if value + change < v.lower else UPPER, (bound - value) / change
        elif side != FIXED and side * multiplier < 0 and abs(multiplier) > _CROSSING * multiplier_size(b, v):
            side, at = FREE, v.wanted / (v.wanted - multiplier)
        if side != v.side:
            kink = kinks[count]
            kink.unknown, kink.side, kink.at = k, side, at if 0 < at < 1 else 0.0
            kink.bend = stiffness * change * change * (-1.0 if side == FREE else 1.0)
            count += 1
    return count, curvature + max(quadratic, 0.0)


@lean_inner_kernel
def _minimum(kinks: Records, count: int, curvature: float) -> float:
    """The root of  curvature (t - 1) + sum of bend (t - at) over the kinks before t,  by guarded Newton steps."""
    first = 1.0
    for q in range(count):
        first = min(first, kinks[q].at)
    low, high, t, passed_before = first, 1.0, first, -1
    for _ in range(_SEARCH_STEPS):
        slope, bend, passed = curvature * (t - 1), curvature, 0
        for q in range(count):
            if kinks[q].at <= t:
                slope += kinks[q].bend * (t - kinks[q].at)
                bend += kinks[q].bend
                passed += 1
        low, high = (t, high) if slope < 0 else (low, t)
        if passed == passed_before or low >= high:
            break
        newton = t - slope / bend
        if bend > 0 and low <= newton <= high:
            t, passed_before = newton, passed
        else:
            t, passed_before = (high, passed) if high == 1 and t == first else ((low + high) / 2, -1)
    return t


@lean_inner_kernel
def _renew_multipliers(b: Records, unknowns: Records, step: Floats) -> tuple[float, float]:
    """Returns the relative primal and dual errors."""
    primal = dual = 0.0
    for k in members(b):
        v = unknowns[k]
        value, multiplier = value_of(v), multiplier_of(v)
        if v.kind == PENALTY:
            miss = v.weight * (v.term - value) - multiplier
            dual = max(dual, abs(miss) / (multiplier_size(b, v) + 1e-3 * v.weight * v.mass))
        elif v.side == FREE:
            v.estimate = 0.0
            if not v.lower <= value <= v.upper:
                primal = max(primal, max(v.lower - value, value - v.upper) / value_size(b, v))
            dual = max(dual, abs(multiplier) / multiplier_size(b, v))
        else:
            v.estimate = multiplier + (b.ratio * ACTIVE_SHIFT * step[k] if v.kind == COLUMN else 0.0)
            primal = max(primal, abs(value - (v.upper if v.side == UPPER else v.lower)) / value_size(b, v))
    return primal, dual


@lean_inner_kernel
def _rebalance(b: Records, primal: float, dual: float) -> None:
    """If full steps gain little, the regularisation is holding one of the errors up: shift it to the other."""
    error = max(primal, dual)
    if error > _SLOW * b.error:
        bias = min(max(b.bias * (10.0 if primal > dual else 0.1), 1 / _MOST_BIAS), _MOST_BIAS)
        b.ratio, b.bias, error = b.ratio * bias / b.bias, bias, np.inf
    b.error = error
