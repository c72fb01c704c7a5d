"""Cold steps: Mehrotra's predictor-corrector method, for a block whose active set is not known or has changed much.

Each finite bound has a slack p and a multiplier z of its own, so the point itself need not lie within its bounds.
"""

import numpy as np

from qp.runtime.jit import lean_inner_kernel
from qp.subproblem.resolve.state import (
    COLUMN,
    FIXED,
    FREE,
    INTERIOR_SHIFT,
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

_TO_BOUNDARY = 0.99


@lean_inner_kernel
def _has_lower(v: Records) -> bool:
    return v.lower > -np.inf and v.side != FIXED


@lean_inner_kernel
def _has_upper(v: Records) -> bool:
    return v.upper < np.inf and v.side != FIXED


@lean_inner_kernel
def model_start(b: Records, unknowns: Records) -> None:
    """A least-squares point: the equations hold, and all else is drawn to its feasible value nearest 0."""
    for k in members(b):
        v = unknowns[k]
        v.point = v.image = v.mass = v.estimate = 0.0
        v.stiffness = b.ratio * (1e6 if v.side == FIXED else 1.0)
        v.wanted = v.stiffness * min(max(0.0, v.lower), v.upper)


@lean_inner_kernel
def centre_slacks(b: Records, unknowns: Records, barriers: Records, distance: float) -> None:
    """Set slacks and multipliers about the present point, `distance` times the block's sizes from the boundary."""
    room, product = distance * b.primal, distance * distance * b.primal * b.dual
    for k in members(b):
        v, s = unknowns[k], barriers[k]
        value, multiplier = value_of(v), multiplier_of(v)
        s.p_low = abs(value - v.lower) + room if _has_lower(v) else 1.0
        s.p_up = abs(v.upper - value) + room if _has_upper(v) else 1.0
        s.z_low = (max(multiplier, 0.0) * room + product) / s.p_low if _has_lower(v) else 0.0
        s.z_up = (max(-multiplier, 0.0) * room + product) / s.p_up if _has_upper(v) else 0.0
        s.dp_low = s.dp_up = s.dz_low = s.dz_up = 0.0
    b.centre, b.best_error = 0.0, np.inf


@lean_inner_kernel
def model_interior(b: Records, unknowns: Records, barriers: Records) -> None:
    """Linearise p z = centre - dp dz, with the predictor's dp and dz; all three are 0 in the predictor itself."""
    for k in members(b):
        v, s = unknowns[k], barriers[k]
        value = value_of(v)
        v.stiffness = v.wanted = 0.0
        if v.side == FIXED:
            v.stiffness = b.ratio / INTERIOR_SHIFT
            v.wanted = multiplier_of(v) + v.stiffness * (v.lower - value)
        if _has_lower(v):
            v.stiffness += s.z_low / s.p_low
            v.wanted += s.z_low + (b.centre - s.dp_low * s.dz_low - s.z_low * (value - v.lower)) / s.p_low
        if _has_upper(v):
            v.stiffness += s.z_up / s.p_up
            v.wanted -= s.z_up + (b.centre - s.dp_up * s.dz_up - s.z_up * (v.upper - value)) / s.p_up


@lean_inner_kernel
def slack_steps(b: Records, unknowns: Records, barriers: Records, vectors: Vectors) -> float:
    """The steps of the slacks and their multipliers. Returns the step length at which the first reaches 0."""
    shrink = 1e-9
    for k in members(b):
        v, s = unknowns[k], barriers[k]
        value = vectors.trial[k]
        if v.kind != COLUMN:
            value = vectors.image[k] - INTERIOR_SHIFT / b.ratio * vectors.step[k]
        if _has_lower(v):
            dp = value - v.lower - s.p_low
            s.dp_low, s.dz_low = dp, (b.centre - s.dp_low * s.dz_low - s.z_low * dp) / s.p_low - s.z_low
            shrink = max(shrink, -dp / s.p_low, -s.dz_low / s.z_low)
        if _has_upper(v):
            dp = v.upper - value - s.p_up
            s.dp_up, s.dz_up = dp, (b.centre - s.dp_up * s.dz_up - s.z_up * dp) / s.p_up - s.z_up
            shrink = max(shrink, -dp / s.p_up, -s.dz_up / s.z_up)
    return 1 / shrink


@lean_inner_kernel
def choose_centre(b: Records, unknowns: Records, barriers: Records, longest: float) -> None:
    """Mehrotra's rule: aim at the mean product, times the cube of the fraction of it that the predictor leaves."""
    length, now, then, count = min(1.0, longest), 0.0, 0.0, 0
    for k in members(b):
        s = barriers[k]
        now += s.p_low * s.z_low + s.p_up * s.z_up
        then += (s.p_low + length * s.dp_low) * (s.z_low + length * s.dz_low)
        then += (s.p_up + length * s.dp_up) * (s.z_up + length * s.dz_up)
        count += _has_lower(unknowns[k]) + _has_upper(unknowns[k])
        if length < 0.1:  # the products of so poor a predictor would mislead the corrector
            s.dz_low *= length
            s.dz_up *= length
    b.centre = min(then / now, 1.0) ** 3 * now / count if now > 0 else 0.0


@lean_inner_kernel
def take_interior_step(b: Records, unknowns: Records, barriers: Records, vectors: Vectors, longest: float) -> float:
    """Move, and return the relative error of the new point. The best point so far is kept."""
    length = min(1.0, _TO_BOUNDARY * longest)
    move(b, unknowns, vectors, length)
    error, products, count = 0.0, 0.0, 1
    for k in members(b):
        v, s = unknowns[k], barriers[k]
        s.p_low, s.z_low = s.p_low + length * s.dp_low, s.z_low + length * s.dz_low
        s.p_up, s.z_up = s.p_up + length * s.dp_up, s.z_up + length * s.dz_up
        s.dp_low = s.dp_up = s.dz_low = s.dz_up = 0.0
        products += s.p_low * s.z_low + s.p_up * s.z_up
        count += _has_lower(v) + _has_upper(v)
        value, multiplier = value_of(v), multiplier_of(v)
        v.estimate = multiplier if v.side == FIXED or v.kind == PENALTY else s.z_low - s.z_up
        error = max(error, max(v.lower - value, value - v.upper) / value_size(b, v))
        error = max(error, abs(multiplier - v.estimate) / multiplier_size(b, v))
        products += 0 * multiplier  # passes on a NaN, which `max` would drop
    b.centre, products = 0.0, products / (count * b.primal * b.dual)
    error = max(error, products) if products < np.inf else np.inf
    if error < b.best_error:
        b.best_error = error
        for k in members(b):
            barriers[k].best_point, barriers[k].best_estimate = unknowns[k].point, unknowns[k].estimate
    return error


@lean_inner_kernel
def recall_best(b: Records, unknowns: Records, barriers: Records, vectors: Vectors) -> None:
    """Make the best interior point the next trial point."""
    for k in members(b):
        v = unknowns[k]
        v.point = v.image = v.mass = 0.0
        vectors.step[k], v.estimate = barriers[k].best_point, barriers[k].best_estimate


@lean_inner_kernel
def guess_sides(b: Records, unknowns: Records) -> None:
    """A bound is active if its multiplier outweighs its slack."""
    for k in members(b):
        v = unknowns[k]
        if v.side != FIXED:
            value = value_of(v) - v.estimate / b.ratio
            v.side = LOWER if value < v.lower else UPPER if value > v.upper else FREE
