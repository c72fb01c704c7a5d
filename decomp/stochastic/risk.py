"""A risk-averse objective: conditional value at risk."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import scipy.sparse as sp

from decomp.stochastic.paths import Paths, members
from decomp.structure.block_problem import BlockProblem
from qp.problem import Problem
from qp.settings import require_between


def cvar(program: BlockProblem, alpha: float = 0.95, weight: float = 1.0) -> BlockProblem:
    """The program with the objective (1 - weight) * mean + weight * (mean of the worst 1 - alpha of the outcomes).

    In a minimisation, CVaR = min over v of  v + E[max(cost - v, 0)] / (1 - alpha). The column `value_at_risk` (v) joins
    the first stage, and each leaf gets a row `tail` and a column `excess`; they come last, and the tree is unchanged.
    """
    paths, p = Paths(program), program.problem
    require_between("alpha", alpha, 0, 1)
    if not (isinstance(weight, Real) and 0 <= float(weight) <= 1):
        raise ValueError(f"weight must lie between 0 and 1, not {weight!r}")
    if p.Q is not None:
        raise ValueError("cvar needs a linear objective: a quadratic one would give quadratic constraints")
    count, sense = paths.leaves.size, -1.0 if p.maximize else 1.0
    nodes = paths.stage.size
    node_cost = members(program.col_block, nodes) @ sp.diags_array(p.c * paths.per_unit()[program.col_block])
    cost = sum(node_cost[stage] for stage in paths.nodes.T)
    # sense * (cost + offset - v) - excess <= 0
    tail = [sense * cost, sp.csr_array(np.full((count, 1), -sense)), -sp.eye_array(count)]
    chance = paths.probability / paths.probability.sum()
    problem = Problem(
        np.concatenate([(1 - weight) * p.c, [weight], sense * weight * chance / (1 - alpha)]),
        sp.block_array([[p.A, None, None], tail], format="csr"),
        np.append(p.row_lower, np.full(count, -np.inf)),
        np.append(p.row_upper, np.full(count, -sense * p.offset)),
        np.concatenate([p.lower, [-np.inf], np.zeros(count)]),
        np.append(p.upper, np.full(1 + count, np.inf)),
        offset=(1 - weight) * p.offset,
        maximize=p.maximize,
        row_names=_extended(p.row_names, [f"tail@{leaf}" for leaf in paths.leaves]),
        col_names=_extended(p.col_names, ["value_at_risk", *(f"excess@{leaf}" for leaf in paths.leaves)]),
        integer=np.pad(p.integer, (0, 1 + count)),
    )
    problem.relaxed = None if p.relaxed is None else np.pad(p.relaxed, (0, 1 + count))
    row_block, col_block = np.append(program.row_block, paths.leaves), np.r_[program.col_block, 0, paths.leaves]
    return BlockProblem(problem, row_block, col_block, program.parent, program.probability, program.scenario_names)


def _extended(names: Sequence[str] | None, more: list[str]) -> list[str] | None:
    return None if names is None else [*names, *more]
