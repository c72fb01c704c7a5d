"""A better tree for the elimination of blocks that the user has labelled."""

import numpy as np

from decomp.structure.block_problem import BlockProblem
from decomp.structure.detect.graph import problem_graph
from decomp.structure.detect.steps import find_windows, stage_steps
from decomp.structure.detect.windows import FEWEST_STEPS, SHORTEST_HORIZON, in_windows
from decomp.structure.tree import depths
from decomp.structure.windows import Windows

_MANY_BLOCKS = 64  # fill the lanes of several workers as they are


def rebalanced(blocks: BlockProblem) -> BlockProblem:
    """Windows of time steps in place of a long chain of stages, or within a few large blocks; else the blocks."""
    labels = np.concatenate([blocks.col_block, blocks.row_block])
    if isinstance(blocks, Windows) or labels.size < SHORTEST_HORIZON:
        return blocks
    if depths(blocks.parent).max() + 1 >= FEWEST_STEPS:
        steps = stage_steps(blocks, graph := problem_graph(blocks.problem))
        windows = in_windows(blocks.problem, graph, steps) if steps else None
    elif blocks.parent.size <= min(_MANY_BLOCKS, labels.size / SHORTEST_HORIZON + 1):
        windows = find_windows(blocks.problem, problem_graph(blocks.problem))
    else:
        return blocks
    if windows is None or windows.lose_to(blocks):
        return blocks
    if blocks.probability is not None:
        windows.probability = np.zeros(windows.parent.size)
        np.maximum.at(windows.probability, np.append(windows.col_block, windows.row_block), blocks.probability[labels])
    return windows
