"""The primal logarithmic barrier iteration that Carpenter-Shanno and Goldfarb-Liu share (Gossis 1995, 5.8.1, 5.8.2).

Each iteration takes one Newton step on

    f(x) - mu sum(log(distance to each bound)) - v'(Ax - b) + |Ax - b|^2 / (2 delta) + sigma |x - u|^2 / 2

The last three terms replace the papers' feasible start. Their weights sigma and delta fall with mu, and the centres
u and v move to the present x and y whenever mu falls. So the function has a minimiser even if the problem has no
interior, dependent rows or an unbounded set of solutions. The two methods differ in how they find the step.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats
from qp.classic.equality_form.box import ERROR, ITERATIONS, UNIT, WORTH, Box, clear, disturbance, measure, multiply
from qp.classic.equality_form.engine import TELLING, KernelEngine
from qp.classic.equality_form.system import PINNED
from qp.runtime.jit import ZERO, lean_inner_kernel, lean_kernel

ADAPTIVE, FIXED, GAP = range(3)  # the rules for mu
# The entries of `Path.state`. EPSILON is the mu of the Newton matrix; STEPS and CUTS count the steps at this mu and
# the reductions so far; FEASIBLE is 1 after a feasible start. LEAST is the least error at a cut, IDLE the decades of
# mu since then, and FLOOR the least weight.
MU, EPSILON, SIGMA, DELTA, FACTOR, STEPS, CUTS, FEASIBLE, LEAST, IDLE, FLOOR, STATE_SIZE = range(12)
FIRST_CUT = 0.1  # the adaptive rule's first and mildest factor; about three steps then regain the path

# On the Maros-Meszaros set, a tenfold change in any of the next four moves the iteration count by under a tenth.
_FIRST_MU = 10.0  # in units of the gradient
_SIGMA_PER_MU = 1e-4  # lets an x that nothing holds back drift by about 100 times its typical size per cut
_DELTA_PER_MU = 1e-3
_LEAST_WEIGHT = 1e-10  # of sigma and delta; below it the factor loses digits, so it is lowered only in a stall
_RELAXED_WEIGHT, _STIFFEST_WEIGHT = 1e-16, 1e-4
_TO_BOUNDARY = 0.9  # a primal step only doubles a distance that is too small, so a close call is slow to mend
_WARM_MU = 0.1  # times the squared disturbance
_DEEPEST_CUT = 0.003
_MOST_STEPS = 400  # at one mu
_MOST_IDLE = 6  # tenfold reductions of mu that bring no gain, once it is late
_LATE = 1e-6  # the barrier's fraction of the gap
_ROUNDING = 4e-16


class Rule(NamedTuple):
    """How mu starts and falls, and how stale the Newton matrix may be. A `mu` of 0 leaves the choice to the method."""

    update: int
    factor: float
    proximity: float
    gamma: float
    mu: float


class Path(NamedTuple):
    rule: Rule
    centre: Floats  # u, then v
    anchor: Floats  # the x of the Newton matrix
    diagonal: Floats  # of the Newton matrix, signed as in `System`
    rhs: Floats
    step: Floats
    state: Floats


class BarrierEngine(KernelEngine):
    """Subclasses set `_path` too."""

    _path: Path

    def _begin(self, warm: bool) -> None:
        self._call(_begin, self.box, self._path, warm)

    def _telling(self) -> bool:
        return bool(self._path.state[DELTA] * self.box.tally[UNIT] <= TELLING or self._path.state[IDLE] > 0)


def make_path(box: Box, rule: Rule) -> Path:
    centre, anchor, diagonal, rhs, step = np.zeros((5, box.point.size))
    return Path(rule, centre, anchor, diagonal, rhs, step, np.zeros(STATE_SIZE))


def count_bounds(box: Box) -> int:
    """The n of the papers: the number of logarithms."""
    movable = box.lower < box.upper
    return max(1, int(np.isfinite(box.lower[movable]).sum() + np.isfinite(box.upper[movable]).sum()))


@lean_kernel
def _begin(box: Box, path: Path, warm: bool) -> None:
    """Choose the first point and mu."""
    state, unit, n = path.state, box.tally[UNIT], box.z.size
    clear(state)
    mu = _FIRST_MU * unit
    if warm:
        measure(box)
        change = disturbance(box)
        mu = unit * min(max(_WARM_MU * change * min(change, 1.0), 1e-14), _FIRST_MU)
        _move_inside(box, mu)
    else:
        paper = path.rule.update != ADAPTIVE  # the papers' rules start from x = e if that is feasible
        state[FEASIBLE] = _start_inside(box, paper) and paper
        if paper and not state[FEASIBLE]:
            _start_inside(box, not paper)
    state[MU] = path.rule.mu if path.rule.mu > 0 else mu
    state[FACTOR], state[LEAST], state[FLOOR] = path.rule.factor, np.inf, _LEAST_WEIGHT
    for i in range(n + box.given[1]):
        path.centre[i], path.anchor[i] = box.point[i], np.nan
    measure(box)


@lean_inner_kernel
def _start_inside(box: Box, given_units: bool) -> bool:
    """Start as near to 0 as is possible one unit inside the bounds, and say if the rows hold there."""
    n, size = box.z.size, box.point.size
    clear(box.point)
    for j in range(n):
        margin = min(1 / box.scale[j] if given_units else 1.0, (box.upper[j] - box.lower[j]) / 2)
        low, high = box.lower[j], box.upper[j]
        box.point[j] = min(max(0.0, low + max(margin, 1e-9 * abs(low)) if low > -np.inf else low), high - margin)
    multiply(box, box.point, box.product, n, size)
    feasible = True
    for i in range(n, n + box.given[1]):
        feasible &= abs(box.linear[i] - box.product[i]) <= 1e-12 * (box.floor[i] + abs(box.linear[i]))
    return feasible


@lean_inner_kernel
def _move_inside(box: Box, mu: float) -> None:
    """Give each x the distance from its bounds at which the barrier would balance its reduced cost."""
    unit = box.tally[UNIT]
    for j in range(box.z.size):
        low, high, x = box.lower[j], box.upper[j], box.point[j]
        least = max(1e-14 * abs(x), 1e-300)
        above = min(max(mu / max(box.z[j], np.sqrt(mu * unit)), least), (high - low) / 2)
        below = min(max(mu / max(-box.z[j], np.sqrt(mu * unit)), least), (high - low) / 2)
        box.point[j] = min(max(x, low + above), high - below)


@lean_inner_kernel
def linearise(box: Box, path: Path) -> None:
    """Set the diagonal and right-hand side of the Newton system at the measured point."""
    state, gamma, unit, n = path.state, path.rule.gamma, box.tally[UNIT], box.z.size
    mu = state[MU]
    # After a deep cut, the old mu in the matrix makes the step a tangent to the path; the new one would overshoot.
    tangent = path.rule.update == ADAPTIVE and state[STEPS] == 0 and state[CUTS] > 0
    if not tangent and abs(mu - state[EPSILON]) > gamma * state[EPSILON]:
        state[EPSILON] = mu
    epsilon = state[EPSILON]
    weight = 0.0 if state[FEASIBLE] else epsilon / unit
    state[SIGMA] = sigma = unit * max(_SIGMA_PER_MU * weight, state[FLOOR])
    state[DELTA] = delta = max(_DELTA_PER_MU * weight, state[FLOOR]) / unit
    for j in range(n):
        x, low, high, anchor = box.point[j], box.lower[j], box.upper[j], path.anchor[j]
        if low == high:
            path.diagonal[j], path.rhs[j] = -PINNED, 0.0
            continue
        if not abs(x - anchor) <= gamma * min(anchor - low, high - anchor):  # step 1 of section 5.8.2
            path.anchor[j] = anchor = x
        curvature = epsilon * (1 / (anchor - low) ** 2 + 1 / (high - anchor) ** 2)
        path.diagonal[j] = -(box.diagonal[j] + sigma + curvature)
        reduced = box.linear[j] + box.diagonal[j] * x - box.product[j]
        path.rhs[j] = reduced + sigma * (x - path.centre[j]) - mu / (x - low) + mu / (high - x)
    for i in range(n, box.point.size):
        path.diagonal[i] = delta if i < n + box.given[1] else box.diagonal[i]
        path.rhs[i] = box.linear[i] - box.product[i] - path.diagonal[i] * (box.point[i] - path.centre[i])


@lean_inner_kernel
def stiffen(box: Box, path: Path) -> None:
    """Raise sigma and delta, after the factor has failed with them."""
    path.state[FLOOR] = min(100 * path.state[DELTA] * box.tally[UNIT], _STIFFEST_WEIGHT)


@lean_inner_kernel
def advance(box: Box, path: Path) -> bool:
    """Move along `path.step`, measure, and lower mu if the step was short. Says whether it is worth going on."""
    state, rule, n = path.state, path.rule, box.z.size
    proximity, room = _reach(box, path)
    tangent = abs(state[MU] - state[EPSILON]) > rule.gamma * state[EPSILON]
    # With every |dx| below its distance from the bound, the full step is primal and dual feasible.
    centred = not tangent and proximity < (rule.proximity if rule.update == ADAPTIVE or state[CUTS] == 0 else 0.995)
    longest = min(1.0, room * (1 - state[FACTOR] / 2 if tangent else _TO_BOUNDARY))
    length = 1.0 if centred else _line_search(box, path, longest)
    for j in range(n):
        moved = box.point[j] + length * path.step[j]
        box.point[j] = moved if box.lower[j] < moved < box.upper[j] else box.point[j]
    for i in range(n, box.point.size):
        box.point[i] += length * path.step[i]
    box.tally[ITERATIONS] += 1
    state[STEPS] += 1
    if not measure(box) < np.inf:
        return False
    if centred:
        _cut(box, path)
    return state[STEPS] < _MOST_STEPS and state[IDLE] < _MOST_IDLE and length > 0


@lean_inner_kernel
def _reach(box: Box, path: Path) -> tuple[float, float]:
    """The largest |dx| relative to the distance from the nearer bound, and the step length that meets a bound."""
    proximity, speed = 0.0, 0.0
    for j in range(box.z.size):
        x, dx = box.point[j], path.step[j]
        above, below = x - box.lower[j], box.upper[j] - x
        if box.lower[j] == box.upper[j] or abs(dx) <= _ROUNDING * abs(x):
            path.step[j] = 0.0
        else:
            proximity = max(proximity, abs(dx) / min(above, below))
            speed = max(speed, -dx / above, dx / below)
    return proximity, 1 / speed


@lean_inner_kernel
def _line_search(box: Box, path: Path, longest: float) -> float:
    """A step length up to `longest` that nearly minimises the barrier function, by bisection on its derivative."""
    n, size, mu = box.z.size, box.point.size, path.state[MU]
    dx, change = box.work[0], box.work[1]
    clear(dx)
    for j in range(n):
        dx[j] = path.step[j]
    multiply(box, dx, change, ZERO, size)
    slope, curvature = 0.0, 0.0
    for j in range(n):
        slope += dx[j] * path.rhs[j]
        curvature += dx[j] * ((box.diagonal[j] + path.state[SIGMA]) * dx[j] - change[j])
    for i in range(n, size):
        slope -= change[i] * path.rhs[i] / path.diagonal[i]
        curvature += change[i] * change[i] / path.diagonal[i]
    low, high, length = 0.0, longest, longest
    for _ in range(40):
        derivative = slope + length * curvature
        for j in range(n):
            if dx[j] != 0:
                down, up = dx[j] / (box.point[j] - box.lower[j]), dx[j] / (box.upper[j] - box.point[j])
                derivative += mu * length * (down * down / (1 + length * down) + up * up / (1 - length * up))
        if derivative <= 0:
            low = length
        else:
            high = length
        if low >= 0.9 * high:
            break
        length = (low + high) / 2
    return low


@lean_inner_kernel
def _cut(box: Box, path: Path) -> None:
    """Lower mu, and move the centres."""
    state, rule, n = path.state, path.rule, box.z.size
    if rule.update == ADAPTIVE and state[CUTS] > 0:  # bolder while the path is easy to follow
        easy = state[STEPS] <= 2
        state[FACTOR] = max(state[FACTOR] / 4, _DEEPEST_CUT) if easy else min(2 * state[FACTOR], rule.factor)
    elif rule.update == GAP:  # mu = gap / n^2 (section 5.8.2.1); `rule.factor` is 1 / n
        gap = 0.0
        for j in range(n):
            gap += box.z[j] * (box.point[j] - (box.lower[j] if box.z[j] > 0 else box.upper[j])) if box.z[j] else 0.0
        state[FACTOR] = min(max(gap * rule.factor**2 / state[MU], rule.factor / 10), 0.5)
    state[MU] *= state[FACTOR]
    state[STEPS] = 0
    state[CUTS] += 1
    state[FLOOR] = min(state[FLOOR], max(state[FLOOR] / 10, _LEAST_WEIGHT))  # what `stiffen` added wears off
    if box.tally[ERROR] < state[LEAST] * (1 + state[FACTOR]) / 2:
        state[LEAST], state[IDLE] = box.tally[ERROR], 0
    elif n * state[MU] < _LATE * box.tally[WORTH]:
        state[IDLE] -= np.log10(state[FACTOR])
        state[FLOOR] = max(state[FLOOR] * max(state[FACTOR], 0.1), _RELAXED_WEIGHT)
    for i in range(n + box.given[1]):
        path.centre[i] = box.point[i]
