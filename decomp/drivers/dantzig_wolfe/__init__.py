"""`dantzig-wolfe`: column generation with the prices in a trust region, and branching on top for integer columns."""

from dataclasses import dataclass

from decomp.drivers.coordination import Rounds, Task, coordinate
from decomp.drivers.dantzig_wolfe.branching import BranchAndPrice
from decomp.drivers.dantzig_wolfe.rounds import rounds
from decomp.drivers.linked import LinkedTask
from decomp.drivers.reduced import states_bounds_as_rows
from decomp.drivers.relaxation import conduct, solve_relaxation
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem, with_problem
from qp.integer.run import IntegerRun
from qp.run import NEAR, Run
from qp.settings import require_between


@dataclass(frozen=True)
class Options:
    """`radius` is the first trust region of the prices, as a fraction of a typical cost."""

    radius: float = 0.5

    def __post_init__(self) -> None:
        require_between("radius", self.radius, 0)


def solve(run: Run, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    if isinstance(run, IntegerRun):
        conduct(run, lambda problem: _with_integers(run, with_problem(blocks, problem), workers, options))
        return

    def driver(task: Task) -> Rounds:
        return rounds(LinkedTask(task, states_bounds_as_rows(run.problem)), options.radius)

    # A vertex on a bound that stands for infinity would swamp the master. A ray does not, so those bounds go at first.
    for problem in (run.verifier.without_far_bounds, run.problem):
        if problem is not None and not run.settled:
            coordinate(run, with_problem(blocks, problem), workers, driver)
    if not run.settled and (run.best is None or run.best.error > NEAR):
        run.message = run.message or "the master has lost its digits, as it may if blocks are unbounded; use schur"


def _with_integers(run: IntegerRun, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    """The relaxation's multipliers are the first prices, so the first bound is at least its optimum."""
    relaxation = solve_relaxation(run, blocks.problem)
    if relaxation.ray is None:
        task = LinkedTask(Task(run, workers, blocks, (relaxation.x, relaxation.y)))
        BranchAndPrice(run, task, blocks, options.radius).solve()
