"""The second stage of a group, whose members each hold some of the blocks and all solve the same master."""

import numpy as np

from decomp.drivers.benders.blocks import Basis
from decomp.drivers.benders.recourse import Cuts, Recourse, joined
from decomp.drivers.benders.stages import Stages
from decomp.parallel.workers import Workers
from qp.arrays import Floats, Ints
from qp.run import Run


class PooledRecourse(Recourse):
    """Has the cuts of all members, and the blocks of this one. A last entry of `verdict` is the worst of all."""

    def __init__(self, run: Run, workers: Workers, stages: Stages, groups: int, template: Basis | None) -> None:
        self._members = members = run.verifier.group
        if members.any(stages.row_start.size == 1):
            raise ValueError("a worker has only empty scenarios, which benders cannot take on a cluster; use schur")
        super().__init__(run, workers, stages, max(1, groups // members.size), template)
        units = members.combine(list, self.units)
        self._before, self.units = sum(map(len, units[: members.rank])), np.concatenate(units)

    def evaluate(self, number: int, x: Floats, tol: float, receding: bool = False) -> Cuts:
        own = super().evaluate(number, x, tol, receding)
        cuts = self._members.combine(joined, own._replace(verdict=own.verdict.max(keepdims=True)))
        return cuts._replace(verdict=np.append(own.verdict, cuts.verdict.max()))

    def _deal(self, rounds: Ints, groups: Ints, *more: Floats) -> list[tuple[Ints | Floats, ...]]:
        return super()._deal(rounds, groups - self._before, *more)
