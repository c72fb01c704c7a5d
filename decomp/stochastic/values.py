"""What knowing the future would be worth, and what modelling its uncertainty is worth."""

from typing import Any

import numpy as np

from decomp.stochastic.decision import evaluate
from decomp.stochastic.paths import Paths
from decomp.stochastic.solving import attempt, optimal, settled, usual
from decomp.stochastic.variants import mean_value, wait_and_see
from decomp.structure.block_problem import BlockProblem
from qp.result import Result, Status


def evpi(program: BlockProblem, result: Result | None = None, **settings: Any) -> float:
    """The expected value of perfect information: the gain if each scenario were known before the first decision.

    `result` is the program's optimal result, which spares a solve. `settings` go to `decomp.solve`.
    """
    informed = wait_and_see(Paths(program))
    optimum = _optimum(program, result, settings)
    foreseen = settled(
        attempt(informed, **{"method": usual(program.problem, "schur"), **settings}), "the wait-and-see problem"
    )
    return _loss(program, optimum, foreseen.objective)


def vss(program: BlockProblem, result: Result | None = None, **settings: Any) -> float:
    """The value of the stochastic solution: the loss from deciding the first stage for the mean scenario.

    It is infinite if that decision is infeasible in some scenario. The arguments are those of `evpi`.
    """
    mean = mean_value(Paths(program))
    optimum = _optimum(program, result, settings)
    planned = optimal(attempt(mean, usual(mean, "direct")), "the mean-value problem")
    decision = planned.x[: np.count_nonzero(program.col_block == 0)]
    return _loss(program, evaluate(program, decision, **settings).expected, optimum)


def _optimum(program: BlockProblem, result: Result | None, settings: dict[str, Any]) -> float:
    if result is None:
        return optimal(attempt(program, **{"method": "auto", **settings}), "the stochastic program").objective
    if not isinstance(result, Result) or (result.y.size, result.x.size) != program.problem.shape:
        raise ValueError("result must come from a solve of this program")
    if result.status is not Status.OPTIMAL:
        raise ValueError(f"result must be optimal, but its status is {result.status}")
    return result.objective


def _loss(program: BlockProblem, worse: float, better: float) -> float:
    """Only the solves' tolerance can make the difference negative."""
    return max(0.0, better - worse if program.problem.maximize else worse - better)
