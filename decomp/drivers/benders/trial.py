"""`benders` on a budget, for `auto`: it gives up as soon as its pivots suggest that `schur` would be faster.

Work is counted, not timed, so the outcome is the same on every machine. The samples from which the method starts take
about as many pivots for each row as the whole problem will, so most trials that fail do so early and cheaply.
"""

from contextlib import suppress

import numpy as np

from decomp.drivers.benders import Options, start_rounds
from decomp.drivers.benders.search import Search
from decomp.drivers.coordination import coordinate
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem
from qp.arrays import entry_rows
from qp.run import Run

_EVEN = 0.45  # pivots for each row, at which the method takes about as long as an interior-point solve
_DENSE_BORDER = 8000  # operations for each row in the Schur complement, which double the time of such a solve
_TALL_BLOCK = 1000  # rows, which double the time of a pivot
_FROM_SLACKS = 2.5  # pivots for each row of the first block, which has no basis to begin with
_LEAST_SAMPLE = 1 / 64  # of all rows: a smaller sample takes more rounds than the whole, and may spend as much as this
_COMMITTED = 5.0  # times the even budget, on all scenarios: giving up that late wastes much
_MOST_ROUNDS = 60  # on all scenarios; a round without pivots still costs half an interior-point iteration


class _OverBudget(Exception):
    pass


def try_benders(run: Run, blocks: BlockProblem, workers: Workers) -> None:
    """Work on `run` until it is solved, or the budget is spent, or the method gives up."""
    scenarios, rows = blocks.parent.size - 1, blocks.problem.shape[0]
    height = rows / scenarios
    even = _EVEN * (1 + _border_work(blocks) / _DENSE_BORDER) / (1 + height / _TALL_BLOCK)

    def audit(search: Search) -> None:
        whole = not search.stages.is_sample
        counted = _COMMITTED * rows if whole else max(search.stages.rows.size, _LEAST_SAMPLE * rows)
        budget = _FROM_SLACKS * height + even * counted
        if search.recourse.counts()[0] > budget or (whole and search.rounds > _MOST_ROUNDS):
            raise _OverBudget

    with suppress(_OverBudget):
        coordinate(run, blocks, workers, lambda task: start_rounds(task, Options(), audit))


def _border_work(blocks: BlockProblem) -> float:
    """What a block adds to the Schur complement of the first stage, in operations for each of its rows."""
    own = blocks.problem.A[blocks.row_block == blocks.parent.size // 2]
    linked = blocks.col_block[own.indices] == 0
    columns, rows = (np.unique(index[linked]).size for index in (own.indices, entry_rows(own)))
    return columns**2 * rows / max(own.shape[0], 1)
