"""The loop that all coordination drivers share: the check, the history, the limits, and the way to a certificate.

A driver is a generator that takes a `Task` and yields a `Round` after each exchange with the blocks:

    def solve(run, blocks, workers, options):
        coordinate(run, blocks, workers, lambda task: rounds(task, options))

It never decides that it has finished; if it returns, it has given up. A driver that works on linking rows sees its task
through `linked.LinkedTask`.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem, with_problem
from qp.arrays import Floats
from qp.check.residuals import Point
from qp.mending import offer_mended
from qp.problem import derive
from qp.ray_search import RaySearch
from qp.run import Errors, Run

NAMED_BLOCKS = 10
_ALWAYS_CHECKED = 5000  # entries of A; beyond this the check, which one processor makes, would rival the round itself
_CHECK_EVERY = 20


class Gauge(NamedTuple):
    """The objective, and a driver's own residuals, in any units that it keeps to."""

    objective: float
    primal: float
    dual: float


class Estimate(NamedTuple):
    """What the check would probably find."""

    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


class Round(NamedTuple):
    """What a driver has after one round. Vectors are over the columns and rows of the user's problem."""

    point: Callable[[], tuple[Floats, Floats]] | None  # gathers x and y; called, if at all, before the driver goes on
    inner_iterations: int = 0
    gauge: Gauge | None = None  # if given, a large problem's point is not checked in every round
    estimate: Errors | None = None  # stands in for the check in a round without a `point`
    farkas: Floats | None = None  # the driver's own guess at a proof of infeasibility
    descent: Floats | None = None  # and at a direction of unboundedness
    mend: bool = False  # whether further rounds would leave the point's last errors as they are


@dataclass
class Task:
    """A problem as a driver gets it."""

    run: Run
    workers: Workers
    blocks: BlockProblem
    start: tuple[Floats, Floats] | None = None  # the x and y of a warm start
    latest: Point | None = None  # the last point that was checked
    conflict: str = ""  # the driver's message for the case that the problem is proved infeasible


Rounds = Generator[Round, None, None]
Driver = Callable[[Task], Rounds]


def coordinate(run: Run, blocks: BlockProblem, workers: Workers, driver: Driver) -> None:
    """Run a driver until the problem is settled, a limit is reached or the driver gives up."""
    if _settled_at_once(run, blocks):
        return
    start = None if run.start is None else run.start[:2]
    _Loop(Task(run, workers, blocks, start)).follow(driver)
    if run.descent is not None and not run.solved:  # a ray needs a feasible point, which is found without the costs
        free = derive(run.problem, c=np.zeros_like(run.problem.c), Q=None)
        _Loop(Task(run, workers, with_problem(blocks, free))).follow(driver)


def _settled_at_once(run: Run, blocks: BlockProblem) -> bool:
    """Deal with what needs no round: an empty row that excludes zero, no columns, a warm start that is optimal."""
    p = run.problem
    demand = np.sign(np.clip(0.0, p.row_lower, p.row_upper)) * (run.verifier.magnitudes.sum(axis=1) == 0)
    if run.verifier.group.any(demand.any()) and run.offer_infeasible(demand):
        if run.verifier.group.size == 1:
            run.message = name_infeasible(np.unique(blocks.row_block[demand != 0]).tolist())
    elif not p.shape[1]:
        run.offer(np.zeros(0), np.zeros(p.shape[0]))
    else:
        run.offer_start()
    return run.solved or not p.shape[1]


class _Loop:
    """One run of a driver."""

    def __init__(self, task: Task) -> None:
        self.task, self.run = task, task.run
        self._rays, self._entries = RaySearch(task.run), task.run.verifier.group.total(task.run.problem.A.nnz)
        self._checked: tuple[int, Point, Gauge | None] | None = None

    def follow(self, driver: Driver) -> None:
        """Take the driver's rounds, until they settle the problem or find a ray that lacks a feasible point."""
        run, descent = self.run, self.run.descent
        with closing(driver(self.task)) as rounds:
            for count, state in enumerate(rounds, 1):
                errors = self._judge(count, state)
                if state.farkas is not None and self._rays.try_farkas(state.farkas):
                    run.message = self.task.conflict
                run.log(errors, state.inner_iterations)
                if run.solved or run.descent is not descent:
                    return

    def _judge(self, count: int, state: Round) -> Errors:
        """A round's errors: measured if a check is due, and otherwise estimated."""
        run = self.run
        if state.descent is not None:
            self._rays.try_descent(state.descent)
        if state.point is None:
            assert state.estimate is not None
            return state.estimate
        if (estimate := self._estimate(count, state)) is not None:
            return run.measure(*state.point()) if run.settings.exact_history else estimate
        self.task.latest = point = offer_mended(run, *state.point()) if state.mend else run.offer(*state.point())
        self._checked = count, point, state.gauge
        if self._rays.watch(count, point):
            run.message = self.task.conflict
        return point

    def _estimate(self, count: int, state: Round) -> Estimate | None:
        """The errors of the last check, scaled as the driver's residuals have changed since. None if a check is due."""
        run, now = self.run, state.gauge
        if now is None or self._checked is None or run.descent is not None or state.descent is not None:
            return None
        checked, point, then = self._checked
        due = count >= min(checked + _CHECK_EVERY, self._rays.due, run.settings.max_iter)
        if due or then is None or self._entries <= _ALWAYS_CHECKED:
            return None
        primal, dual = (new / old if old > 0 else 1.0 for new, old in zip(now[1:], then[1:], strict=True))
        errors = primal * point.primal_residual, dual * point.dual_residual, max(primal, dual) * point.gap
        return Estimate(now.objective, *errors) if max(errors) > run.tol else None


def name_infeasible(nodes: list[int]) -> str:
    if len(nodes) == 1:
        return f"block {nodes[0]} is infeasible"
    more = " and more" if len(nodes) > NAMED_BLOCKS else ""
    return f"blocks {', '.join(map(str, nodes[:NAMED_BLOCKS]))}{more} are infeasible"
