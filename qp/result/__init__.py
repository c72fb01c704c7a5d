"""What every method returns."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.names import Names, base_name, find, not_found, positions
from qp.result.memo import Memo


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

    @property
    def estimated(self) -> bool:
        """Whether the errors are the method's own estimates, and not measured on the original data."""
        return isinstance(self, EstimatedRecord)


class EstimatedRecord(Record):
    """An iteration whose point was not checked."""


class IntegerRecord(Record):
    """An iteration on a problem with integer columns: the best point's `objective`, and the proven `bound`."""

    bound: float


class Nodes(NamedTuple):
    """For each node of a scenario tree: its stage, the probability of reaching it, and its name if it has one."""

    stage: Ints
    probability: Floats
    names: Sequence[str] | None


class _ByName:
    """Look-up in `x`, `y` and `z` by the names of the columns and rows."""

    x: Floats
    y: Floats
    z: Floats
    row_names: Sequence[str] | None
    col_names: Sequence[str] | None

    def value(self, name: str) -> float:
        """The value of the column called `name`."""
        return float(self.x[self._find(self._columns, name, "column")])

    def reduced_cost(self, name: str) -> float:
        """The multiplier of the column called `name`."""
        return float(self.z[self._find(self._columns, name, "column")])

    def dual(self, name: str) -> float:
        """The multiplier of the row called `name`."""
        return float(self.y[self._find(self._rows, name, "row")])

    def _find(self, index: dict[str, int], name: str, kind: str) -> int:
        if name in index:
            return index[name]
        if (alias := self._alias(str(name))) in index:
            return index[alias]
        raise not_found(self._suggestions(index, str(name)), name, kind)

    def _alias(self, name: str) -> str:
        """What else `name` may be listed as."""
        raise NotImplementedError

    def _suggestions(self, index: dict[str, int], name: str) -> dict[str, int]:
        """The names to suggest in the place of `name`. Of equally near ones, the first are taken."""
        return index

    @cached_property
    def _columns(self) -> dict[str, int]:
        return positions(self.col_names)

    @cached_property
    def _rows(self) -> dict[str, int]:
        return positions(self.row_names)


class _Vectors(NamedTuple):
    x: Floats
    y: Floats
    z: Floats


class BlockValues(_Vectors, _ByName):
    """The part of a solution that belongs to one block. Its names leave out the `@node` at their end."""

    node: int

    def _alias(self, name: str) -> str:
        return base_name(name, self.node)


@dataclass(frozen=True, eq=False, repr=False)
class Result(_ByName):
    """The end of a solve, in the caller's own order and scaling.

    The multipliers of the rows (`y`) and columns (`z`) satisfy Qx + c - A'y - z = 0, so each is the change in the
    objective per unit of its active bound, in a maximisation too. `ray` is a Farkas vector over the rows if the
    status is `infeasible`, and a direction over the columns if it is `unbounded`. `timings` has the seconds per
    phase and their `total`, which leaves out `compile`; `info` has counts that are particular to the method.

    No feasible point has a better objective than `bound`: it is a lower bound in a minimisation and an upper bound
    in a maximisation, and infinite where the solve has proved none.

    A problem with integer columns has no multipliers, so `y`, `z` and `dual_residual` are NaN. Its `gap` is the
    distance from `objective` to `bound`, relative to the former.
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
    activity: Floats | None = None  # the value of each row
    nodes: Nodes | None = None  # of a stochastic program
    _scenario_labels: tuple[Ints, Ints] | None = None  # the nodes of the rows and columns, if the blocks are others
    _memo: Memo = field(default_factory=Memo)

    def block(self, node: int | str) -> BlockValues:
        """The values of one node of the block tree, by number or by scenario name. Node 0 holds what links."""
        if self.row_block is None or self.col_block is None:
            raise ValueError("the problem was solved without blocks")
        labels = self.row_block, self.col_block
        if isinstance(node, str):
            node, labels = find(self._scenarios, node, "scenario"), self._scenario_labels or labels
        if not 0 <= node <= max(np.max(each, initial=0) for each in labels) or node % 1:
            raise ValueError(f"there is no block {node}")
        rows, columns = (np.flatnonzero(each == node) for each in labels)
        values = BlockValues(self.x[columns], self.y[rows], self.z[columns])
        values.node = node
        values.row_names, values.col_names = _within(self.row_names, rows, node), _within(self.col_names, columns, node)
        return values

    def to_frame(self, table: str = "columns") -> Any:
        """A pandas DataFrame of the "columns", the "rows" or the "history".

        The first two have the fields of the solution file, then `base_name`, `stage`, `scenario`, `probability`, and
        `price`, which is the dual within a scenario: the dual divided by the probability.
        """
        from qp.result.tables import frame

        return frame(self, table)

    def __repr__(self) -> str:
        return f"<Result: {self.status}, objective {self.objective:.10g}, {self.iterations} iterations, {self.method}>"

    def _repr_html_(self) -> str:
        from qp.result.tables import html

        return html(self)

    def _alias(self, name: str) -> str:
        """`bread@3` for `bread@rainy`."""
        base, at, scenario = name.rpartition("@")
        if not at or (node := self._scenarios.get(scenario)) is None:
            return name
        number = int(scenario) if scenario.isdecimal() else node
        if str(number) == scenario and number != node and number < len(self._scenarios):
            advice = "other numbers after an @ mean nodes, not scenarios of that name; ask block(name) instead"
            warnings.warn(f"{name} is taken for {base}@{node}, but {advice}", stacklevel=4)
        return f"{base}@{node}"

    def _suggestions(self, index: dict[str, int], name: str) -> dict[str, int]:
        """Those of the scenario that `name` asks for come first, spelled as it does."""
        _, at, scenario = name.rpartition("@")
        if not at:
            return index
        if self._scenarios and not scenario.isdecimal():
            scenario = next(iter(get_close_matches(scenario, self._scenarios, 1)), scenario)
        end = f"@{self._scenarios.get(scenario, scenario)}"
        return {f"{known.removesuffix(end)}@{scenario}": k for known, k in index.items() if known.endswith(end)} | index

    @cached_property
    def _scenarios(self) -> dict[str, int]:
        return positions(self.nodes and self.nodes.names)


def memo_of(earlier: object) -> Memo:
    """A memo for a new solve, with the findings of its warm start if it has one."""
    if not isinstance(earlier, Result):
        return Memo()
    earlier._memo.crowd_out_others()
    return Memo(earlier._memo)


def _within(names: Sequence[str] | None, members: Ints, node: int) -> Names | None:
    return None if names is None else Names(members, lambda k: base_name(names[k], node))
