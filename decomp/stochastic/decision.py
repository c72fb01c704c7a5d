"""A first-stage decision, and what it costs in each scenario."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from decomp.stochastic.paths import Paths
from decomp.stochastic.solving import attempt, settled, usual
from decomp.stochastic.variants import later_stages
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints, as_vector, entry_rows, first
from qp.result import Result, Status

_ROUNDING = 1e-6  # the relative amount by which a given decision may be off


class Costs(NamedTuple):
    """The `expected` objective, and for each scenario its last `node`, its `probability` and its total `cost`.

    A scenario of probability 0 has cost NaN: the weighted problem does not keep its prices.
    """

    expected: float
    node: Ints
    probability: Floats
    cost: Floats


def first_stage(program: BlockProblem, result: Result) -> dict[str, float]:
    """The decision to take now, by the names of its columns. `result` may also be one of `cvar(program)`."""
    x = _solution(Paths(program), result)
    return named(program, x[program.col_block == 0])


def scenario_costs(program: BlockProblem, result: Result) -> Costs:
    """What the solution costs in each scenario. `result` may also be one of `cvar(program)`."""
    paths = Paths(program)
    return _costs(paths, _solution(paths, result))


def evaluate(program: BlockProblem, decision: Mapping[str, float] | ArrayLike, **settings: Any) -> Costs:
    """Fix the first stage, and take the best recourse in every scenario. `settings` go to `decomp.solve`.

    If the decision is infeasible, be it in one scenario, `expected` is infinitely bad and every `cost` is NaN.
    """
    paths, p = Paths(program), program.problem
    root, own_rows = program.col_block == 0, (program.row_block == 0) & ~paths.expectation_rows()
    x = np.zeros(p.shape[1])
    x[root] = _decision_vector(program, decision)
    value = -np.inf if p.maximize else np.inf
    if _admissible(program, x, np.flatnonzero(own_rows)):
        result = _best_recourse(program, x, np.flatnonzero(~own_rows), {"method": usual(p, "schur"), **settings})
        if result.status is Status.OPTIMAL:
            x[~root] = result.x
            return _costs(paths, x)
        value = result.objective
    return Costs(value, paths.leaves, paths.probability, np.full(paths.leaves.size, np.nan))


def named(program: BlockProblem, decision: Floats) -> dict[str, float]:
    return dict(zip(_root_names(program), decision.tolist(), strict=True))


def _root_names(program: BlockProblem) -> list[str]:
    given = program.problem.col_names
    names = [f"x{j}" if given is None else given[j] for j in np.flatnonzero(program.col_block == 0).tolist()]
    if len(set(names)) < len(names):
        raise ValueError("two columns of the first stage have the same name")
    return names


def _solution(paths: Paths, result: Result) -> Floats:
    n = paths.program.problem.shape[1]
    if not isinstance(result, Result):
        raise ValueError(f"result must come from decomp.solve, not be a {type(result).__name__}")
    if result.x.size not in (n, n + 1 + paths.leaves.size):
        raise ValueError(f"the result has {result.x.size} columns, but the program has {n}")
    if result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        raise ValueError(f"the program is {result.status}, so the result holds no solution")
    return result.x[:n]


def _costs(paths: Paths, x: Floats) -> Costs:
    p, node = paths.program.problem, paths.program.col_block
    weighted = np.bincount(node, p.c * x, paths.stage.size).astype(float)
    if p.Q is not None:
        i, j = entry_rows(p.Q), p.Q.indices
        later = np.where(paths.stage[node[i]] > paths.stage[node[j]], node[i], node[j])
        weighted += np.bincount(later, p.Q.data * x[i] * x[j] / 2, weighted.size)
    cost = p.offset + (weighted * paths.per_unit())[paths.nodes].sum(axis=1)
    return Costs(p.objective(x), paths.leaves, paths.probability, np.where(paths.probability > 0, cost, np.nan))


def _decision_vector(program: BlockProblem, decision: Any) -> Floats:
    if isinstance(decision, Mapping):
        names = _root_names(program)
        if odd := sorted(set(names) ^ set(decision), key=str):
            fault = "lacks a value for" if odd[0] in names else "has no first-stage column called"
            raise ValueError(f"the decision {fault} {odd[0]!r}")
        decision = [decision[name] for name in names]
    values = as_vector(decision, int(np.sum(program.col_block == 0)), "the decision")
    if (bad := first(np.isinf(values))) is not None:
        raise ValueError(f"the decision is infinite at entry {bad}")
    return values


def _best_recourse(program: BlockProblem, x: Floats, rows: Ints, settings: dict[str, Any]) -> Result:
    """A good decision often leaves some scenario just feasible, and its rounding must not tip that over."""
    result = attempt(later_stages(program, x, rows), **settings)
    if result.status in (Status.INFEASIBLE, Status.INACCURATE, Status.NUMERICAL_ERROR):
        result = attempt(later_stages(program, x, rows, _ROUNDING), **settings)
    return settled(result, "the later stages")


def _admissible(program: BlockProblem, x: Floats, rows: Ints) -> bool:
    """Whether the decision keeps its bounds, its integrality and the rows on it alone."""
    p, root = program.problem, program.col_block == 0
    A = p.A[rows]
    value = np.append(x[root], A @ x)
    slack = _ROUNDING * (1 + np.append(np.abs(x[root]), abs(A) @ np.abs(x)))
    lower, upper = np.append(p.lower[root], p.row_lower[rows]), np.append(p.upper[root], p.row_upper[rows])
    return p.fractionality(x) <= _ROUNDING and bool(((lower - slack <= value) & (value <= upper + slack)).all())
