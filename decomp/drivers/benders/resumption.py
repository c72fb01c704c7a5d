"""What a finished search leaves for a warm start: the blocks' bases and, for new right-hand sides, its cuts.

Multipliers that are feasible for a block's dual stay so whatever the bounds of its rows. A cut therefore keeps its
slope, and its constant moves by the multipliers times the change in those bounds.
"""

from typing import NamedTuple

import numpy as np

from decomp.drivers.benders.master import Model
from decomp.drivers.benders.search import Search
from decomp.drivers.benders.stages import Stages
from qp.arrays import Floats, Sparse, entry_rows
from qp.check.certificates import support
from qp.result.memo import Memo


class _KeptCuts(NamedTuple):
    """The constants of `model` lack the part that the rows' bounds give. Its rounds end at 0."""

    model: Model
    multipliers: dict[int, Sparse]


class Resumption:
    """The findings in `memo` that hold for these stages."""

    def __init__(self, memo: Memo, stages: Stages, groups: int) -> None:
        p, self._stages = stages.problem, stages
        self._of_shape = memo.about(stages.row_start, stages.col_start)
        data = p.A.indptr, p.A.indices, p.A.data, p.c, p.lower, p.upper, np.isinf(p.row_lower), np.isinf(p.row_upper)
        self._of_data = self._of_shape.about(np.array(groups), stages.rows, stages.columns, *data)

    @property
    def has_bases(self) -> bool:
        return self._of_shape.get("bases") is not None

    def resume(self, search: Search) -> None:
        if self.has_bases:
            search.recourse.resume(self._of_shape.get("bases"))
        if (kept := self._of_data.get("cuts")) is not None:
            search.recourse.take_multipliers(kept.multipliers)
            search.master.adopt(kept.model._replace(constant=kept.model.constant + self._from_bounds(kept)))

    def keep(self, search: Search) -> None:
        self._of_shape.keep("bases", search.recourse.bases())
        model = search.master.model()
        search.recourse.forget(model.cuts["round"], model.cuts["group"])
        model.cuts["round"] -= search.rounds
        kept = _KeptCuts(model, {number - search.rounds: y for number, y in search.recourse.multipliers().items()})
        model.constant[:] -= self._from_bounds(kept)
        self._of_data.keep("cuts", kept)

    def _from_bounds(self, kept: _KeptCuts) -> Floats:
        """The part of each cut's constant that comes from the bounds of the blocks' rows."""
        p, rows, cuts = self._stages.problem, self._stages.rows, kept.model.cuts
        sides = [
            np.where(np.isinf(side), 0.0, side / self._stages.row_unit)[rows] for side in (p.row_lower, p.row_upper)
        ]
        part = np.zeros(cuts.size)
        for number, y in kept.multipliers.items():
            own = cuts["round"] == number
            terms = support(y.data, *(side[y.indices] for side in sides))
            part[own] = np.bincount(entry_rows(y), terms, y.shape[0])[cuts["group"][own]]
        return cuts["scale"] * part
