"""`direct`: the interior-point loop on one sparse factorisation, which ignores the blocks."""

from decomp.kkt.interior_point import Options, solve_with
from decomp.structure.block_problem import BlockProblem
from qp.ipm.kkt import Direct
from qp.run import Run
from qp.runtime.team import Team

__all__ = ["Options", "solve"]


def solve(run: Run, blocks: BlockProblem, team: Team, options: Options) -> None:
    solve_with(Direct, run, blocks, team, options)
