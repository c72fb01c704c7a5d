"""The choice that `method="auto"` makes, from the measures of a problem's structure."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem, first_linking_row
from decomp.structure.detect import detect
from decomp.structure.remembered import remembered
from decomp.structure.tree import leaves
from decomp.structure.windows import Windows
from qp.arrays import entry_rows
from qp.linalg.dense import LARGEST_DENSE
from qp.result.memo import Memo
from qp.run import Run
from qp.runtime import clock
from qp.settings import Settings

_WIDEST_BORDER = 0.3  # of all rows and columns; with more in the root, eliminating the blocks first gains nothing
_REDUCED_SCENARIOS = 4
# The warm start costs a small solve and a trial step, which a smaller tree or a smaller problem does not win back.
_FEWEST_SCENARIOS, _FEWEST_UNKNOWNS = 8 * _REDUCED_SCENARIOS, 40_000
_SMALLEST_SCENARIO = 32  # rows and columns; smaller ones take only a dozen iterations from a cold start
# `benders` wins only with at least so many scenarios, and a smaller problem does not repay the loading of its kernels.
_TRIAL_SCENARIOS, _TRIAL_UNKNOWNS = 256, 200_000
_TRIAL_FIRST_STAGE, _TRIAL_BLOCK_ROWS = 500, 1500  # beyond these, its master or its pivots are too slow
# `partial-inverse` wins once the cube of the linking rows, which their factor costs, is this many times the columns.
_LINKS_CUBED = 5e5
_LEAST_FILL = 0.05  # of the linking rows' Schur complement; a sparser one may have a cheap factor
_WIDEST_CURVATURE = 1e4  # the ratio of Q's largest diagonal entry to the least margin of one over the rest of its row
_TRIAL_ROUNDS = 400  # several times the usual number

_DENSE = "a dense factor"  # the name of the trial for a tiny problem
_FEWEST_ITERATIONS = 100  # under a lower limit, that trial might leave too few
FOR_NONLINEAR = "direct", "auto chose direct: the problem is nonlinear, and one factorisation shows its curvature"


class Choice(NamedTuple):
    method: str
    reason: str
    blocks: BlockProblem
    options: dict[str, Any]
    trial: str | None = None  # a driver that is worth a try first, or a dense factor


def choose_method(given: BlockProblem, memo: Memo | None = None) -> Choice:
    """The method and its options, a sentence that says why, and the blocks: detected ones if none are given."""
    choice = _by_structure(given, memo)
    return choice._replace(trial=_DENSE) if 0 < sum(given.problem.shape) <= LARGEST_DENSE else choice


def _by_structure(given: BlockProblem, memo: Memo | None) -> Choice:
    blocks = given
    if given.parent.size == 1:
        blocks = remembered(memo or Memo(), "blocks", given, partial(detect, quick=True))
    count, size = blocks.parent.size - 1, sum(blocks.problem.shape)
    border = np.count_nonzero(blocks.row_block == 0) + np.count_nonzero(blocks.col_block == 0)
    if count < 2:
        return Choice("direct", "auto chose direct: there are no blocks worth working on separately", blocks, {})
    driver = "partial-inverse" if _suits_partial_inverse(blocks) else None
    if border > _WIDEST_BORDER * size:
        reason = f"auto chose direct: {border / size:.0%} of the rows and columns link"
        return Choice("direct", reason, blocks, {}, driver)
    kind = "blocks" if blocks is given else "detected blocks"
    reason = f"auto chose schur: {count:,} {kind} are joined by only {border:,} of {size:,} rows and columns"
    if isinstance(blocks, Windows):
        reason = f"auto chose schur: it found {blocks.in_words}"
    scenarios = leaves(blocks.parent).size
    trial = "benders" if _suits_benders(blocks) else driver
    small = size < max(_FEWEST_UNKNOWNS, _SMALLEST_SCENARIO * scenarios)
    if blocks.probability is None or scenarios < _FEWEST_SCENARIOS or small:
        return Choice("schur", reason, blocks, {}, trial)
    reason += f"; a start from {_REDUCED_SCENARIOS} of the {scenarios:,} scenarios is tried first"
    return Choice("schur", reason, blocks, {"reduced_tree": _REDUCED_SCENARIOS}, trial)


def worth_trying(trial: str, settings: Settings) -> bool:
    """Whether the caller's settings allow a trial. A driver can only use a warm start that it has made itself."""
    if trial == _DENSE:
        return settings.max_iter >= _FEWEST_ITERATIONS
    return settings.warm_start is None or settings.warm_start.method == trial


def trial_or_else(
    trial: str, solve: Callable[..., None], run: Run, blocks: BlockProblem, workers: Workers, options: Any
) -> None:
    """Make a trial on a budget. If that does not settle the problem, go on with `solve`, the run's own method."""
    chosen = run.method, run.message
    {_DENSE: _try_dense, "benders": _try_benders, "partial-inverse": _try_partial_inverse}[trial](run, blocks, workers)
    if not run.settled:
        run.method, run.message = chosen[0], f"{chosen[1]}; a trial of {trial} was given up"
        solve(run, blocks, workers, options)


def _try_dense(run: Run, blocks: BlockProblem, workers: Workers) -> None:
    from qp.ipm.strategy import try_dense

    run.message += "; a problem this small gets a dense factor"
    try_dense(run)


def _try_benders(run: Run, blocks: BlockProblem, workers: Workers) -> None:
    with clock.paused():
        from decomp.drivers.benders.trial import try_benders

    scenarios, first_stage = blocks.parent.size - 1, np.count_nonzero(blocks.col_block == 0)
    run.method = "benders"
    run.message = f"auto chose benders: {scenarios:,} blocks share {first_stage:,} columns, and need few pivots"
    try_benders(run, blocks, workers)


def _try_partial_inverse(run: Run, blocks: BlockProblem, workers: Workers) -> None:
    with clock.paused():
        from decomp.drivers.augmented.partial_inverse import attempt

    links = np.count_nonzero(blocks.row_block == 0)
    run.method = "partial-inverse"
    run.message = f"auto chose partial-inverse: the problem is strongly convex, and {links:,} rows link its blocks"
    attempt(run, blocks, workers, min(_TRIAL_ROUNDS, run.settings.max_iter * 4 // 5))


def _suits_partial_inverse(blocks: BlockProblem) -> bool:
    """Whether this is a strongly convex QP whose linking rows are too many, and too entangled, to factor cheaply."""
    p, links = blocks.problem, np.flatnonzero(blocks.row_block == 0)
    least = (_LINKS_CUBED * p.shape[1]) ** (1 / 3)
    if p.Q is None or links.size < least or isinstance(blocks, Windows):
        return False
    diagonal = np.abs(p.Q.diagonal())
    if _WIDEST_CURVATURE * (2 * diagonal - abs(p.Q).sum(axis=1)).min() <= diagonal.max():
        return False
    from scipy.sparse.csgraph import connected_components

    B, size = p.A[links], links.size + blocks.parent.size
    graph = sp.csr_array((np.ones(B.nnz), (links.size + blocks.col_block[B.indices], entry_rows(B))), (size, size))
    entangled = np.bincount(connected_components(graph, directed=False)[1][: links.size]).max()
    return bool(entangled >= least and (np.diff(graph.indptr) ** 2.0).sum() >= _LEAST_FILL * links.size**2)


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
