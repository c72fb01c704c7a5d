"""Goldfarb and Liu's primal barrier method, with its modified Newton matrix (Gossis 1995, section 5.8.2).

The step solves the Newton system with Q + epsilon Z^-2 in place of Q + mu X^-2, by a sparse factorisation. Z and
epsilon follow X and mu only when those have moved by more than a fraction gamma.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from qp.arrays import Sparse
from qp.classic.barrier import iteration as barrier
from qp.classic.barrier.iteration import Path, Rule, advance, linearise
from qp.classic.equality_form import system
from qp.classic.equality_form.box import BEST_ERROR, ITERATIONS, Box
from qp.classic.equality_form.engine import GOING, SPENT, WAITING
from qp.classic.equality_form.form import make_box
from qp.classic.equality_form.supervision import pursue
from qp.classic.equality_form.system import System, refresh
from qp.problem import Problem
from qp.run import Run
from qp.runtime.jit import lean_kernel
from qp.runtime.team import Tick, no_limit
from qp.settings import Preset, require_between, require_choice

_UPDATES = {"adaptive": barrier.ADAPTIVE, "fixed": barrier.FIXED, "gap": barrier.GAP}
_SIGMA = 1.5  # the best of Table 5.8
_WHOLE_FALL = 1e-16  # of mu in a subproblem, for which the fixed rule must be given the steps
_DEEPEST = 0.1  # the least factor of the fixed rule, which for n <= sigma^2 is not even positive


@dataclass(frozen=True)
class Options:
    """`update` is the rule for mu: "adaptive", "fixed" (times 1 - sigma / sqrt(n)) or "gap" (the gap over n^2).

    It defaults to "fixed" if `sigma` is given. `gamma` is the relative move that renews an entry of the Newton
    matrix, `delta` the relative length of a step that counts as centred, and `mu` the first barrier parameter.
    """

    update: str | None = None
    sigma: float | None = None
    gamma: float = 0.0
    delta: float = 0.9
    mu: float | None = None

    PAPER: ClassVar[Preset] = {"update": "fixed", "delta": 0.5, "mu": 256.0}

    def __post_init__(self) -> None:
        if self.update is not None:
            require_choice("update", self.update, _UPDATES)
        if self.sigma is not None:
            require_between("sigma", self.sigma, 0)
            if self.update not in (None, "fixed"):
                raise ValueError(f"sigma belongs to update='fixed', not to {self.update!r}")
        if self.gamma != 0:
            require_between("gamma, unless it is 0,", self.gamma, 0, 0.5)
        require_between("delta", self.delta, 0, 1)
        if self.mu is not None:
            require_between("mu", self.mu, 0)

    def rule(self, n: int) -> Rule:
        update = self.update or ("adaptive" if self.sigma is None else "fixed")
        fixed = max(1 - (self.sigma or _SIGMA) / np.sqrt(n), _DEEPEST)
        factor = {"adaptive": barrier.FIRST_CUT, "fixed": fixed, "gap": 1 / n}[update]
        return Rule(_UPDATES[update], float(factor), float(self.delta), float(self.gamma), float(self.mu or 0))


def solve(run: Run, options: Options) -> None:
    pursue(run, lambda problem: Subproblem(problem, sp.csr_array((0, problem.shape[1])), options, run.check_limits))


class Subproblem(barrier.BarrierEngine):
    def __init__(self, problem: Problem, G: Sparse, options: Options | None = None, tick: Tick = no_limit) -> None:
        options = options or Options()
        self.box = make_box(problem, G)
        self.system, self.ldl = system.make_system(self.box, hessian=True, updates=options.gamma > 0, tick=tick)
        rule = options.rule(barrier.count_bounds(self.box))
        self._path = barrier.make_path(self.box, rule)._replace(diagonal=self.system.wanted)
        if rule.update == barrier.FIXED:
            self.patience += int(np.log(_WHOLE_FALL) / np.log(rule.factor))

    def _iterate(self, tol: float, limit: float) -> int:
        return self._call(_iterate, self.box, self._path, self.system, tol, limit)


@lean_kernel
def _iterate(box: Box, path: Path, newton: System, tol: float, limit: float) -> int:
    while box.tally[BEST_ERROR] > tol and box.tally[ITERATIONS] < limit:
        linearise(box, path)
        if not refresh(newton):
            return WAITING
        system.solve(newton, path.rhs, path.step)
        if newton.counts[system.MISSED]:
            barrier.stiffen(box, path)
        if not advance(box, path):
            return SPENT
    return GOING
