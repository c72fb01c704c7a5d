"""From a program's stages to the scaled LPs that are solved.

The columns of a stage's LP are the incoming state, which is fixed by its bounds, the stage's own columns, and the
future cost. The state consists of the earlier columns that this or a later stage uses, so a column that is needed
several stages on is simply handed through.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.scenarios.extensive import StageData
from decomp.scenarios.stagewise import StagewiseProgram
from qp.arrays import Floats, Ints, entry_rows, first
from qp.linalg.scaling import equilibrate
from qp.simplex.basis import Index

_MAX_TOUR = 20_000  # more outcomes are combinations of elements, which are listed in a good order already


class StageLP(NamedTuple):
    """The arrays of floats have a row for each outcome, or one for all."""

    incoming: int  # the length of the incoming state
    outgoing: Ints  # the columns that make up the next stage's state
    row_start: Index
    row_col: Index
    entries: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats

    @property
    def data(self) -> tuple[Floats, ...]:
        """All that can be random."""
        return self.entries, self.cost, self.lower, self.upper, self.row_lower, self.row_upper

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_lower.shape[1], self.cost.shape[1]


class Layout:
    """The states of a program, and its scales. A value in the user's units is the scaled one times its unit.

    Columns are numbered through all stages. `states[t]` lists those that stage t receives; the last list is empty.
    All units are powers of 2, so scaling changes no digit.
    """

    def __init__(self, program: StagewiseProgram) -> None:
        stages = self._stages = program.stages
        self._col_start = np.cumsum([0, *(len(stage.col_names) for stage in stages)])
        self._row_start = np.cumsum([0, *(len(stage.row_names) for stage in stages)])
        self.states = [np.zeros(0, np.int64)]
        for stage, start in zip(stages[::-1], self._col_start[-2::-1], strict=True):
            needed = np.union1d(self.states[0], stage.A.pattern.indices[stage.A.values.any(axis=0)])
            self.states.insert(0, needed[needed < start])
        self._col_unit, self._row_unit = self._value_units()
        self.cost_unit = (-1.0 if program.maximize else 1.0) * self._cost_size()

    def col_unit(self, t: int) -> Floats:
        return self._col_unit[self._col_start[t] : self._col_start[t + 1]]

    def row_unit(self, t: int) -> Floats:
        return self._row_unit[self._row_start[t] : self._row_start[t + 1]]

    def state_unit(self, t: int) -> Floats:
        return self._col_unit[self.states[t]]

    def state_names(self, t: int) -> list[str]:
        """The columns' names. Where one occurs twice, that of a stage before the last becomes `name@stage`."""
        owners = (np.searchsorted(self._col_start, self.states[t], side="right") - 1).tolist()
        names = [self._stages[s].col_names[j - self._col_start[s]] for s, j in zip(owners, self.states[t], strict=True)]
        count = Counter(names)
        return [f"{name}@{s}" if count[name] > 1 and s < t - 1 else name for name, s in zip(names, owners, strict=True)]

    def stage_lp(self, t: int, stage: StageData) -> StageLP:
        """The LP of stage t, with the program's own data or with other outcomes."""
        incoming, pattern = self.states[t].size, stage.A.pattern
        columns = np.r_[self.states[t], self._col_start[t] : self._col_start[t + 1]]
        used = stage.A.values.any(axis=0)
        i, j = entry_rows(pattern)[used], pattern.indices[used]
        if (bad := first(~np.isin(j, columns))) is not None:
            raise ValueError(f"row {stage.row_names[i[bad]]} uses an earlier column that is no part of the state")
        col_unit, row_unit = self.col_unit(t), self.row_unit(t)

        def padded(own: Floats, future: float) -> Floats:
            whole = np.zeros((len(own), columns.size + 1))
            whole[:, incoming:-1], whole[:, -1] = own, future
            return whole

        return StageLP(
            incoming,
            np.searchsorted(columns, self.states[t + 1]),
            np.searchsorted(i, np.arange(pattern.shape[0] + 1)).astype(np.uint32),
            np.searchsorted(columns, j).astype(np.uint32),
            np.ascontiguousarray(stage.A.values[:, used] * (self._col_unit[j] / row_unit[i])),
            padded(stage.c * (col_unit / self.cost_unit), 1.0),
            padded(stage.lower / col_unit, -np.inf),
            padded(stage.upper / col_unit, np.inf),
            np.ascontiguousarray(stage.row_lower / row_unit),
            np.ascontiguousarray(stage.row_upper / row_unit),
        )

    def _value_units(self) -> tuple[Floats, Floats]:
        """Ruiz scaling of one path's matrix, and then a common factor that brings the typical value near 1."""
        n = self._col_start[-1]
        parts = [
            sp.csr_array((np.abs(A.values).max(axis=0), A.pattern.indices, A.pattern.indptr), (A.pattern.shape[0], n))
            for A in (stage.A for stage in self._stages)
        ]
        scale = equilibrate(sp.vstack(parts, format="csr"))
        col_unit, row_unit = scale[:n], 1 / scale[n:]
        lower = np.concatenate([*(s.lower[0] for s in self._stages), *(s.row_lower[0] for s in self._stages)])
        upper = np.concatenate([*(s.upper[0] for s in self._stages), *(s.row_upper[0] for s in self._stages)])
        units = np.r_[col_unit, row_unit]
        demanded, allowed = np.clip(0.0, lower, upper) / units, np.r_[lower / units, upper / units]
        typical = _sizes(demanded) if demanded.any() else np.minimum(_sizes(allowed), 1e4)  # more is often no limit
        factor = _power_of_two(np.median(typical))
        return col_unit * factor, row_unit * factor

    def _cost_size(self) -> float:
        """Between the small costs, which must stay well above the tolerance, and the penalties, which set slopes."""
        costs = _sizes(np.concatenate([np.abs(stage.c).max(axis=0) for stage in self._stages]) * self._col_unit)
        return _power_of_two(np.quantile(costs, 0.1, method="lower") ** 0.75 * costs.max() ** 0.25)


def tour(lp: StageLP, outcomes: int) -> Ints:
    """The outcomes in an order in which each is near the one before, and so few pivots away from it."""
    if outcomes > _MAX_TOUR:
        return np.arange(outcomes)
    random = [data for data in lp.data if len(data) > 1]
    points = np.nan_to_num(np.hstack([np.zeros((outcomes, 1)), *random]), posinf=0.0, neginf=0.0)
    points = points[:, np.ptp(points, axis=0) > 0]
    return _by_halves(points, np.arange(outcomes), False) if points.size else np.arange(outcomes)


def _by_halves(points: Floats, members: Ints, backwards: bool) -> Ints:
    """Sort along the coordinate that varies most, and order each half in the same way."""
    own = points[members]
    members = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")][:: -1 if backwards else 1]
    if members.size <= 8:
        return members
    half = members.size // 2
    return np.r_[_by_halves(points, members[:half], backwards), _by_halves(points, members[half:], backwards)]


def _sizes(values: Floats) -> Floats:
    """The finite, nonzero magnitudes, or 1 if there are none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return sizes if sizes.size else np.ones(1)


def _power_of_two(value: float) -> float:
    return float(np.exp2(np.round(np.log2(value))))
