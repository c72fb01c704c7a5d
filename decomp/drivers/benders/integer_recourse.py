"""Blocks with integer columns: how much more they cost than their relaxations, at the last first-stage point."""

from typing import Any, NamedTuple

import numpy as np

from decomp.drivers.benders.layout import block_matrix
from decomp.drivers.benders.recourse import Recourse, Shard
from decomp.drivers.benders.stages import Scenarios
from decomp.parallel.pausable import Step
from qp.arrays import Floats, Ints, Mask
from qp.integer.highs import Mip
from qp.simplex.highs import Outcome

_WHOLE = 1e-9  # a relaxation's value that is this near to a whole number is one


class Surcharge(NamedTuple):
    """A proven extra cost of each block: infinite if it has no integer point, and NaN if HiGHS has failed on it."""

    cost: Floats
    nodes: int


class IntegerShard(Shard):
    """Replaces the relaxed solutions of the last round by integer ones."""

    def __init__(self, scenarios: Scenarios, *arguments: Any) -> None:
        super().__init__(scenarios, *arguments)
        self._integer = scenarios.integer

    def fractional(self) -> Mask:
        """The blocks whose solution is not integral."""
        x, start = self._solver.answers.x, self._solver.blocks.col_start
        return np.diff(np.searchsorted(np.flatnonzero(self._integer & (np.abs(x - np.round(x)) > _WHOLE)), start)) > 0

    def solve_exactly(self, chosen: Mask, x: Floats, gap: float) -> Step[Surcharge]:
        solver, bounds = self._solver, self._solver.bounds
        shift, surcharge, nodes = solver.T @ x, np.zeros(chosen.size), 0
        for k in np.flatnonzero(chosen).tolist():
            rows, columns = solver.extent(k)
            cost = solver.blocks.cost[columns]
            mip = Mip(
                cost,
                block_matrix(solver.W, rows, cost.size),
                (bounds.row_lower[rows] - shift[rows], bounds.row_upper[rows] - shift[rows]),
                (bounds.lower[columns], bounds.upper[columns]),
                self._integer[columns],
            )
            outcome = yield from mip.search(gap)
            nodes += mip.nodes
            if outcome is not Outcome.OPTIMAL:
                surcharge[k] = np.inf if outcome is Outcome.INFEASIBLE else np.nan
                break
            solver.answers.x[columns], surcharge[k] = mip.points[-1], max(0.0, mip.bound - solver.answers.value[k])
            yield
        return Surcharge(surcharge, nodes)


class IntegerRecourse(Recourse):
    shard = IntegerShard
    least_shard = 1  # even a tiny integer block takes milliseconds

    def fractional(self) -> Ints:
        """The blocks whose relaxations had no integral solution in the last round."""
        return np.flatnonzero(np.concatenate(self._shards.run("fractional")))

    def solve_exactly(self, blocks: Ints, x: Floats, gap: float) -> Surcharge:
        """Solve some blocks to within `gap` each. `x` is the last round's point, and `latest` gets their solutions."""
        chosen, start = np.isin(np.arange(self.group_start[-1]), blocks), self.group_start
        with self._run.phase("integer blocks"):
            parts = self._shards.run_each(
                "solve_exactly", [(chosen[start[a] : start[b]], x, gap) for a, b in self._spans]
            )
        return Surcharge(np.concatenate([part.cost for part in parts]), sum(part.nodes for part in parts))
