"""Carpenter and Shanno's barrier method, with steps by projected conjugate gradients (Gossis 1995, section 5.8.1).

Q is only multiplied. What is factored is the projection on the null space of A, in the metric of a diagonal matrix:
the identity in the paper, and by default the diagonal of the Newton matrix.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Sparse
from qp.classic.barrier import iteration as barrier
from qp.classic.barrier.iteration import MU, Path, Rule, advance, linearise
from qp.classic.equality_form import system
from qp.classic.equality_form.box import BEST_ERROR, INNER, INNER_FLOPS, ITERATIONS, Box, multiply
from qp.classic.equality_form.engine import GOING, SPENT, WAITING
from qp.classic.equality_form.form import make_box
from qp.classic.equality_form.supervision import pursue
from qp.classic.equality_form.system import PINNED, System, refresh
from qp.problem import Problem
from qp.run import Run
from qp.runtime.jit import ZERO, lean_inner_kernel, lean_kernel
from qp.runtime.team import Tick, no_limit
from qp.settings import Preset, require_between, require_choice

_EXACT = 1e-7  # the least truncation, as in section 5.9.3.1
_ROUNDING = 1e-24  # a fall of the squared projected gradient beyond which only noise is left
_FORCING = 1e-4  # the least such fall of the adaptive rule, whose dual residual would otherwise lag at sqrt(mu)
_STEP_FLOPS = 5e8  # the most work on one step, which keeps the time limit; a truncated step still descends


@dataclass(frozen=True)
class Options:
    """Conjugate gradients stop at a projected gradient of `truncation` times sqrt(mu); 0 is the exact method.

    `projection` is "scaled" or, as in the paper, "unscaled". `update` is the rule for mu: "adaptive" or the paper's
    "halving". `mu` is the first barrier parameter.
    """

    truncation: float = 0.1
    projection: str = "scaled"
    update: str = "adaptive"
    mu: float | None = None

    PAPER: ClassVar[Preset] = {"projection": "unscaled", "update": "halving", "truncation": 0.0}

    def __post_init__(self) -> None:
        if self.truncation != 0:
            require_between("truncation, unless it is 0,", self.truncation, 0, 1)
        require_choice("projection", self.projection, ("scaled", "unscaled"))
        require_choice("update", self.update, ("adaptive", "halving"))
        if self.mu is not None:
            require_between("mu", self.mu, 0)


def solve(run: Run, options: Options) -> None:
    pursue(run, lambda problem: Subproblem(problem, sp.csr_array((0, problem.shape[1])), options, run.check_limits))


class _Inner(NamedTuple):
    scaled: bool
    separable: bool
    truncation: float
    most_steps: int


class Subproblem(barrier.BarrierEngine):
    def __init__(self, problem: Problem, G: Sparse, options: Options | None = None, tick: Tick = no_limit) -> None:
        options = options or Options()
        scaled = options.projection == "scaled"
        self.box = box = make_box(problem, G, scaled)
        self.system, self.ldl = system.make_system(box, hessian=False, tick=tick)
        update, factor = (barrier.ADAPTIVE, barrier.FIRST_CUT) if options.update == "adaptive" else (barrier.FIXED, 0.5)
        self._path = barrier.make_path(box, Rule(update, factor, 0.9, 0.0, float(options.mu or 0)))
        separable = self.system.matrix.values.size == box.matrix.values.size
        most_steps = min(10 * box.z.size + 20, 10 + int(_STEP_FLOPS / self._sweep_flops))
        self._inner = _Inner(scaled, separable, max(float(options.truncation), _EXACT), most_steps)

    def _iterate(self, tol: float, limit: float) -> int:
        return self._call(_iterate, self.box, self._path, self.system, self._inner, tol, limit)


@lean_kernel
def _iterate(box: Box, path: Path, projection: System, inner: _Inner, tol: float, limit: float) -> int:
    while box.tally[BEST_ERROR] > tol and box.tally[ITERATIONS] < limit:
        linearise(box, path)
        for j in range(box.point.size):
            plain = not inner.scaled and j < box.z.size and path.diagonal[j] != -PINNED
            projection.wanted[j] = -1.0 if plain else path.diagonal[j]
        if not refresh(projection):
            return WAITING
        box.tally[INNER] = _conjugate_gradients(box, path, projection, inner)
        if not advance(box, path):
            return SPENT
    return GOING


@lean_inner_kernel
def _conjugate_gradients(box: Box, path: Path, projection: System, inner: _Inner) -> int:
    """Find the Newton step by conjugate gradients in the null space (steps 0 and 1). Returns their number.

    The gradient is held as `rhs` + A' `multiplier`. Each projection moves the part in the range of A' to `multiplier`,
    where it cannot swamp the rest (the residual update of Gould, Hribar and Nocedal).
    """
    n, size, step, rhs = box.z.size, box.point.size, path.step, box.work[1]
    if inner.scaled and inner.separable:  # the metric is the Newton matrix, so the first projection is the step
        system.solve(projection, path.rhs, step)
        return 1
    direction, projected, curved, multiplier = box.work[2], box.work[3], box.work[4], box.work[5]
    for i in range(size):
        rhs[i], direction[i], multiplier[i] = path.rhs[i] if i >= n else 0.0, 0.0, 0.0
    system.solve(projection, rhs, step)  # the shortest step that mends the rows; zero at a feasible point
    multiply(box, step, curved, ZERO, n)
    for j in range(n):
        rhs[j] = path.rhs[j] - curved[j] - path.diagonal[j] * step[j]
    enough, before, count = inner.truncation**2 * path.state[MU], np.inf, 0
    while True:
        norm = _project(projection, rhs, multiplier, projected, step, n)
        if count == 0:
            forced = min(enough, _FORCING * norm) if path.rule.update == barrier.ADAPTIVE else min(enough, norm / 4)
            enough = max(forced, _ROUNDING * norm)
        if not norm > enough or count == inner.most_steps:
            break
        for i in range(size):
            direction[i] = projected[i] + norm / before * direction[i]
        length = norm / _curvature(box, path, direction, curved)
        for j in range(n):
            step[j] += length * direction[j]
            rhs[j] += length * curved[j]
        for i in range(n, size):
            multiplier[i] -= length * direction[i]
        before, count = norm, count + 1
    box.tally[INNER_FLOPS] += count * (15 * n + 13 * (size - n))  # as counted in the loop above and its two callees
    return count


@lean_inner_kernel
def _project(projection: System, gradient: Floats, multiplier: Floats, out: Floats, step: Floats, n: int) -> float:
    """Put minus the projected gradient in `out`, and add its multipliers to `step`. Returns its squared norm."""
    metric, norm = projection.diagonal, 0.0
    for i in range(n, out.size):
        gradient[i] = -metric[i] * multiplier[i]
    system.solve(projection, gradient, out)
    for j in range(n):
        gradient[j] = metric[j] * out[j]
        norm -= gradient[j] * out[j]
    for i in range(n, out.size):
        step[i] += out[i]
        multiplier[i] += out[i]
        out[i] = multiplier[i]
        norm += metric[i] * multiplier[i] * multiplier[i]
    return norm


@lean_inner_kernel
def _curvature(box: Box, path: Path, direction: Floats, out: Floats) -> float:
    """Put the Newton matrix times the direction in `out`. Returns the curvature, with the rows' penalty."""
    n, columns, total = box.z.size, box.work[0], 0.0
    for j in range(direction.size):
        columns[j] = direction[j] if j < n else 0.0
    multiply(box, columns, out, ZERO, n)
    for j in range(n):
        out[j] = -out[j] - path.diagonal[j] * direction[j]
        total += out[j] * direction[j]
    for i in range(n, direction.size):
        total += path.diagonal[i] * direction[i] * direction[i]
    return total
