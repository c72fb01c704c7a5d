"""`benders` on a budget, for `auto`: it gives up as soon as its pivots suggest that `schur` would be faster.

Work is counted, not timed, so the outcome is the same on every machine. The budgets are pivots for each row of the
whole problem, of which an interior-point solve costs about two.
"""

from contextlib import suppress

from decomp.drivers.benders import Options, start_rounds
from decomp.drivers.benders.search import Search
from decomp.drivers.coordination import coordinate
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem
from qp.run import Run

# The more scenarios there are for each first-stage column, the fewer rounds the method needs. So it is then likelier
# to win, and a sample may spend more on finding out.
_SAMPLE_BUDGET, _LARGEST_SAMPLE_BUDGET = 0.004, 0.4
_SMALL_SAMPLE = 1 / 16  # of the scenarios; a larger sample is only reached after a small one was cheap
_WHOLE_BUDGET = 2.5
_MOST_ROUNDS = 60  # on all scenarios; a round without pivots still costs half an interior-point iteration


class _OverBudget(Exception):
    pass


def try_benders(run: Run, blocks: BlockProblem, workers: Workers) -> None:
    """Work on `run` until it is solved, or the budget is spent, or the method gives up."""
    scenarios, rows = blocks.parent.size - 1, blocks.problem.shape[0]

    def audit(search: Search) -> None:
        fraction = len(search.stages) / scenarios
        if fraction < _SMALL_SAMPLE:
            budget = min(_SAMPLE_BUDGET * scenarios / max(search.stages.first_columns.size, 1), _LARGEST_SAMPLE_BUDGET)
        else:
            budget = _WHOLE_BUDGET if fraction == 1 else 2 * _WHOLE_BUDGET * fraction
        if search.recourse.counts()[0] > budget * rows or (fraction == 1 and search.rounds > _MOST_ROUNDS):
            raise _OverBudget

    with suppress(_OverBudget):
        coordinate(run, blocks, workers, lambda task: start_rounds(task, Options(), audit))
