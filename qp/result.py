"""What every method returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints


class Status(StrEnum):
    """How a solve ended. The first three are verified on the original data."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INACCURATE = "inaccurate"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    NUMERICAL_ERROR = "numerical_error"
    CONVERGED = "converged"  # a policy has passed the stopping test of sddp


class Record(NamedTuple):
    """One iteration. `time` counts seconds from the start of the solve; the residuals and the gap are relative."""

    iteration: int
    time: float
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    inner_iterations: int = 0


class BlockValues(NamedTuple):
    """The part of a solution that belongs to one block."""

    x: Floats
    y: Floats
    z: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The end of a solve, in the caller's own order and scaling.

    The multipliers of the rows (`y`) and columns (`z`) satisfy Qx + c - A'y - z = 0, so each is the change in the
    objective per unit of its active bound, in a maximisation too. `ray` is a Farkas vector over the rows if the
    status is `infeasible`, and a direction over the columns if it is `unbounded`. `timings` has the seconds per
    phase and their `total`, which leaves out `compile`; `info` has counts that are particular to the method.

    No feasible point has a better objective than `bound`: it is a lower bound in a minimisation and an upper bound
    in a maximisation, and infinite where the solve has proved none.
    """

    status: Status
    objective: float
    x: Floats
    y: Floats
    z: Floats
    ray: Floats | None
    iterations: int
    method: str
    history: list[Record]
    primal_residual: float
    dual_residual: float
    gap: float
    timings: dict[str, float]
    message: str = ""
    info: dict[str, float] = field(default_factory=dict)
    row_names: Sequence[str] | None = None
    col_names: Sequence[str] | None = None
    row_block: Ints | None = None
    col_block: Ints | None = None
    bound: float = -np.inf

    def value(self, name: str) -> float:
        """The value of the column called `name`."""
        return float(self.x[_find(self._columns, name, "column")])

    def reduced_cost(self, name: str) -> float:
        """The multiplier of the column called `name`."""
        return float(self.z[_find(self._columns, name, "column")])

    def dual(self, name: str) -> float:
        """The multiplier of the row called `name`."""
        return float(self.y[_find(self._rows, name, "row")])

    def block(self, node: int) -> BlockValues:
        """The values of one node of the block tree. Node 0 holds the linking rows and columns."""
        if self.row_block is None or self.col_block is None:
            raise ValueError("the problem was solved without blocks")
        if not 0 <= node <= max(np.max(self.row_block, initial=0), np.max(self.col_block, initial=0)):
            raise ValueError(f"there is no block {node}")
        columns = self.col_block == node
        return BlockValues(self.x[columns], self.y[self.row_block == node], self.z[columns])

    def __repr__(self) -> str:
        return f"<Result: {self.status}, objective {self.objective:.10g}, {self.iterations} iterations, {self.method}>"

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.col_names or ())}

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.row_names or ())}


def _find(index: dict[str, int], name: str, kind: str) -> int:
    if name not in index:
        raise KeyError(f"no {kind} is called {name!r}" if index else f"the problem has no {kind} names")
    return index[name]
