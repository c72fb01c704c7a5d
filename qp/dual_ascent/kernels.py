"""The iteration of dual ascent (Gossis 1995, section 5.8.3).

With a separable objective of curvature W, the x that minimises the Lagrangian is clip(t), t = (A'y - c) / W, and the
dual function has the gradient b - Ax. Where the objective's own curvature is below sigma, a proximal term around u
tops it up to sigma. A term -delta |y - v|^2 / 2 keeps the dual bounded if rows are dependent or cannot be met. A
round maximises this dual; then u and v move to x and y, and sigma and delta fall.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats
from qp.boxed import system
from qp.boxed.box import BEST_ERROR, ERROR, INNER, ITERATIONS, PRODUCTS, UNIT, Box, disturbance, measure, multiply
from qp.boxed.system import PINNED, System, refresh
from qp.jit import inner_kernel, kernel
from qp.knapsack_kernels import TERM_SIZE, search, store

# The entries of `Ascent.state`. LEVEL is sigma in units of the gradient. STEPS counts this round's line searches,
# SLOPE is the gradient times H times the gradient at the last one, and IDLE counts the rounds since a gain.
LEVEL, STEPS, SLOPE, FINISHED, LEAST, IDLE, STATE_SIZE = range(7)
TUNE = np.array([1, 1e-8, 1e-3, 1e-11, 1e-9, 0.1, 0.1, 10, 0.1], float)
_MOST_IDLE = 30


class Ascent(NamedTuple):
    preconditioned: bool
    restart: int
    centre: Floats  # u, then v
    weight: Floats  # W, then each row's delta or softness
    unclipped: Floats  # t
    gradient: Floats  # zero on the columns
    direction: Floats  # likewise
    terms: Floats
    state: Floats
    tune: Floats


def make_ascent(box: Box, preconditioned: bool, restart: int) -> Ascent:
    vectors = (np.zeros(box.point.size) for _ in range(5))
    return Ascent(preconditioned, restart, *vectors, np.empty((box.z.size, TERM_SIZE)), np.zeros(STATE_SIZE), TUNE)


@kernel
def begin(box: Box, ascent: Ascent, warm: bool) -> None:
    """Choose the first point and sigma."""
    n, state = box.z.size, ascent.state
    if not warm:
        for i in range(box.point.size):
            box.point[i] = min(max(0.0, box.lower[i]), box.upper[i]) if i < n else 0.0
    measure(box)
    level = ascent.tune[0]
    if warm:  # in powers of ten, so that the last factor is likely to serve again
        level = min(level, 10.0 ** np.ceil(np.log10(ascent.tune[8] * disturbance(box) + ascent.tune[1])))
    state[LEVEL], state[FINISHED], state[LEAST], state[IDLE] = level, 1.0, np.inf, 0.0


@kernel
def prepare(box: Box, ascent: Ascent, wanted: Floats) -> None:
    """Open a round if one is due, and ask for H = (A W^-1 A' + delta)^-1 over the columns that are off their bounds."""
    n = box.z.size
    if ascent.state[FINISHED]:
        _open_round(box, ascent)
    if ascent.preconditioned:
        for j in range(n):
            free = box.lower[j] < box.point[j] < box.upper[j]
            wanted[j] = -ascent.weight[j] if free else -PINNED
        for i in range(n, wanted.size):
            wanted[i] = ascent.weight[i]


@inner_kernel
def _open_round(box: Box, ascent: Ascent) -> None:
    n, state, unit = box.z.size, ascent.state, box.tally[UNIT]
    strict = True
    for j in range(n):
        own, x = box.diagonal[j], box.point[j]
        ascent.weight[j] = max(own, state[LEVEL] * unit, -own) if ascent.preconditioned or own <= 0 else own
        strict &= ascent.weight[j] == own
        ascent.centre[j] = x
        ascent.unclipped[j] = x + (box.product[j] - box.linear[j] - own * x) / ascent.weight[j]
        box.point[j] = min(max(ascent.unclipped[j], box.lower[j]), box.upper[j])
    delta = max(ascent.tune[2] * state[LEVEL] if ascent.preconditioned else 0.0, ascent.tune[3]) / unit
    for i in range(n, box.point.size):
        hard = i < n + box.given[1]
        ascent.weight[i] = delta if hard else box.diagonal[i]
        ascent.centre[i] = box.point[i] if hard else 0.0
    multiply(box.matrix, box.point, box.product, n, box.point.size)
    state[STEPS], state[FINISHED] = 0.0, 0.0


@kernel
def ascend(box: Box, ascent: Ascent, preconditioner: System) -> bool:
    """One direction and its line search. Says whether it is worth going on."""
    n, size, state = box.z.size, box.point.size, ascent.state
    gradient, scaled = np.zeros(size), np.empty(size)
    for i in range(n, size):
        scaled[i] = gradient[i] = _gradient(box, ascent, i)
    if ascent.preconditioned:
        system.solve(preconditioner, gradient, scaled)
    settled = _line_search(box, ascent, _polak_ribiere(ascent, gradient, scaled, n))
    box.tally[ITERATIONS] += 1
    box.tally[PRODUCTS] += 1
    state[STEPS] += 1
    if not measure(box) < np.inf:
        return False
    if _round_is_done(box, ascent, settled):
        _close_round(box, ascent)
    return state[IDLE] < _MOST_IDLE


@inner_kernel
def _gradient(box: Box, ascent: Ascent, i: int) -> float:
    return box.linear[i] - box.product[i] - ascent.weight[i] * (box.point[i] - ascent.centre[i])


@inner_kernel
def _polak_ribiere(ascent: Ascent, gradient: Floats, scaled: Floats, n: int) -> float:
    """Set the direction to H g + beta times the last one. Returns the dual's slope along it."""
    steepest, overlap, slope = 0.0, 0.0, 0.0
    for i in range(n, gradient.size):
        steepest += scaled[i] * gradient[i]
        overlap += scaled[i] * ascent.gradient[i]
    fresh = ascent.state[STEPS] % ascent.restart == 0 or not ascent.state[SLOPE] > 0
    beta = 0.0 if fresh else max(0.0, (steepest - overlap) / ascent.state[SLOPE])
    if ascent.preconditioned and beta > ascent.tune[4]:
        beta = 0.0
    for i in range(n, gradient.size):
        ascent.direction[i] = scaled[i] + beta * ascent.direction[i] if beta else scaled[i]
        ascent.gradient[i] = gradient[i]
        slope += ascent.direction[i] * gradient[i]
    ascent.state[SLOPE] = steepest
    return slope


@inner_kernel
def _line_search(box: Box, ascent: Ascent, slope: float) -> bool:
    """Maximise the dual along the direction p: a knapsack problem whose one row is p'A. Says if no bound changed.

    t moves by increments, and is not recomputed from y: the rounding of A'y, divided by sigma, would upset the rows.
    """
    n, size, direction, t = box.z.size, box.point.size, ascent.direction, ascent.unclipped
    row, count, curvature = np.empty(n), 0, 0.0
    multiply(box.matrix, direction, row, np.int64(0), n)
    for j in range(n):
        a, x = row[j], box.point[j]
        rise, one, other = a * a / ascent.weight[j], a * (box.lower[j] - x), a * (box.upper[j] - x)
        if rise > 0 and max(one, other) > 0:
            store(ascent.terms, count, a * (t[j] - x), rise, min(one, other), max(one, other))
            count += 1
    for i in range(n, size):
        curvature += ascent.weight[i] * direction[i] * direction[i]
    length, box.tally[INNER] = search(ascent.terms, count, 0.0, np.inf, slope, curvature)
    settled = True
    for j in range(n):
        low, high, x = box.lower[j], box.upper[j], box.point[j]
        t[j] += length * row[j] / ascent.weight[j]
        box.point[j] = moved = min(max(t[j], low), high)
        settled &= moved == x or (low < x < high and low < moved < high)
    for i in range(n, size):
        box.point[i] += length * direction[i]
    return settled


@inner_kernel
def _round_is_done(box: Box, ascent: Ascent, settled: bool) -> bool:
    n, unit = box.z.size, box.tally[UNIT]
    moved, left, extent = 0.0, 0.0, 1.0
    for j in range(n):
        extent = max(extent, abs(box.point[j]))
        moved = max(moved, (1 - box.diagonal[j] / ascent.weight[j]) * abs(box.point[j] - ascent.centre[j]))
    for i in range(n, box.point.size):
        left = max(left, abs(_gradient(box, ascent, i)) / (1 + ascent.weight[i] * unit))
        if i < n + box.given[1]:
            moved = max(moved, ascent.weight[i] * abs(box.point[i] - ascent.centre[i]))
    return (settled and ascent.preconditioned) or left <= max(ascent.tune[5] * moved, 1e-15 * extent)


@inner_kernel
def _close_round(box: Box, ascent: Ascent) -> None:
    state = ascent.state
    state[FINISHED] = 1.0
    if box.tally[ERROR] < 0.9 * state[LEAST]:
        state[LEAST], state[IDLE] = box.tally[ERROR], 0.0
    elif state[LEVEL] <= ascent.tune[1]:
        state[IDLE] += 1
    if state[STEPS] <= ascent.tune[7] * (1 if ascent.preconditioned else ascent.restart):
        state[LEVEL] = max(state[LEVEL] * ascent.tune[6], ascent.tune[1])


@kernel
def iterate(box: Box, ascent: Ascent, preconditioner: System, tol: float, limit: float) -> bool:
    """Whole iterations, up to number `limit`. Says whether it is worth going on."""
    while box.tally[BEST_ERROR] > tol and box.tally[ITERATIONS] < limit:
        prepare(box, ascent, preconditioner.wanted)
        refresh(preconditioner)
        if not ascend(box, ascent, preconditioner):
            return False
    return True
