"""The second-stage LPs of one shard, solved by the kernel or, where that cannot, by HiGHS."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decomp.drivers.benders.layout import block_matrix, cost_units, dual_objective, separate
from decomp.drivers.benders.stages import Scenarios
from decomp.drivers.benders.sweep import Answers, Blocks, Bounds, sweep
from qp.arrays import Floats, Ints, Mask
from qp.simplex.basis import BASIC, MAX_ROWS, allocate
from qp.simplex.highs import Outcome, Simplex
from qp.simplex.pivoting import AT_LOWER, AT_UPPER, COST_TOL, FAILED, INFEASIBLE, OPTIMAL, allocate_work

UNBOUNDED = FAILED + 1  # one more verdict; the block's part of `x` is then the direction
_VERDICTS = {Outcome.OPTIMAL: OPTIMAL, Outcome.INFEASIBLE: INFEASIBLE, Outcome.UNBOUNDED: UNBOUNDED}


class Basis(NamedTuple):
    """One block's basis, as a first guess for others of its shape."""

    rows: int
    state: Ints
    weight: Floats


class BlockSolver:
    """Solves all blocks for one shift of their rows at a time, and leaves the outcome in `answers`.

    A block's first basis is that of the block before it. The `leaders` take `template` instead: shards begin at
    leaders, so the pivots do not depend on the number of workers.
    """

    def __init__(self, scenarios: Scenarios, leaders: Mask, template: Basis | None) -> None:
        self.W, self.T = separate(scenarios)
        given, unit = scenarios.bounds, scenarios.row_unit
        self.bounds = given._replace(row_lower=given.row_lower / unit, row_upper=given.row_upper / unit)
        self.cost_units = cost_units(scenarios.cost, scenarios.col_start)
        self.blocks = _remembering(scenarios, self.cost_units, leaders, template)
        count, heights = len(scenarios), np.diff(scenarios.row_start)
        self.answers = Answers(np.zeros(count, np.int8), np.zeros(count), np.zeros(self.W.n), np.zeros(self.W.m))
        small = heights <= MAX_ROWS
        sizes = heights, np.diff(scenarios.col_start), np.diff(self.W.row_start[scenarios.row_start])
        m, n, nonzeros = (int(size[small].max(initial=0)) for size in sizes)
        self._space = *allocate(m, n, nonzeros), allocate_work(m, n)
        self._models: dict[int, Simplex] = {}
        self._highs_pivots = self.highs_solves = 0

    @property
    def pivots(self) -> int:
        return int(self._space[2].pivots[0]) + self._highs_pivots

    def solve(self, bounds: Bounds, shift: Floats, tol: float) -> Iterator[None]:
        """Solve every block, with a `yield` after each short stretch of work."""
        k = 0
        while k < self.answers.verdict.size:
            k = sweep(self.W, self.blocks, bounds, shift, self.answers, *self._space, k, tol)
            if self.answers.verdict[k - 1] == FAILED:
                yield from self._by_highs(k - 1, bounds, shift, tol)
            yield

    def basis(self) -> Basis:
        """The basis of the first block."""
        b = self.blocks
        size = b.row_start[1] + b.col_start[1]
        return Basis(int(b.row_start[1]), b.state[:size].copy(), b.weight[:size].copy())

    def bases(self) -> tuple[Ints, Floats]:
        """The states and weights of all blocks."""
        b = self.blocks
        end = b.row_start[-1] + b.col_start[-1]
        return b.state[:end], b.weight[:end]

    def resume(self, state: Ints, weight: Floats) -> None:
        """Give each block the basis that it had in an earlier solve."""
        b = self.blocks
        b.state[: state.size], b.weight[: state.size], b.started[:] = state, weight, True

    def dual_objectives(self, chosen: Ints, farkas: bool) -> Floats:
        """Some blocks' dual objectives at x = 0, for their multipliers or their Farkas vectors."""
        return dual_objective(self.W, self.blocks, self.bounds, self.answers.y, chosen, float(not farkas))

    def extent(self, k: int) -> tuple[slice, slice]:
        b = self.blocks
        return slice(b.row_start[k], b.row_start[k + 1]), slice(b.col_start[k], b.col_start[k + 1])

    def _by_highs(self, k: int, bounds: Bounds, shift: Floats, tol: float) -> Iterator[None]:
        rows, columns = self.extent(k)
        cost, unit, out = self.blocks.cost[columns], self.blocks.unit[k], self.answers
        row_bounds = bounds.row_lower[rows] - shift[rows], bounds.row_upper[rows] - shift[rows]
        own_bounds = bounds.lower[columns], bounds.upper[columns]
        if (model := self._models.get(k)) is None:
            W = block_matrix(self.W, rows, cost.size)
            model = Simplex(cost / unit, W, row_bounds, own_bounds, min(tol, COST_TOL))
        else:
            model.set_row_bounds(*row_bounds)
            model.set_bounds(*own_bounds)
        model.set_tolerance(tol)
        before = model.pivots
        while (outcome := model.advance()) is Outcome.UNFINISHED:
            yield
        self._highs_pivots += model.pivots - before
        self.highs_solves += 1
        out.verdict[k] = _VERDICTS.get(outcome, FAILED)
        if outcome is Outcome.OPTIMAL:
            x, y = model.solution()
            out.x[columns], out.y[rows], out.value[k] = x, unit * y, cost @ x
        elif outcome is Outcome.INFEASIBLE:
            out.y[rows], out.value[k] = model.ray, 0.0
        elif outcome is Outcome.UNBOUNDED:
            out.x[columns] = model.ray
        if rows.stop - rows.start > MAX_ROWS:
            self._models[k] = model
        elif outcome is not Outcome.FAILED:
            self._adopt_basis(k, model)

    def _adopt_basis(self, k: int, model: Simplex) -> None:
        rows, columns = self.extent(k)
        place = slice(rows.start + columns.start, rows.stop + columns.stop)
        state = self.blocks.state[place]
        state[:] = AT_LOWER  # `reoptimise` moves a variable to the bound that its reduced cost asks for
        state[: columns.stop - columns.start][self.answers.x[columns] >= self.bounds.upper[columns]] = AT_UPPER
        state[np.concatenate(model.basic())] = BASIC
        self.blocks.weight[place] = 1.0


def _remembering(scenarios: Scenarios, units: Floats, leaders: Mask, template: Basis | None) -> Blocks:
    """The blocks with room for their bases; the template's lies behind them."""
    heights, start = np.diff(scenarios.row_start), scenarios.row_start + scenarios.col_start
    sizes, end = np.diff(start), start[-1]
    template = template or Basis(-1, np.zeros(0, np.int8), np.zeros(0))
    state, weight = np.zeros(end + template.state.size, np.int8), np.ones(end + template.state.size, np.float32)
    state[end:], weight[end:] = template.state, template.weight
    follows = (heights == np.roll(heights, 1)) & (sizes == np.roll(sizes, 1)) & ~leaders
    fits = (heights == template.rows) & (sizes == template.state.size)
    donor = np.where(follows, np.roll(start[:-1], 1), np.where(fits, end, -1))
    unit, started = np.where(units > 0, units, 1.0), np.zeros(units.size, bool)
    return Blocks(scenarios.row_start, scenarios.col_start, scenarios.cost, unit, donor, started, state, weight)
