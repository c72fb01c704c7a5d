"""The interior-point loop on a block problem, with any backend."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from decomp.kkt.warm_start import node_weights, start_from_reduced_tree
from decomp.structure.block_problem import BlockProblem
from decomp.structure.equal_blocks import classes_of, structure
from qp.ipm import options as plain
from qp.ipm import strategy
from qp.ipm.iteration import Engine
from qp.ipm.kkt import Backend
from qp.run import Run
from qp.runtime.team import Team
from qp.settings import Preset, require_choice, require_count


@dataclass(frozen=True)
class Options(plain.Options):
    """For a stochastic program, `reduced_tree` is the number of scenarios of the warm start (0 for a cold start),
    and `weighted_path` weights each node's barrier by its probability."""

    reduced_tree: int = 0
    weighted_path: bool = True

    PAPER: ClassVar[Preset] = {**plain.Options.PAPER, "weighted_path": False}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("reduced_tree", self.reduced_tree)
        require_choice("weighted_path", self.weighted_path, (True, False))


def solve_with(backend: Backend, run: Run, blocks: BlockProblem, team: Team, options: plain.Options) -> None:
    """The labels that the backend gets are nodes of `blocks.parent`."""
    labels, classes = np.concatenate([blocks.col_block, blocks.row_block]), classes_of(blocks)
    engine, starter, probability = Engine(run, backend, team, options, classes=classes), None, blocks.probability
    own = options if isinstance(options, Options) else Options()
    if probability is not None and probability.any():
        if own.weighted_path:
            total, count = run.verifier.group.total(np.array([probability[1:].sum(), probability.size - 1]))
            engine = engine._replace(weights=node_weights(probability, (probability[0] + total) / (1 + count)))
        if own.reduced_tree:
            starter = partial(start_from_reduced_tree, engine, blocks.parent, probability, own.reduced_tree)
    strategy.solve(engine, labels, partial(structure, blocks, classes), starter)
