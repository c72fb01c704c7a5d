"""Solves whose outcome goes into a figure, and so must be settled."""

from typing import Any

from decomp.structure.block_problem import BlockProblem
from qp.problem import Problem
from qp.result import Result, Status


def attempt(problem: BlockProblem | Problem, method: str, **settings: Any) -> Result:
    """A solve that passes Ctrl-C on to its caller."""
    from decomp.methods import solve  # whose methods import this package

    result = solve(problem, method, **settings)
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def usual(problem: Problem, method: str) -> str:
    """`method`, unless the problem has integer columns."""
    return "auto" if problem.integer.any() else method


def settled(result: Result, what: str) -> Result:
    """The result, if it is optimal, infeasible or unbounded. `what` names the problem in an error."""
    if result.status not in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        raise RuntimeError(f"the solve of {what} ended with status {result.status}")
    return result


def optimal(result: Result, what: str) -> Result:
    if settled(result, what).status is not Status.OPTIMAL:
        raise ValueError(f"{what} is {result.status}")
    return result
