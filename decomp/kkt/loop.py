"""The interior-point loop on a block problem, with any backend."""

import numpy as np

from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats
from qp.ipm import strategy
from qp.ipm.loop import Engine
from decomp.structure.twins import structure
from qp.ipm.kkt import Backend
from qp.ipm.options import Options
from qp.run import Run
from qp.team import Team
from qp.ipm.path import P

def solve_with(backend: Backend, run: Run, blocks: BlockProblem, team: Team, options: Options) -> None:
    """The labels that the backend gets are nodes of `blocks.parent`."""
    labels = np.concatenate([blocks.col_block, blocks.row_block])
    strategy.solve(Engine(run, backend, team, options, node_weights(blocks)), labels, lambda: structure(blocks))


def node_weights(blocks: BlockProblem) -> Floats | None:
    if blocks.probability is None or not P("WT", 1):
        return None
    p = blocks.probability
    return np.maximum(p / p.mean(), 1e-4) ** P("WT", 1)
