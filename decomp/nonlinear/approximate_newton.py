"""`approximate-newton` for nonlinear problems."""

import numpy as np

from decomp.kkt.approximate_newton.options import InnerOptions
from decomp.kkt.approximate_newton.solver import Separable, diagnosis
from decomp.nonlinear.functions import Functions
from decomp.nonlinear.iteration import Loop
from decomp.nonlinear.problem import NonlinearProblem
from decomp.structure.tree import branches
from qp.arrays import Floats, Ints, Sparse
from qp.run import Run
from qp.runtime.team import Team

Options = InnerOptions

# A block alone can have negative curvature that its neighbours' rows rule out. That goes once its coupled columns
# are held still, so they are stiffened by these multiples of the largest entry; what remains is the problem's own.
_STIFFNESS = (1e-2, 1.0, 1e4)
_LEAST_STIFFNESS = 1e-4  # times `compensation`: it keeps a block from being singular where the whole is not


def solve(
    run: Run, problem: NonlinearProblem, functions: Functions, start: Floats, team: Team, options: Options
) -> None:
    block = branches(problem.parent)[np.append(problem.col_block, problem.row_block)]
    made: list[Separable] = []
    if np.unique(block).size == 1:
        run.message = "the problem is one block, which is factored whole; label it, or read a case with areas=K"

    def backend(pattern: Sparse, sign: Ints, places: Ints) -> _Backend:
        made[:] = [Separable(pattern, sign, sign < 0, block[places], options, run, team)]
        return _Backend(made[0], options)

    with diagnosis(run, options, made):
        Loop(run, functions, start, backend).solve()


class _Backend:
    sees_inertia = False

    def __init__(self, solver: Separable, options: Options) -> None:
        self._solver, self._simple = solver, options.inner == "simple"
        self.inexact = options.inexact
        self._fractions = (_LEAST_STIFFNESS * options.compensation, *_STIFFNESS)

    def solve(self, rhs: Floats, target: float) -> tuple[Floats, int]:
        return self._solver.solve(rhs, target)

    @property
    def forcing(self) -> float:
        return np.inf if self._simple else self._solver.forcing

    def factor(self, matrix: Sparse, diagonal: Floats, size: float) -> bool:
        solver = self._solver
        return any(solver.factor(matrix, diagonal, size * fraction) and solver.definite for fraction in self._fractions)
