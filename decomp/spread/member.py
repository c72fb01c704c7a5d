"""What each worker runs: an ordinary method on its part, with a check that asks the other workers for theirs."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.parallel.lockstep import Member
from decomp.parallel.workers import Threads
from decomp.spread.holding import Holding
from decomp.structure.block_problem import BlockProblem, with_problem
from qp.arrays import Floats, entry_rows
from qp.check.joint import JointVerifier
from qp.frame import Frame, frame_of_part
from qp.problem import Problem, derive
from qp.result import Record, Result, Status
from qp.run import Errors, Run
from qp.settings import Settings

Start = tuple[Floats, Floats, Floats]  # x, y and z of the minimisation; they may end after the shared ones


class Order(NamedTuple):
    """What is the same for all members. `module` has the method's `solve`."""

    method: str
    module: str
    quadratic: bool  # whether it takes such a cost
    reframes: bool  # whether the members choose the origin, as nobody has seen the whole problem
    options: Any
    settings: Settings


class Report(NamedTuple):
    """One member's news of an iteration. `first_stage` is a point from which a lost solve could go on."""

    record: Record
    solved: bool
    first_stage: Floats | None


def take_part(
    member: Member, workers: Threads, order: Order, build: Callable[[], BlockProblem], start: Start | None, skipped: int
) -> Holding:
    """Solve with the others. The part's root comes first, and its other nodes follow `skipped` of the whole problem."""
    blocks = build()
    shared = int(np.count_nonzero(blocks.row_block == 0)), int(np.count_nonzero(blocks.col_block == 0))
    if member.any(blocks.problem.integer.any()):
        raise ValueError("Scenarios with integer columns do not run on a cluster; solve them without a client")
    if member.any(blocks.problem.Q is not None):
        if not order.quadratic:
            raise ValueError(f"{order.method} solves linear programs only, but a scenario has a quadratic cost")
        blocks = with_problem(blocks, _curved(blocks.problem, shared[1]))
    run = _MemberRun(blocks.problem, order, member, shared, start)
    solve = import_module(order.module).solve
    given = run.verifier
    if order.reframes:
        run.reframe(rescale=False)
    result = run.execute(lambda: solve(run, with_problem(blocks, run.problem), workers, order.options))
    return Holding(blocks, replace(result, activity=given.activity(result.x)), skipped)


def _curved(p: Problem, shared: int) -> Problem:
    """If one member has a Q, all need one, with an entry for each shared column, so that all take the same steps."""
    Q, diagonal = sp.csr_array((p.shape[1],) * 2) if p.Q is None else p.Q, np.arange(shared, dtype=np.int32)
    places = np.append(entry_rows(Q), diagonal).astype(np.int32), np.append(Q.indices, diagonal)
    return derive(p, Q=sp.csr_array((np.append(Q.data, np.zeros(shared)), places), Q.shape))


class _MemberRun(Run):
    """The coordinator watches the limits and calls the callback, so that all members stop at the same place."""

    def __init__(
        self, problem: Problem, order: Order, member: Member, shared: tuple[int, int], start: Start | None
    ) -> None:
        super().__init__(problem, order.method, order.settings)
        self._member, self._first_columns = member, shared[1]
        self.verifier = self._given = JointVerifier(self.problem, *shared, member, self.verifier.negligible)
        if start is not None:
            m, n = problem.shape
            x, y, z = (np.append(part, np.zeros(size - part.size)) for part, size in zip(start, (n, m, n), strict=True))
            self.start = x, y, z

    def log(self, errors: Errors, inner_iterations: int = 0) -> None:
        super().log(errors, inner_iterations)
        point = self.resume_from if self.best is None or self.resume_from is not None else self.best.x
        if point is not None and self._frame is not None:
            point = self._frame.origin[: point.size] + point
        first_stage = None if point is None or self._member.rank else point[: self._first_columns]
        self._member.report(Report(self.history[-1], self.solved, first_stage))

    def check_limits(self) -> None:
        self._member.require_coordinator()

    def _choose_frame(self, rescale: bool) -> Frame | None:
        return frame_of_part(self.verifier)

    def _polish(self) -> None:
        """That would need the whole matrix."""

    def _result(self, stopped: Status | None) -> Result:
        self._member.stoppable = False
        return super()._result(stopped)
