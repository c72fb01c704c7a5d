"""Blocks from a linopy model's coordinates: windows of its snapshots, or else its scenarios.

The coordinates only say where each variable and constraint is at home. Which of them link is read from the matrix, so
a constraint that reaches across snapshots or scenarios cannot make the blocks wrong.
"""

from typing import Any, NamedTuple

import numpy as np

from decomp.structure.block_problem import BlockProblem
from decomp.structure.detect.graph import problem_graph
from decomp.structure.detect.search import windows_or_units
from decomp.structure.detect.windows import FEWEST_STEPS, SHORTEST_HORIZON, Steps, in_windows
from qp.arrays import Ints, entry_rows
from qp.problem import Problem

_TIME, _SCENARIO = ("snapshot", "timestep", "time"), ("scenario",)
_MOSTLY = 0.8  # of the rows and columns, which must have the coordinate for it to be of use


class _Homes(NamedTuple):
    """For each column and then each row: its `time` and its `scenario`, or -1, and the `kind` that its copies share."""

    time: Ints
    scenario: Ints
    kind: Ints


def hinted_blocks(model: Any, matrices: Any, problem: Problem, method: str) -> BlockProblem | None:
    """None if the coordinates are of no help. `schur` gains most from many small blocks, the others from few links."""
    homes = _homes(model, matrices)
    if homes.kind.size != sum(problem.shape):
        return None
    if method in ("auto", "schur"):
        return _by_time(problem, homes) or _by_scenario(problem, homes.scenario)
    return _by_scenario(problem, homes.scenario) or _by_time(problem, homes)


def scenario_numbers(model: Any, matrices: Any, scenarios: Any) -> tuple[Ints, Ints]:
    """For the rows and for the columns: the position of each one's scenario in the index `scenarios`, or -1."""
    found, columns = _homes(model, matrices, scenarios).scenario, matrices.vlabels.size
    return found[columns:], found[:columns]


def _by_time(problem: Problem, homes: _Homes) -> BlockProblem | None:
    steps, horizons = homes.time.max() + 1, max(homes.scenario.max() + 1, 1)
    timed = (homes.time >= 0) & ((homes.scenario >= 0) | (horizons == 1))
    if steps < FEWEST_STEPS or timed.sum() < max(SHORTEST_HORIZON * horizons, _MOSTLY * timed.size):
        return None
    step = np.where(timed, np.maximum(homes.scenario, 0) * steps + homes.time, -1).astype(np.int32)
    graph = problem_graph(problem)
    windows = in_windows(problem, graph, Steps(step, np.full(horizons, steps), homes.kind, stated=True))
    return windows and windows_or_units(windows, graph)


def _by_scenario(problem: Problem, scenario: Ints) -> BlockProblem | None:
    """A row links if it has columns of two scenarios, and so does a column that Q ties to another scenario."""
    (m, n), A, Q = problem.shape, problem.A, problem.Q
    columns = scenario[:n] + 1
    if Q is not None:
        own, other = columns[entry_rows(Q)], columns[Q.indices]
        columns[Q.indices[(own != other) & (own > 0)]] = 0
    rows, touched, entry = np.zeros(m, columns.dtype), columns[A.indices], entry_rows(A)
    np.maximum.at(rows, entry, touched)
    rows[entry[(touched > 0) & (touched != rows[entry])]] = 0
    if columns.max(initial=0) < 2 or np.count_nonzero(rows) + np.count_nonzero(columns) < _MOSTLY * (m + n):
        return None
    return BlockProblem(problem, rows, columns)


def _homes(model: Any, matrices: Any, scenarios: Any = None) -> _Homes:
    groups = [[array.labels for _, array in group.items()] for group in (model.variables, model.constraints)]
    time, scenario = _Axis(groups[0], _TIME), _Axis(groups[0], _SCENARIO, scenarios)
    parts, kinds = [], 0
    for group, used in zip(groups, (matrices.vlabels, matrices.clabels), strict=True):
        largest = max((int(labels.values.max(initial=0)) for labels in group), default=0)
        by_label = np.full((3, largest + 2), -1)  # a masked entry has the label -1, and goes to the spare last place
        for labels in group:
            shape = [1 if dim in (time.name, scenario.name) else size for dim, size in labels.sizes.items()]
            kind = kinds + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            for table, values in zip(by_label, (time.positions(labels), scenario.positions(labels), kind), strict=True):
                table[labels.values] = values
            kinds += kind.size
        parts.append(by_label[:, used])
    return _Homes(*np.hstack(parts))


class _Axis:
    """The first dimension with one of the `names` that the variables have, if there is one, in the order of `index`."""

    def __init__(self, variables: list[Any], names: tuple[str, ...], index: Any = None) -> None:
        self.name = next((name for name in names if any(name in labels.dims for labels in variables)), None)
        indexes = [labels.get_index(self.name).unique() for labels in variables if self.name in labels.dims]
        self._index: Any = max(indexes, key=len, default=None) if index is None else index

    def positions(self, labels: Any) -> Ints:
        """Each entry's position on the axis, or -1, in a shape that broadcasts."""
        if self.name not in labels.dims:
            return np.array(-1)
        found = self._index.get_indexer(labels.get_index(self.name))
        return found.reshape([-1 if dim == self.name else 1 for dim in labels.dims])
