"""Lin and Pang's unified dual ascent: conjugate gradients on the dual, each line search a knapsack problem."""

from dataclasses import dataclass
from typing import ClassVar

import scipy.sparse as sp

from qp.arrays import Sparse
from qp.classic.dual_ascent import kernels
from qp.classic.dual_ascent.splitting import split
from qp.classic.equality_form.engine import KernelEngine
from qp.classic.equality_form.form import make_box
from qp.classic.equality_form.supervision import pursue
from qp.classic.equality_form.system import make_system
from qp.problem import Problem
from qp.run import Run
from qp.runtime.team import Tick, no_limit
from qp.settings import Preset, require_choice, require_count


@dataclass(frozen=True)
class Options:
    """`preconditioner` is the matrix H of Gossis (1995, section 5.8.3): "active-set", or the paper's "none".

    Conjugate gradients restart every `restart` line searches, by default as many as there are rows.
    """

    preconditioner: str = "active-set"
    restart: int | None = None

    PAPER: ClassVar[Preset] = {"preconditioner": "none"}

    def __post_init__(self) -> None:
        require_choice("preconditioner", self.preconditioner, ("active-set", "none"))
        if self.restart is not None:
            require_count("restart", self.restart, 1)


def solve(run: Run, options: Options) -> None:
    pursue(run, lambda problem: Subproblem(problem, sp.csr_array((0, problem.shape[1])), options, run.check_limits))


class Subproblem(KernelEngine):
    patience = 1000

    def __init__(self, problem: Problem, G: Sparse, options: Options | None = None, tick: Tick = no_limit) -> None:
        options = options or Options()
        preconditioned = options.preconditioner != "none"
        self.box = box = make_box(problem, G, preconditioned, None if problem.Q is None else split(problem.Q))
        self.system, self.ldl = make_system(box, hessian=False, used=preconditioned, tick=tick)
        restart = options.restart or max(1, box.point.size - box.z.size)
        self._ascent = kernels.make_ascent(box, preconditioned, int(restart), self.ldl.flops / self._sweep_flops)

    def _telling(self) -> bool:
        return not self._ascent.preconditioned  # the paper's recurrence has next to no delta from the start

    def _begin(self, warm: bool) -> None:
        self._call(kernels.begin, self.box, self._ascent, warm)

    def _iterate(self, tol: float, limit: float) -> int:
        return self._call(kernels.iterate, self.box, self._ascent, self.system, tol, limit)
