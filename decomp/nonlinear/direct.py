"""`direct` for nonlinear problems: the whole Newton matrix is factored, and the labels are ignored."""

from dataclasses import dataclass

from decomp.nonlinear.functions import Functions
from decomp.nonlinear.iteration import Loop
from decomp.nonlinear.problem import NonlinearProblem
from qp.arrays import Floats, Ints, Sparse
from qp.linalg.ldl import LDL
from qp.run import Run
from qp.runtime.team import Team


@dataclass(frozen=True)
class Options:
    """There are none."""


def solve(run: Run, problem: NonlinearProblem, functions: Functions, start: Floats, team: Team, _: Options) -> None:
    Loop(run, functions, start, lambda pattern, sign, _: _Backend(run, pattern, sign, team)).solve()


class _Backend:
    sees_inertia, inexact = True, False
    forcing = 1e-6  # small enough to keep Newton's rate

    def __init__(self, run: Run, pattern: Sparse, sign: Ints, team: Team) -> None:
        self._run, self._ldl = run, LDL(pattern, sign, team, tick=run.check_limits)

    def factor(self, matrix: Sparse, diagonal: Floats, size: float) -> bool:
        return self._ldl.factor(matrix.data, diagonal, self._run.check_limits) and not self._ldl.raised

    def solve(self, rhs: Floats, target: float) -> tuple[Floats, int]:
        return self._ldl.solve(rhs), 0
