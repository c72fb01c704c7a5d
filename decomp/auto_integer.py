"""The choice that `method="auto"` makes for a problem with integer columns."""

import numpy as np

from decomp.auto import Choice
from decomp.structure.block_problem import BlockProblem, first_linking_row
from qp.runtime import clock

_FEWEST_BLOCKS = 5
_FEWEST_UNKNOWNS = 2000  # HiGHS is done with a smaller problem before the kernels of `benders` are loaded
# The more first-stage columns there are, the more points need cuts, and the more blocks it takes to repay that.
_COLUMNS_PER_BLOCK = 3
_MOST_BINARIES = 60  # over integer blocks, where many points have to be ruled out one by one
_BLOCKS_FOR_PRICING = 100  # with fewer, the gap that is left between the blocks is mostly closed sooner by HiGHS's cuts


def choose_integer_method(blocks: BlockProblem) -> Choice:
    """`benders` or `dantzig-wolfe` where many blocks share a few columns, and otherwise `highs`."""
    if (obstacle := _against_blocks(blocks)) is not None:
        return Choice("highs", f"auto chose highs, and handed it the whole problem: {obstacle}", blocks, {})
    count, shared = np.count_nonzero(blocks.parent == 0), np.count_nonzero(blocks.col_block == 0)
    with clock.paused():
        from decomp.drivers.benders.stages import two_stages  # loads Numba

    if two_stages(blocks, np.ones(blocks.problem.shape[0])).obstacle() is None:
        return Choice("benders", f"auto chose benders: {count:,} blocks share only {shared:,} columns", blocks, {})
    facts = f"{count:,} integer blocks share columns that are not binary"
    if count >= _BLOCKS_FOR_PRICING:
        return Choice("dantzig-wolfe", f"auto chose dantzig-wolfe: {facts}", blocks, {})
    return Choice("highs", f"auto chose highs, and handed it the whole problem: only {facts}", blocks, {})


def _against_blocks(blocks: BlockProblem) -> str | None:
    p, count, first = blocks.problem, np.count_nonzero(blocks.parent == 0), blocks.col_block == 0
    if count < _FEWEST_BLOCKS:
        return "it has too few blocks" if count else "it has no blocks"
    if sum(p.shape) < _FEWEST_UNKNOWNS:
        return "it is too small for its blocks to pay"
    if first_linking_row(blocks) is not None:
        return "rows link its blocks, and dantzig-wolfe is seldom faster on such a problem"
    if (
        first.sum() > (_MOST_BINARIES if p.integer[~first].any() else np.inf)
        or first.sum() > _COLUMNS_PER_BLOCK * count
    ):
        return "its first stage is too large for its blocks to pay"
    return None
