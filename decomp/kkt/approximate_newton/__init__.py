"""`approximate-newton` for linear and quadratic programs: the separable solver as a backend of the loop."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from decomp.kkt import interior_point as loop
from decomp.kkt.approximate_newton.options import InnerOptions
from decomp.kkt.approximate_newton.solver import Separable, diagnosis
from decomp.structure.block_problem import BlockProblem
from decomp.structure.tree import branches
from qp.arrays import Floats, Ints
from qp.ipm.kkt import KKTMatrix
from qp.run import Run
from qp.runtime.team import Team
from qp.settings import Preset


@dataclass(frozen=True)
class Options(InnerOptions, loop.Options):
    """Those of the inner iteration and those of the loop."""

    PAPER: ClassVar[Preset] = {**loop.Options.PAPER, **InnerOptions.PAPER, "correctors": "mehrotra"}

    def __post_init__(self) -> None:
        InnerOptions.__post_init__(self)
        loop.Options.__post_init__(self)


def solve(run: Run, blocks: BlockProblem, team: Team, options: Options) -> None:
    """In a deeper tree, each child of the root makes one block with all that descends from it."""
    block, made = branches(blocks.parent), list[Separable]()

    def backend(system: KKTMatrix) -> ApproximateNewton:
        kkt = ApproximateNewton(system, block[system.labels], options, run)
        made[:] = [kkt.solver]
        return kkt

    with diagnosis(run, options, made):
        loop.solve_with(backend, run, blocks, team, options)


class ApproximateNewton:
    # The first solve builds the subspace of GMRES and later ones reuse it, so correctors are cheap beside it.
    effort = 4.0

    def __init__(self, system: KKTMatrix, block: Ints, options: InnerOptions, run: Run) -> None:
        self._matrix, self.inexact = system.matrix, options.inexact
        self.solver = Separable(system.matrix, system.sign, system.sign > 0, block, options, run, system.team)

    def factor(self, diagonal: Floats) -> bool:
        return self.solver.factor(self._matrix, diagonal)

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        target = min(tolerance, self.solver.forcing * float(np.linalg.norm(rhs)))
        out[:], iterations = self.solver.solve(rhs, target)
        return iterations
