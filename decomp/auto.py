"""The choice that `method="auto"` makes, from the measures of a problem's structure."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem, first_linking_row
from decomp.structure.detect import detect
from decomp.structure.remembered import remembered
from decomp.structure.tree import leaves
from decomp.structure.windows import Windows
from qp.result.memo import Memo
from qp.run import Run

_WIDEST_BORDER = 0.3  # of all rows and columns; with more in the root, eliminating the blocks first gains nothing
_REDUCED_SCENARIOS = 4
# The warm start costs a small solve and a trial step, which a smaller tree or a smaller problem does not win back.
_FEWEST_SCENARIOS, _FEWEST_UNKNOWNS = 8 * _REDUCED_SCENARIOS, 40_000
# `benders` wins only with at least so many scenarios, and a smaller problem does not repay the loading of its kernels.
_TRIAL_SCENARIOS, _TRIAL_UNKNOWNS = 256, 200_000
_TRIAL_FIRST_STAGE, _TRIAL_BLOCK_ROWS = 500, 1500  # beyond these, its master or its pivots are too slow

FOR_NONLINEAR = "direct", "auto chose direct: the problem is nonlinear, and one factorisation shows its curvature"


class Choice(NamedTuple):
    method: str
    reason: str
    blocks: BlockProblem
    options: dict[str, Any]
    benders_first: bool = False  # whether a trial of that method is worth its cost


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
    trial = _suits_benders(blocks)
    if blocks.probability is None or scenarios < _FEWEST_SCENARIOS or size < _FEWEST_UNKNOWNS:
        return Choice("schur", reason, blocks, {}, trial)
    reason += f"; a start from {_REDUCED_SCENARIOS} of the {scenarios:,} scenarios is tried first"
    return Choice("schur", reason, blocks, {"reduced_tree": _REDUCED_SCENARIOS}, trial)


def benders_or_else(solve: Callable[..., None], run: Run, blocks: BlockProblem, workers: Workers, options: Any) -> None:
    """Try `benders` on a budget. If that does not settle the problem, go on with `solve`, the run's own method."""
    from decomp.drivers.benders.trial import try_benders

    chosen = run.method, run.message
    scenarios, first_stage = blocks.parent.size - 1, np.count_nonzero(blocks.col_block == 0)
    run.method = "benders"
    run.message = f"auto chose benders: {scenarios:,} blocks share {first_stage:,} columns, and need few pivots"
    try_benders(run, blocks, workers)
    if not run.solved:
        run.method, run.message = chosen[0], f"{chosen[1]}; a trial of benders was given up"
        solve(run, blocks, workers, options)


def _suits_benders(blocks: BlockProblem) -> bool:
    """Whether this is a large two-stage LP with many small scenarios and a small first stage."""
    p, scenarios = blocks.problem, blocks.parent.size - 1
    return bool(
        p.Q is None
        and not isinstance(blocks, Windows)
        and not blocks.parent[1:].any()
        and scenarios >= _TRIAL_SCENARIOS
        and sum(p.shape) >= _TRIAL_UNKNOWNS
        and np.count_nonzero(blocks.col_block == 0) <= _TRIAL_FIRST_STAGE
        and np.bincount(blocks.row_block).max(initial=0) <= _TRIAL_BLOCK_ROWS
        and first_linking_row(blocks) is None
    )
