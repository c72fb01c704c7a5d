"""The iteration of dual ascent (Gossis 1995, section 5.8.3).

With a separable objective of curvature W, the x that minimises the Lagrangian is clip(t), t = (A'y - c) / W, and the
dual function has the gradient b - Ax. Where the objective's own curvature is below sigma, a proximal term around u
tops it up to sigma. A term -delta |y - v|^2 / 2 keeps the dual bounded if rows are dependent or cannot be met. A
round maximises this dual; then u and v move to x and y, and sigma and delta fall.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats
from qp.classic.equality_form import system
from qp.classic.equality_form.box import (
    BEST_ERROR,
    ERROR,
    INNER,
    INNER_FLOPS,
    ITERATIONS,
    UNIT,
    Box,
    disturbance,
    measure,
    multiply,
)
from qp.classic.equality_form.engine import GOING, SPENT, WAITING
from qp.classic.equality_form.system import PINNED, System, refresh
from qp.knapsack.kernels import TERM_SIZE, search, store
from qp.runtime.jit import ZERO, lean_inner_kernel, lean_kernel

# The entries of `Ascent.state`. LEVEL is sigma in units of the gradient. STEPS counts the line searches of this round
# and AGE those with this H; SLOPE is g'Hg at the last of them. CURRENT says that H suits the active bounds, and GUESS
# that the direction came from `_predict`. LEAST is the least error at the end of a round, IDLE the rounds since then.
LEVEL, STEPS, AGE, SLOPE, CURRENT, GUESS, FINISHED, LEAST, IDLE, STATE_SIZE = range(10)

_DELTA_PER_LEVEL = 0.3  # with much less, directions fall into the null space of the free columns and steps are short
_LEAST_DELTA = 1e-11
_LOW_LEVEL = 1e-8  # below it the factor loses digits, so it is passed only in a stall
_LEAST_LEVEL = 1e-12
_WARM_LEVEL = 1e-4  # times the disturbance: a warm start trusts its active bounds
_EASY_ROUND = 10  # line searches; an easier round lets sigma fall tenfold, a harder one halves it
_LONGEST_ROUND = 300  # line searches; beyond these, new centres help more than further ones
_RENEWAL = 0.1  # the fraction of H's price that conjugate gradients spend before it is renewed
_INEXACT = 0.1  # the gradient at which a round may end, relative to its move (Rockafellar's criterion)
_LONGEST_MOVE = 100  # times the level; a longer one excuses nothing, or errors and moves would feed each other
_ROUNDING = 1e-15
_MOST_IDLE = 30


class Ascent(NamedTuple):
    preconditioned: bool
    restart: int
    price: float  # of a new H, in line searches
    centre: Floats  # u, then v
    weight: Floats  # W, then each row's delta or softness
    unclipped: Floats  # t
    gradient: Floats  # zero on the columns
    direction: Floats  # likewise
    terms: Floats
    points: Floats
    state: Floats


def make_ascent(box: Box, preconditioned: bool, restart: int, price: float) -> Ascent:
    centre, weight, unclipped, gradient, direction = np.zeros((5, box.point.size))
    terms, points, state = np.empty((box.z.size, TERM_SIZE)), np.empty(2 * box.z.size), np.zeros(STATE_SIZE)
    return Ascent(preconditioned, restart, price, centre, weight, unclipped, gradient, direction, terms, points, state)


@lean_kernel
def begin(box: Box, ascent: Ascent, warm: bool) -> None:
    """Choose the first point and sigma."""
    n, state = box.z.size, ascent.state
    if not warm:
        for i in range(box.point.size):
            box.point[i] = min(max(0.0, box.lower[i]), box.upper[i]) if i < n else 0.0
    measure(box)
    level = 1.0
    if warm:  # in powers of ten, so that the last factor is likely to serve again
        level = min(level, 10.0 ** np.ceil(np.log10(_WARM_LEVEL * disturbance(box) + 9 * _LOW_LEVEL)))
    state[LEVEL], state[FINISHED], state[LEAST], state[IDLE] = level, 1.0, np.inf, 0.0


@lean_kernel
def iterate(box: Box, ascent: Ascent, preconditioner: System, tol: float, limit: float) -> int:
    """Each iteration is one direction and its line search."""
    n, size, state = box.z.size, box.point.size, ascent.state
    gradient, scaled = box.work[1], box.work[2]
    while box.tally[BEST_ERROR] > tol and box.tally[ITERATIONS] < limit:
        if state[FINISHED]:
            _open_round(box, ascent)
        for i in range(size):
            scaled[i] = gradient[i] = _gradient(box, ascent, i) if i >= n else 0.0
        if ascent.preconditioned:
            _choose_preconditioner(box, ascent, preconditioner.wanted)
            if not refresh(preconditioner):
                return WAITING
            state[GUESS] = state[STEPS] == 0 and _predict(box, ascent, box.work[3])
            system.solve(preconditioner, box.work[3] if state[GUESS] else gradient, scaled)
        settled = _line_search(box, ascent, _polak_ribiere(ascent, gradient, scaled, n))
        box.tally[ITERATIONS] += 1
        state[STEPS] += 1
        state[AGE] += 1
        measure(box)
        if _round_is_done(box, ascent, settled):
            _close_round(box, ascent)
        if state[IDLE] >= _MOST_IDLE or box.tally[ERROR] == np.inf:
            return SPENT
    return GOING


@lean_inner_kernel
def _choose_preconditioner(box: Box, ascent: Ascent, wanted: Floats) -> None:
    """Ask for H = (A W^-1 A' + delta)^-1 over the columns that are off their bounds."""
    n, state = box.z.size, ascent.state
    renew, changed = state[STEPS] == 0 or state[AGE] >= _RENEWAL * ascent.price, False
    x = ascent.centre if state[STEPS] == 0 else box.point
    for j in range(wanted.size):
        entry = ascent.weight[j]
        if j < n:
            entry = -entry if box.lower[j] < x[j] < box.upper[j] else -PINNED
        changed |= entry != wanted[j]
        if renew:
            wanted[j] = entry
    state[CURRENT] = renew or not changed
    if renew and changed:
        state[AGE] = 0.0


@lean_inner_kernel
def _open_round(box: Box, ascent: Ascent) -> None:
    """Move the centres to the measured point, set the weights, and find the x of the new dual."""
    n, state, unit = box.z.size, ascent.state, box.tally[UNIT]
    for j in range(n):
        own, x = box.diagonal[j], box.point[j]
        flat = j >= box.given[0] or box.curvatures[0, j] <= 0  # a driver's proximal term is too little curvature
        ascent.weight[j] = max(own, state[LEVEL] * unit, -own) if ascent.preconditioned or flat else own
        ascent.centre[j] = x
        ascent.unclipped[j] = x + (box.product[j] - box.linear[j] - own * x) / ascent.weight[j]
        box.point[j] = min(max(ascent.unclipped[j], box.lower[j]), box.upper[j])
    delta = max(_DELTA_PER_LEVEL * state[LEVEL] if ascent.preconditioned else 0.0, _LEAST_DELTA) / unit
    for i in range(n, box.point.size):
        hard = i < n + box.given[1]
        ascent.weight[i] = delta if hard else box.diagonal[i]
        ascent.centre[i] = box.point[i] if hard else 0.0
    multiply(box, box.point, box.product, n, box.point.size)
    state[STEPS], state[AGE], state[FINISHED] = 0.0, 0.0, 0.0


@lean_inner_kernel
def _predict(box: Box, ascent: Ascent, out: Floats) -> bool:
    """The gradient if the columns were still on and off their bounds as they are at u. Says if that is another one.

    A new round throws x far when sigma is small, though the bounds that are active at its end are much the same.
    """
    n, size, x, differs = box.z.size, box.point.size, box.work[0], False
    for j in range(n):
        x[j] = ascent.unclipped[j] if box.lower[j] < ascent.centre[j] < box.upper[j] else ascent.centre[j]
        differs |= x[j] != box.point[j]
        out[j] = 0.0
    if differs:
        multiply(box, x, out, n, size)
        for i in range(n, size):
            out[i] = _gradient(box, ascent, i) + box.product[i] - out[i]
    return differs


@lean_inner_kernel
def _gradient(box: Box, ascent: Ascent, i: int) -> float:
    return box.linear[i] - box.product[i] - ascent.weight[i] * (box.point[i] - ascent.centre[i])


@lean_inner_kernel
def _polak_ribiere(ascent: Ascent, gradient: Floats, scaled: Floats, n: int) -> float:
    """Set the direction to H g + beta times the last one. Returns the dual's slope along it."""
    steepest, overlap, slope = 0.0, 0.0, 0.0
    for i in range(n, gradient.size):
        steepest += scaled[i] * gradient[i]
        overlap += scaled[i] * ascent.gradient[i]
    fresh = ascent.state[AGE] % ascent.restart == 0 or not ascent.state[SLOPE] > 0
    beta = 0.0 if fresh else max(0.0, (steepest - overlap) / ascent.state[SLOPE])
    for i in range(n, gradient.size):
        ascent.direction[i] = scaled[i] + beta * ascent.direction[i] if beta else scaled[i]
        ascent.gradient[i] = gradient[i]
        slope += ascent.direction[i] * gradient[i]
    ascent.state[SLOPE] = 0.0 if ascent.state[GUESS] else steepest
    return slope


@lean_inner_kernel
def _line_search(box: Box, ascent: Ascent, slope: float) -> bool:
    """Maximise the dual along the direction p: a knapsack problem whose one row is p'A. Says if no bound changed.

    t moves by increments, and is not recomputed from y: the rounding of A'y, divided by sigma, would upset the rows.
    """
    n, size, direction, t = box.z.size, box.point.size, ascent.direction, ascent.unclipped
    row, count, curvature = box.work[0], ZERO, 0.0
    multiply(box, direction, row, ZERO, n)
    for j in range(n):
        a, x = row[j], box.point[j]
        rise, one, other = a * a / ascent.weight[j], a * (box.lower[j] - x), a * (box.upper[j] - x)
        if rise > 0 and max(one, other) > 0:
            store(ascent.terms, count, a * (t[j] - x), rise, min(one, other), max(one, other))
            count += 1
    for i in range(n, size):
        curvature += ascent.weight[i] * direction[i] * direction[i]
    length, box.tally[INNER], flops = search(ascent.terms, count, 0.0, np.inf, slope, curvature, ascent.points)
    box.tally[INNER_FLOPS] += flops
    settled = True
    for j in range(n):
        low, high, x = box.lower[j], box.upper[j], box.point[j]
        t[j] += length * row[j] / ascent.weight[j]
        box.point[j] = moved = min(max(t[j], low), high)
        settled &= moved == x or (low < x < high and low < moved < high)
    for i in range(n, size):
        box.point[i] += length * direction[i]
    return settled


@lean_inner_kernel
def _round_is_done(box: Box, ascent: Ascent, settled: bool) -> bool:
    """Whether the dual is at its maximum, after a Newton step that changed no bound, or near enough to it."""
    n, unit = box.z.size, box.tally[UNIT]
    moved, left, extent = 0.0, 0.0, 1.0
    for j in range(n):
        extent = max(extent, abs(box.point[j]))
        moved = max(moved, (1 - box.diagonal[j] / ascent.weight[j]) * abs(box.point[j] - ascent.centre[j]))
    for i in range(n, box.point.size):
        left = max(left, abs(_gradient(box, ascent, i)) / (1 + ascent.weight[i] * unit))
        if i < n + box.given[1]:
            moved = max(moved, ascent.weight[i] * abs(box.point[i] - ascent.centre[i]))
    state = ascent.state
    newton = state[CURRENT] > 0 and state[AGE] == 1 and not state[GUESS]
    enough = _INEXACT * min(moved, _LONGEST_MOVE * state[LEVEL])
    stuck = ascent.preconditioned and state[STEPS] >= _LONGEST_ROUND
    return stuck or (settled and newton) or left <= max(enough, _ROUNDING * extent)


@lean_inner_kernel
def _close_round(box: Box, ascent: Ascent) -> None:
    """Note the progress, and lower sigma."""
    state = ascent.state
    state[FINISHED] = 1.0
    if box.tally[ERROR] < 0.9 * state[LEAST]:
        state[LEAST], state[IDLE] = box.tally[ERROR], 0.0
    elif state[LEVEL] <= _LOW_LEVEL:
        state[IDLE] += 1
    easy = state[STEPS] <= _EASY_ROUND * (1 if ascent.preconditioned else ascent.restart)
    if state[LEVEL] > _LOW_LEVEL:
        state[LEVEL] = max(state[LEVEL] / (10 if easy else 2), _LOW_LEVEL)
    elif easy and state[IDLE] % 4 == 3:
        state[LEVEL] = max(state[LEVEL] / 10, _LEAST_LEVEL)
