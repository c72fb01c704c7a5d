"""The choice that `method="auto"` makes, from the measures of a problem's structure."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decomp.structure.block_problem import BlockProblem
from decomp.structure.detect import detect
from decomp.structure.remembered import remembered
from decomp.structure.tree import leaves
from decomp.structure.windows import Windows
from qp.result.memo import Memo

_WIDEST_BORDER = 0.3  # of all rows and columns; with more in the root, eliminating the blocks first gains nothing
_REDUCED_SCENARIOS = 4
# The warm start costs a small solve and a trial step, which a smaller tree or a smaller problem does not win back.
_FEWEST_SCENARIOS, _FEWEST_VERTICES = 8 * _REDUCED_SCENARIOS, 40_000

FOR_NONLINEAR = "direct", "auto chose direct: the problem is nonlinear, and one factorisation shows its curvature"


class Choice(NamedTuple):
    method: str
    reason: str
    blocks: BlockProblem
    options: dict[str, Any]


def choose_method(given: BlockProblem, memo: Memo | None = None) -> Choice:
    """The method and its options, a sentence that says why, and the blocks: detected ones if none are given."""
    blocks = given
    if given.parent.size == 1:
        blocks = remembered(memo or Memo(), "blocks", given, partial(detect, quick=True))
    count, size = blocks.parent.size - 1, sum(blocks.problem.shape)
    border = np.count_nonzero(blocks.row_block == 0) + np.count_nonzero(blocks.col_block == 0)
    if count < 2:
        return Choice("direct", "auto chose direct: there are no blocks worth working on separately", blocks, {})
    if border > _WIDEST_BORDER * size:
        return Choice("direct", f"auto chose direct: {border / size:.0%} of the rows and columns link", blocks, {})
    kind = "blocks" if blocks is given else "detected blocks"
    reason = f"auto chose schur: {count:,} {kind} are joined by only {border:,} of {size:,} rows and columns"
    if isinstance(blocks, Windows):
        reason = f"auto chose schur: it found {blocks.in_words}"
    scenarios = leaves(blocks.parent).size
    if blocks.probability is None or scenarios < _FEWEST_SCENARIOS or size < _FEWEST_VERTICES:
        return Choice("schur", reason, blocks, {})
    reason += f"; a start from {_REDUCED_SCENARIOS} of the {scenarios:,} scenarios is tried first"
    return Choice("schur", reason, blocks, {"reduced_tree": _REDUCED_SCENARIOS})
