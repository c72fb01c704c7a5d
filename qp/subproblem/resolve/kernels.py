"""The course of one block's solve, and the kernel that takes a whole batch of blocks through it.

    warm:  ACTIVE, and only if that takes too long:  PREDICT, CORRECT, ... POLISH
    cold:  START, PREDICT, CORRECT, ... POLISH

POLISH is ACTIVE on the sides that the interior point suggests, and leaves the factor for the next warm solve. Every
step is `prepare`, a linear solve, and `absorb`, and all state is in arrays, so work can pause after any of them.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.runtime.jit import lean_inner_kernel, lean_kernel
from qp.subproblem.resolve import interior
from qp.subproblem.resolve.active import model_active, take_active_step
from qp.subproblem.resolve.factor import Factor, refactor, substitute
from qp.subproblem.resolve.state import (
    ACTIVE,
    ACTIVE_SHIFT,
    COLUMN,
    CORRECT,
    FREE,
    IDLE,
    INTERIOR_SHIFT,
    PENALTY,
    POLISH,
    PREDICT,
    START,
    Matrix,
    Records,
    Vectors,
    members,
    move,
    multiplier_of,
    pose,
    try_step,
    value_of,
)

_ACTIVE_STEPS = 50  # cost about as much as a cold solve
_HEAVY_ACTIVE_STEPS = 12  # the same where each step needs a whole factorisation
_INTERIOR_STEPS = 160  # two for each iteration
_INTERIOR_TOL = 1e-9  # sharp enough to tell the active bounds
_FAIR = 1e-6  # an interior point this good counts as a solution, though rounding stopped it short of the tolerance
_RESTART_DISTANCE = 0.3
_PASSES = 20  # operations that a step spends on each unknown outside the linear algebra
_RATIO_DRIFT = 10.0  # a new ratio needs a new factor, so the old one stays until it is this far off


class Exchange(NamedTuple):
    """A solve's data and answer, unscaled, in the caller's order: the columns, the rows of A, the rows of G."""

    source: Ints  # the place of each unknown in that order
    term: Floats
    weight: Floats
    centre: Floats
    value: Floats
    multiplier: Floats


class State(NamedTuple):
    blocks: Records
    unknowns: Records
    barriers: Records
    kinks: Records
    matrix: Matrix
    factor: Factor
    vectors: Vectors
    exchange: Exchange


@lean_kernel
def hand_over(
    exchange: Exchange, proximal: Floats, place: Ints, entry: Floats, target: Floats, penalty: Floats
) -> None:
    """Enter the weights and targets. Each row of G is its `entry` times the unknown at its `place`."""
    weight, centre, n = exchange.weight, exchange.centre, proximal.size
    for j in range(n):
        weight[j], centre[j] = proximal[j], 0.0
    for i in range(place.size):
        k = np.uintp(place[i])
        if place[i] < n:
            weight[k] += penalty[i] * entry[i] * entry[i]
            centre[k] += penalty[i] * entry[i] * target[i]
        else:
            exchange.term[k], weight[k] = target[i], penalty[i]
    for j in range(n):
        centre[j] /= weight[j] + 1e-300


@lean_kernel
def advance(
    blocks: Records,
    unknowns: Records,
    barriers: Records,
    kinks: Records,
    matrix: Matrix,
    factor: Factor,
    vectors: Vectors,
    exchange: Exchange,
    first: int,
    tol: float,
    budget: float,
) -> int:
    """Solve the blocks from `first` on, for about `budget` operations. Returns the first that is not finished.

    At a heavy block it returns with the Newton system posed, for the caller to solve before the next call.
    """
    for k in range(first, blocks.size):
        b = blocks[k]
        posed = b.phase != IDLE
        if not posed:
            _begin(b, unknowns, exchange)
            if b.seeded:
                _seed(b, unknowns, barriers, exchange)
                _adopt_best(b, unknowns, barriers, matrix, vectors)
        while b.phase != IDLE:
            if not posed:
                _prepare(b, unknowns, barriers, vectors)
                if b.heavy or budget < 0:
                    return k
            budget += b.work
            if not b.heavy:
                refactor(b, matrix, factor, vectors)
                substitute(b, factor, vectors.step)
            try_step(b, unknowns, matrix, vectors)
            _absorb(b, unknowns, barriers, kinks, matrix, vectors, tol)
            b.work += matrix.start[b.end] - matrix.start[b.first] + _PASSES * (b.end - b.first)
            budget, posed = budget - b.work, False
        _report(b, unknowns, exchange)
    return blocks.size


@lean_inner_kernel
def _begin(b: Records, unknowns: Records, exchange: Exchange) -> None:
    for k in members(b):
        v, source = unknowns[k], exchange.source[k]
        v.term = exchange.term[source] * v.scale
        v.weight = exchange.weight[source] * (v.scale * v.scale if v.kind == COLUMN else 1 / (v.scale * v.scale))
        v.centre = exchange.centre[source] / v.scale
        if not b.warm:
            v.point = v.image = 0.0
    b.phase = ACTIVE if b.warm else START
    b.steps = b.phase_steps = b.work = 0
    _measure_sizes(b, unknowns)


@lean_inner_kernel
def _measure_sizes(b: Records, unknowns: Records) -> None:
    """The mean sizes of values and of multipliers, which make every constant here independent of units."""
    values = multipliers = curvature = 0.0
    for k in members(b):
        v = unknowns[k]
        if v.kind == COLUMN:
            values += abs(v.point)
            multipliers += abs(v.term) + (v.weight * abs(v.centre - v.point) if v.centre else 0.0)
        elif v.kind == PENALTY:
            multipliers += v.weight * abs(v.term - v.image)
        curvature += v.weight
    b.primal = values / b.columns + b.typical * (1e-3 if values > 0 else 1.0)
    b.dual = (multipliers + 1e-3 * b.primal * curvature) / b.columns + 0.1 * b.primal * b.hessian
    if b.dual == 0:
        b.dual = 1.0
    if not 1 / _RATIO_DRIFT < b.ratio * b.primal / (b.bias * b.dual) < _RATIO_DRIFT:
        b.ratio = b.bias * b.dual / b.primal
    b.error = np.inf


@lean_inner_kernel
def _prepare(b: Records, unknowns: Records, barriers: Records, vectors: Vectors) -> None:
    primal_shift, dual_shift = INTERIOR_SHIFT * b.ratio, INTERIOR_SHIFT / b.ratio
    if b.phase == START:
        interior.model_start(b, unknowns)
    elif PREDICT <= b.phase <= CORRECT:
        interior.model_interior(b, unknowns, barriers)
    else:
        model_active(b, unknowns)
        primal_shift, dual_shift = ACTIVE_SHIFT * b.ratio, 0.0
    pose(b, unknowns, vectors, primal_shift, dual_shift)


@lean_inner_kernel
def _absorb(
    b: Records, unknowns: Records, barriers: Records, kinks: Records, matrix: Matrix, vectors: Vectors, tol: float
) -> None:
    """Use the step that the linear solve has given, and choose the next phase."""
    phase = b.phase
    b.phase_steps += 1
    b.steps += phase != PREDICT
    if PREDICT <= phase <= CORRECT:
        longest = interior.slack_steps(b, unknowns, barriers, vectors)
        b.phase = PREDICT + CORRECT - phase
        if phase == PREDICT:
            interior.choose_centre(b, unknowns, barriers, longest)
            return
        error = interior.take_interior_step(b, unknowns, barriers, vectors, longest)
        lost = error == np.inf or (b.best_error < _FAIR and error > b.best_error)
        if not (error <= _INTERIOR_TOL or lost or b.phase_steps >= _INTERIOR_STEPS):
            return
        b.phase = POLISH
    elif phase == START:
        move(b, unknowns, vectors, 1.0)
        b.phase = PREDICT
    elif take_active_step(b, unknowns, vectors, kinks, tol):
        b.phase, b.converged, b.warm = IDLE, True, True
        return
    elif b.phase_steps < (_HEAVY_ACTIVE_STEPS if b.heavy else _ACTIVE_STEPS):
        return
    else:
        b.phase = PREDICT if phase == ACTIVE else IDLE
        b.converged = b.warm = b.best_error <= max(tol, _FAIR)
    b.phase_steps = 0
    if b.phase == PREDICT:
        _measure_sizes(b, unknowns)
        interior.centre_slacks(b, unknowns, barriers, 1.0 if phase == START else _RESTART_DISTANCE)
    else:
        _adopt_best(b, unknowns, barriers, matrix, vectors)


@lean_inner_kernel
def _seed(b: Records, unknowns: Records, barriers: Records, exchange: Exchange) -> None:
    """Let the caller's point stand for the best interior one."""
    for k in members(b):
        v, s, source = unknowns[k], barriers[k], exchange.source[k]
        s.best_estimate = exchange.multiplier[source] * (v.scale if v.kind == COLUMN else 1 / v.scale)
        s.best_point = exchange.value[source] / v.scale if v.kind == COLUMN else -s.best_estimate
    b.phase, b.seeded = ACTIVE, False


@lean_inner_kernel
def _adopt_best(b: Records, unknowns: Records, barriers: Records, matrix: Matrix, vectors: Vectors) -> None:
    """Go to the best interior point, and take the sides that it suggests."""
    interior.recall_best(b, unknowns, barriers, vectors)
    try_step(b, unknowns, matrix, vectors)
    move(b, unknowns, vectors, 1.0)
    _measure_sizes(b, unknowns)
    interior.guess_sides(b, unknowns)


@lean_inner_kernel
def _report(b: Records, unknowns: Records, exchange: Exchange) -> None:
    total = 0.0
    for k in members(b):
        v, source = unknowns[k], exchange.source[k]
        unit = v.scale if v.kind == COLUMN else 1 / v.scale
        multiplier = multiplier_of(v) if v.side != FREE or v.kind != COLUMN else 0.0
        total += v.point
        exchange.value[source] = value_of(v) * unit
        exchange.multiplier[source] = multiplier / unit
    if not abs(total) < np.inf:
        b.converged = b.warm = False
        for k in members(b):
            exchange.value[exchange.source[k]] = exchange.multiplier[exchange.source[k]] = 0.0
