"""What all integer methods do around their own search: the warm start, and the cases without an optimum."""

from collections.abc import Callable

import numpy as np

from qp.integer.run import IntegerRun
from qp.methods import solve
from qp.problem import Problem, derive
from qp.result import Result, Status
from qp.run import Run, Stop


def conduct(run: IntegerRun, search: Callable[[Problem], None]) -> None:
    """Let `search` work on the problem and, if it finds an improving ray but no point, on one without costs.

    With rational data, an integer problem that has a point is unbounded exactly if its relaxation is.
    """
    if run.start is not None and not run.solved:
        run.offer(run.start[0])
    if not run.solved:
        search(run.problem)
    if run.descent is not None and not run.solved:
        search(derive(run.problem, c=np.zeros_like(run.problem.c)))


def relax(problem: Problem) -> Problem:
    return derive(problem, integer=np.zeros_like(problem.integer))


def solve_relaxation(run: Run, problem: Problem) -> Result:
    """Solve the problem without its integrality by the interior-point method, and offer the run any ray."""
    limit = None if run.settings.time_limit is None else max(run.time_left, 0.0)
    with run.phase("relaxation"):
        result = solve(relax(problem), time_limit=limit)
    if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        raise Stop(result.status)
    if result.status is Status.UNBOUNDED and result.ray is not None:
        run.offer_descent(result.ray)
    elif result.ray is not None and not run.offer_infeasible(result.ray) and isinstance(run, IntegerRun):
        run.offer_bound(np.inf)  # the proof needs the bounds that were rounded to whole numbers
    return result
