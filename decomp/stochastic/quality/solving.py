"""Solves whose outcome goes into a figure, and so must be settled."""

from typing import Any

from decomp.structure.block_problem import BlockProblem
from qp.problem import Problem
from qp.result import Result, Status


def settled(problem: BlockProblem | Problem, what: str, method: str, **settings: Any) -> Result:
    """A result that is optimal, infeasible or unbounded. `what` names the problem in an error."""
    from decomp.methods import solve  # whose methods import this package

    result = solve(problem, method, **settings)
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if result.status not in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        raise RuntimeError(f"the solve of {what} ended with status {result.status}")
    return result


def optimal(problem: BlockProblem | Problem, what: str, method: str, **settings: Any) -> Result:
    result = settled(problem, what, method, **settings)
    if result.status is not Status.OPTIMAL:
        raise ValueError(f"{what} is {result.status}")
    return result
