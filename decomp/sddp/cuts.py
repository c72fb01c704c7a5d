"""The cuts of one stage, and the choice of those worth keeping."""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats

_PROGRESS = 1e-9  # by how much, relative to its value, a new cut must exceed the old ones
_CELLS = 1 << 20  # of the table of cuts against states that is held at one time


class Cuts(NamedTuple):
    """Each column of `table` is (slopes, level, kind), and demands  slopes @ state + level <= kind * future cost.

    The kind is 1 for an optimality cut and 0 for a feasibility cut. `witness` has a row for each cut: the state at
    which it was made, or NaN if the cut is to stay for good. Cuts are never changed in place.
    """

    table: Floats
    witness: Floats

    @classmethod
    def none(cls, dimension: int) -> "Cuts":
        return cls(np.zeros((dimension + 2, 0)), np.zeros((0, dimension + 1)))

    @property
    def size(self) -> int:
        return self.table.shape[1]

    def with_cut(self, plane: Floats, kind: float, point: Floats, lasting: bool) -> "Cuts":
        """With the cut `plane` = (slopes, level), if it says something new at `point` = (state, 1) or (ray, 0)."""
        value = float(plane @ point)
        as_high = point @ self.table[:-1] >= value - _PROGRESS * (1 + abs(value))
        if np.count_nonzero(self.table[-1][as_high] == kind):
            return self
        table = np.empty((plane.size + 1, self.size + 1))
        table[:, :-1], table[:-1, -1], table[-1, -1] = self.table, plane, kind
        return Cuts(table, np.concatenate([self.witness, (point * np.nan if lasting else point)[None]]))

    def rescaled(self, units: Floats) -> "Cuts":
        """The same cuts for states and costs that are multiplied by `units`, whose last entry is the costs'."""
        factors = np.r_[units[-1] / units[:-1], units[-1], 1.0]
        return Cuts(self.table * factors[:, None], self.witness * np.r_[units[:-1], 1.0])

    def selected(self) -> "Cuts":
        """Only the cuts that last, and those that are the highest at some cut's witness; of equals, the newest."""
        keep = np.isnan(self.witness[:, -1])
        points = self.witness[~keep]
        newest_first = np.flatnonzero(self.table[-1])[::-1]
        planes, step = self.table[:-1, newest_first], 1 + _CELLS // self.size
        for start in range(0, len(points), step):
            keep[newest_first[(points[start : start + step] @ planes).argmax(axis=1)]] = True
        return Cuts(np.ascontiguousarray(self.table[:, keep]), self.witness[keep])
