"""Dividing a stage's jobs among the workers.

A list of jobs is cut into pieces by its size alone, and every piece starts from the same basis. The answers therefore
have the same digits on any number of workers.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from decomp.parallel.workers import Shards, Workers
from decomp.sddp.fallback import solve_with_highs
from decomp.sddp.kernels import Answers, Basis, Jobs, Space, sweep
from decomp.sddp.layout import StageLP
from qp.arrays import Floats
from qp.runtime.jit import Caller
from qp.runtime.team import Tick, chunk, no_limit
from qp.simplex.basis import BASIC, Matrix, allocate
from qp.simplex.pivoting import AT_LOWER, allocate_work

# Work is counted as jobs times the rows, columns and entries of their LP.
_PIECE = 12_000  # is worth the trip to a worker
_BATCH = 4_000_000  # takes about a tenth of a second, after which the limits are checked
_MAX_PIECES = 16
_SPARE_CUTS = 12  # in a working set, beyond those that can bind at once


class Shard:
    """A worker's copy of the stages, and its memory for solving them."""

    def __init__(self, stages: Sequence[StageLP]) -> None:
        self._stages, self._call = stages, Caller()
        m = max(lp.shape[0] + _slots(lp) for lp in stages)
        n = max(lp.shape[1] for lp in stages)
        size = max(lp.row_col.size + _slots(lp) * (lp.outgoing.size + 1) for lp in stages) + 1
        col_start, row_start, col_row, row_col = (np.zeros(count, np.uint32) for count in (n + 1, m + 1, size, size))
        matrix = Matrix(m, n, col_start, col_row, np.zeros(size), row_start, row_col, np.zeros(size))
        self._space = Space(matrix, *allocate(m, n, size), allocate_work(m, n), np.zeros(0))

    def solve(
        self, t: int, cuts: Floats, start: Basis, jobs: Jobs, ends: list[int], detail: bool
    ) -> tuple[Answers, Basis, int, int]:
        """The answers to the pieces between `ends`, the last basis, and the numbers of pivots and calls of HiGHS."""
        lp, count, basis = self._stages[t], ends[-1], start
        if self._space.excess.size < cuts.shape[1]:
            self._space = self._space._replace(excess=np.zeros(2 * cuts.shape[1]))
        out = _blank_answers(lp, count, sum(lp.shape) if detail else 0)
        self._space.work.pivots[0] = rescued = 0
        for job, end in pairwise(ends):
            basis = Basis._make(map(np.ndarray.copy, start))
            while (job := self._call(sweep, lp, cuts, basis, jobs, out, self._space, job, end)) < end:
                solve_with_highs(lp, cuts, basis, jobs, out, job)
                job, rescued = job + 1, rescued + 1
        return out, basis, int(self._space.work.pivots[0]), rescued


class Solver:
    """Solves the LPs of `stages`, and keeps a basis for each. `tick` is called before each batch."""

    def __init__(self, stages: Sequence[StageLP], workers: Workers, tick: Tick = no_limit) -> None:
        self.stages, self.tick, self._workers = stages, tick, workers
        self._local = Shard(stages)
        self._sizes = [sum(lp.shape) + lp.row_col.size for lp in stages]
        self._shards: Shards | None = None
        self._bases: list[Basis | None] = [None] * len(stages)
        self.solves = self.pivots = self.rescued = 0

    def forget(self) -> None:
        """Start every stage from its slacks again."""
        self._bases = [None] * len(self.stages)

    def solve(self, t: int, cuts: Floats, jobs: Jobs, detail: bool = False) -> Answers:
        count, step = jobs.outcomes.size, max(_MAX_PIECES, _BATCH // self._sizes[t])
        parts = []
        for start in range(0, count, step):
            self.tick()
            parts += self._batch(t, cuts, jobs if count <= step else _some(jobs, start, start + step), detail)
        return parts[0] if len(parts) == 1 else Answers(*map(np.concatenate, zip(*parts, strict=True)))

    def _batch(self, t: int, cuts: Floats, jobs: Jobs, detail: bool) -> list[Answers]:
        count, basis = jobs.outcomes.size, self._bases[t] or _slack_basis(self.stages[t], cuts)
        pieces = 1 << (max(1, min(_MAX_PIECES, count, count * self._sizes[t] // _PIECE)).bit_length() - 1)
        ends = [count * piece // pieces for piece in range(pieces + 1)]
        if pieces == 1 or self._workers.size == 1:
            replies = [self._local.solve(t, cuts, basis, jobs, ends, detail)]
        else:
            team = min(self._workers.size, _MAX_PIECES)
            self._shards = self._shards or self._workers.place(Shard, [(self.stages,)] * team)
            orders = []
            for rank in range(team):
                low, high = chunk(pieces, rank, team)
                own = [end - ends[low] for end in ends[low : high + 1]]
                orders.append((t, cuts, basis, _some(jobs, ends[low], ends[high]), own, detail))
            replies = self._shards.run_each("solve", orders)
        self.solves += count
        for _, basis, pivots, rescued in replies:
            self._bases[t] = basis
            self.pivots += pivots
            self.rescued += rescued
        return [reply[0] for reply in replies]


def _blank_answers(lp: StageLP, count: int, variables: int) -> Answers:
    plane, outgoing = np.zeros((count, lp.incoming + 1)), np.zeros((count, lp.outgoing.size))
    x, reduced = np.zeros((count, variables)), np.zeros((count, variables))
    return Answers(np.zeros(count, np.int64), np.zeros(count), np.zeros(count), plane, outgoing, x, reduced)


def _some(jobs: Jobs, start: int, end: int) -> Jobs:
    return Jobs(jobs.states[start:end], jobs.outcomes[start:end], jobs.reach)


def _slots(lp: StageLP) -> int:
    return lp.outgoing.size + 1 + _SPARE_CUTS


def _slack_basis(lp: StageLP, cuts: Floats) -> Basis:
    """The slacks of the stage's rows, and the future cost, which rests on the first cut."""
    (m, n), slots = lp.shape, _slots(lp)
    state, held = np.full(n + m + slots, AT_LOWER), np.zeros((slots, len(cuts)))
    state[n - 1 : n + m], held[0] = BASIC, cuts[:, cuts[-1].argmax()]
    return Basis(state, np.ones(state.size), held, np.zeros(slots, np.int64), np.ones(1, np.int64))
