"""`smoothed-penalty`: a linear-quadratic penalty on the linking rows, minimised by simplicial decomposition.

Gossis (1995), Algorithm 6.3 and sections 6.5 and 6.6.
"""

from decomp.drivers.benders.stages import without_stand_ins
from decomp.drivers.coordination import coordinate
from decomp.drivers.linked import LinkedTask
from decomp.drivers.smoothed_penalty.options import Options
from decomp.drivers.smoothed_penalty.rounds import Decomposition
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem, with_problem
from qp.run import Run


def solve(run: Run, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    blocks = with_problem(blocks, without_stand_ins(blocks.problem))  # a vertex at such a bound would swamp the master
    coordinate(run, blocks, workers, lambda task: Decomposition(LinkedTask(task, options.presolves), options).rounds())
