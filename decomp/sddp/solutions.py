"""The answers of a stage in the user's units, and the forms in which a policy hands them out."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from decomp.sddp.evaluation import interval
from decomp.sddp.kernels import Answers
from decomp.sddp.model import Model
from qp.arrays import Floats, Ints
from qp.names import find, not_found, positions
from qp.settings import require_between
from qp.simplex.pivoting import OPTIMAL

Names = Sequence[str]


class Solutions(NamedTuple):
    """A row for each job. That of an infeasible job has NaN, and the worst possible cost."""

    x: Floats
    y: Floats
    z: Floats
    cost: Floats
    future_cost: Floats
    outgoing: Floats
    slopes: Floats  # of cost plus future cost, in the incoming state


def unscaled(model: Model, t: int, answers: Answers) -> Solutions:
    layout, lp, unit = model.layout, model.stages[t], model.layout.cost_unit
    own, rows = slice(lp.incoming, lp.shape[1] - 1), slice(lp.shape[1], None)
    solutions = Solutions(
        answers.x[:, own] * layout.col_unit(t) + 0.0,  # adding zero removes the sign of -0.0
        answers.reduced[:, rows] * (-unit / layout.row_unit(t)) + 0.0,
        answers.reduced[:, own] * (unit / layout.col_unit(t)) + 0.0,
        answers.cost * unit + 0.0,
        (answers.value - answers.cost) * unit + 0.0,
        answers.outgoing * layout.state_unit(t + 1) + 0.0,
        answers.plane[:, :-1] * (unit / layout.state_unit(t)) + 0.0,
    )
    for part in solutions:
        part[answers.verdict != OPTIMAL] = unit * np.inf if part is solutions.cost else np.nan
    return solutions


@dataclass(frozen=True, eq=False)
class Decision:
    """What a policy does in one stage. `future_cost` is the cuts' bound on the rest, and `state` goes to the next."""

    x: Floats
    y: Floats
    cost: float
    future_cost: float
    state: dict[str, float]
    col_names: Names
    row_names: Names

    def value(self, name: str) -> float:
        """The value of the column called `name`."""
        return float(self.x[find(positions(self.col_names), name, "column")])

    def dual(self, name: str) -> float:
        """The multiplier of the row called `name`."""
        return float(self.y[find(positions(self.row_names), name, "row")])


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A policy's runs. Each array has a row for each path, and `x` and `y` have an array for each stage.

    A path on which a stage is infeasible has an infinite cost, and NaN for its values from that stage on.
    """

    costs: Floats
    stage_costs: Floats
    outcomes: Ints
    x: list[Floats]
    y: list[Floats]
    col_names: list[Names]
    row_names: list[Names]

    @property
    def mean(self) -> float:
        """The mean cost of the paths."""
        return float(self.costs.mean())

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the policy's mean cost, if the paths were sampled."""
        require_between("confidence", confidence, 0, 1)
        return interval(self.costs, confidence)

    def value(self, name: str) -> Floats:
        """A column by path and stage, with NaN for stages without it. In the name, `*` stands for any text."""
        return self._by_stage(name, self.col_names, self.x, "column")

    def dual(self, name: str) -> Floats:
        """A row's multiplier, in the same way as `value`."""
        return self._by_stage(name, self.row_names, self.y, "row")

    def to_frame(self, table: str = "columns") -> Any:
        """A pandas table of the "columns", the "rows" or the "costs", with a line for each path, stage and name."""
        from decomp.sddp.tables import frame

        return frame(self, table)

    def __repr__(self) -> str:
        return f"<Simulation: {self.costs.size:,} paths of {len(self.x)} stages, mean cost {self.mean:.10g}>"

    def _by_stage(self, name: str, names: list[Names], values: list[Floats], kind: str) -> Floats:
        exact = any(name in own for own in names)
        table, found = np.full(self.stage_costs.shape, np.nan), False
        for t, own in enumerate(names):
            places = [k for k, other in enumerate(own) if (other == name if exact else fnmatchcase(other, name))]
            if len(places) > 1:
                raise ValueError(f"{name!r} matches both {own[places[0]]!r} and {own[places[1]]!r} in stage {t}")
            if places:
                table[:, t], found = values[t][:, places[0]], True
        if not found:
            raise not_found(positions(chain.from_iterable(names)), name, kind)
        return table
