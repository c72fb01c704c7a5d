"""The blocks' best vertices by the compiled simplex method, which takes all of a shard's blocks in one call."""

from typing import Any

import numpy as np

from decomp.drivers.benders.layout import separate
from decomp.drivers.benders.stages import Scenarios
from decomp.drivers.benders.sweep import Answers, Blocks, Bounds, sweep
from decomp.parallel.pausable import Step
from decomp.structure import splitting
from qp.arrays import Floats
from qp.simplex.basis import MAX_ROWS, allocate
from qp.simplex.pivoting import allocate_work


class Vertices:
    """Each block keeps its own basis. Rows are divided by their `row_units`, and the multipliers refer to those."""

    def __init__(self, blocks: splitting.Blocks, row_units: Floats) -> None:
        p, count, starts = blocks.problem, len(blocks), (blocks.row_start, blocks.col_start)
        m, n = p.shape
        self._bounds = Bounds(p.lower, p.upper, p.row_lower / row_units, p.row_upper / row_units)
        self._W = separate(
            Scenarios(p.A, np.arange(0), np.arange(n), row_units, p.c, self._bounds, p.integer, *starts)
        )[0]
        state: Any = np.zeros(m + n, np.int8)
        weight: Any = np.ones(m + n, np.float32)
        self._blocks = Blocks(
            *starts, np.zeros(n), np.ones(count), np.full(count, -1), np.zeros(count, bool), state, weight
        )
        self._answers = Answers(np.zeros(count, np.int8), np.zeros(count), np.zeros(n), np.zeros(m))
        sizes = *map(np.diff, starts), np.diff(self._W.row_start[blocks.row_start])
        rows, columns, entries = (int(size[sizes[0] <= MAX_ROWS].max(initial=0)) for size in sizes)
        self._space = *allocate(rows, columns, entries), allocate_work(rows, columns)

    def solve(self, cost: Floats, units: Floats, lower: Floats, upper: Floats, tol: float) -> Step[tuple[Answers, int]]:
        """The answers for these costs, which are divided by each block's unit, and the number of pivots."""
        blocks, pivots = self._blocks, self._space[2].pivots
        blocks.cost[:], blocks.unit[:], pivots[0] = cost, units, 0
        bounds, shift, k = self._bounds._replace(lower=lower, upper=upper), np.zeros(self._W.m), 0
        while k < units.size:
            k = sweep(self._W, blocks, bounds, shift, self._answers, *self._space, k, tol)
            yield
        return self._answers, int(pivots[0])
