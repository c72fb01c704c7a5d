"""`benders` on a budget, for `auto`: it gives up as soon as its pivots suggest that `schur` would be faster.

Work is counted, not timed, so the outcome is the same on every machine. An interior-point solve costs about as much
as two pivots for each row of the problem.
"""

from contextlib import suppress

from decomp.drivers.benders import Options, start_rounds
from decomp.drivers.benders.search import Search
from decomp.drivers.coordination import coordinate
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem
from qp.run import Run

_PIVOTS_PER_ROW = 2.5  # of a search's own rows
# With many scenarios for each first-stage column the method needs few rounds, and is likely to win. A sample, which
# takes more rounds than the whole, may then spend this many pivots for each row of the whole problem.
_MANY_SCENARIOS, _SAMPLE_PIVOTS = 16, 0.5
_MOST_ROUNDS = 60  # on all scenarios; a round without pivots still costs half an interior-point iteration


class _OverBudget(Exception):
    pass


def try_benders(run: Run, blocks: BlockProblem, workers: Workers) -> None:
    """Work on `run` until it is solved, or the budget is spent, or the method gives up."""
    scenarios, rows = blocks.parent.size - 1, blocks.problem.shape[0]

    def audit(search: Search) -> None:
        stages = search.stages
        budget = _PIVOTS_PER_ROW * stages.rows.size
        if scenarios >= _MANY_SCENARIOS * stages.first_columns.size:
            budget = max(budget, _SAMPLE_PIVOTS * rows)
        if search.recourse.counts()[0] > budget or (len(stages) == scenarios and search.rounds > _MOST_ROUNDS):
            raise _OverBudget

    with suppress(_OverBudget):
        coordinate(run, blocks, workers, lambda task: start_rounds(task, Options(), audit))
