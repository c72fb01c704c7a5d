"""What a finished search leaves for a warm start: the blocks' bases and, for new right-hand sides, its cuts.

Multipliers that are feasible for a block's dual stay so whatever the bounds of its rows. A cut therefore keeps its
slope, and its constant moves by the multipliers times the change in those bounds.
"""

from functools import cached_property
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
        self._stages, self._groups = stages, groups
        self._of_shape = memo.about(stages.row_start, stages.col_start)

    @cached_property
    def _of_data(self) -> Memo:
        """This reads the whole matrix, which a trial that is given up never needs."""
        stages, p = self._stages, self._stages.problem
        data = p.A.indptr, p.A.indices, p.A.data, p.c, p.lower, p.upper, np.isinf(p.row_lower), np.isinf(p.row_upper)
        return self._of_shape.about(np.array(self._groups), stages.rows, stages.columns, *data)

    @property
    def has_bases(self) -> bool:
        return self._of_shape.get("bases") is not None

    def resume(self, search: Search) -> None:
        if self.has_bases:
            search.recourse.resume(self._of_shape.get("bases"))
        if (kept := self._of_data.get("cuts")) is not None:
            (cuts, rows, constant), multipliers = kept
            search.recourse.take_multipliers(multipliers)
            search.master.adopt(Model(cuts, rows, constant + self._from_bounds(cuts, multipliers)))

    def keep(self, search: Search) -> None:
        self._of_shape.keep("bases", search.recourse.bases())
        cuts, rows, constant = search.master.model()
        search.recourse.forget(cuts["round"], cuts["group"])
        cuts["round"] -= search.rounds
        multipliers = {number - search.rounds: y for number, y in search.recourse.multipliers().items()}
        model = Model(cuts, rows, constant - self._from_bounds(cuts, multipliers))
        self._of_data.keep("cuts", _KeptCuts(model, multipliers))

    def _from_bounds(self, cuts: np.ndarray, multipliers: dict[int, Sparse]) -> Floats:
        """The part of each cut's constant that comes from the bounds of the blocks' rows."""
        p, rows = self._stages.problem, self._stages.rows
        sides = [
            np.where(np.isinf(side), 0.0, side / self._stages.row_unit)[rows] for side in (p.row_lower, p.row_upper)
        ]
        part = np.zeros(cuts.size)
        for number, y in multipliers.items():
            own = cuts["round"] == number
            terms = support(y.data, *(side[y.indices] for side in sides))
            part[own] = np.bincount(entry_rows(y), terms, y.shape[0])[cuts["group"][own]]
        return cuts["scale"] * part
