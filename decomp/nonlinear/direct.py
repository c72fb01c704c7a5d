"""`direct` for nonlinear problems: the whole Newton matrix is factored, and the labels are ignored."""

from dataclasses import dataclass

import numpy as np

from decomp.nonlinear.functions import Functions
from decomp.nonlinear.loop import Loop
from decomp.nonlinear.problem import NonlinearProblem
from qp.arrays import Floats, Ints, Sparse
from qp.linalg.gmres import Gmres
from qp.linalg.ldl import LDL
from qp.run import Run
from qp.team import Team

_ACCURACY = 1e-6  # of the residual, relative to the KKT errors: enough to keep Newton's rate
_MOST_REFINEMENTS = 20


@dataclass(frozen=True)
class Options:
    """There are none."""


def solve(run: Run, problem: NonlinearProblem, functions: Functions, start: Floats, team: Team, _: Options) -> None:
    Loop(run, functions, start, lambda pattern, sign, _: _Direct(run, pattern, sign, team), lambda: 0).solve()


class _Direct:
    """GMRES removes the effect of the regularisation, which plain refinement does too slowly near a solution."""

    exact = True

    def __init__(self, run: Run, pattern: Sparse, sign: Ints, team: Team) -> None:
        self._run, self._ldl = run, LDL(pattern, sign, team)

    def factor(self, matrix: Sparse, regularisation: Floats, weights: Floats) -> bool:
        self._matrix, self._weights = matrix, weights
        return self._ldl.factor(matrix.data, regularisation, self._run.check_limits) and not self._ldl.raised

    def solve(self, rhs: Floats, error: float) -> Floats:
        x = self._ldl.solve(rhs)
        residual = self._weights * (rhs - self._matrix @ x)
        target = max(_ACCURACY * error, 1e-14 * float(np.linalg.norm(self._weights * rhs)))
        s = Gmres(self._step, x.size).solve(residual, target, _MOST_REFINEMENTS)
        self._run.info["ref"] = self._run.info.get("ref", 0) + s.iterations
        return x + s.x

    def _step(self, v: Floats) -> tuple[Floats, Floats]:
        self._run.check_limits()
        direction = self._ldl.solve(v / self._weights)
        return direction, self._weights * (self._matrix @ direction)
