"""The second stage on its workers: cuts for a first-stage point, and the multipliers behind them.

With multipliers y of its rows, a block's value is at least  constant - (T'y)'x  for every x. With a Farkas vector y,
it has a feasible point only if  constant - (T'y)'x <= 0. Consecutive blocks form groups,
and each group gives one cut a round: the sum of its blocks' bounds, or one block's condition of feasibility.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.drivers.benders.blocks import Basis, BlockSolver
from decomp.drivers.benders.stages import Scenarios, Stages
from decomp.drivers.benders.sweep import Bounds
from decomp.parallel.pausable import Pausable, Step
from decomp.parallel.workers import Workers, divide
from qp.arrays import Floats, Ints, Mask, Sparse
from qp.run import Run
from qp.simplex.pivoting import INFEASIBLE, OPTIMAL

_LEAST_SHARD = 20_000  # rows and columns: a smaller shard is solved in less time than its hand-over takes
_LEADERS = 64  # the places where a shard may begin, and so the most workers that can take part


class Cuts(NamedTuple):
    """One round's cut of each group:  slope @ x + (the group's value, if `feasible`) >= constant."""

    slope: Sparse
    constant: Floats
    feasible: Mask
    value: Floats  # of each feasible group at the point
    verdict: Ints  # of each block


class Shard:
    """Consecutive groups on one worker. Group g has the blocks from `group_start[g]` to `group_start[g + 1]`."""

    def __init__(self, scenarios: Scenarios, group_start: Ints, leaders: Mask, template: Basis | None) -> None:
        self._solver = BlockSolver(scenarios, leaders, template)
        self._group_start = group_start
        self._archive: dict[int, Sparse] = {}  # by round, each group's multipliers as one row
        self._kept = np.zeros(self._solver.W.n)

    def cuts(self, number: int, x: Floats, receding: bool, tol: float) -> Step[Cuts]:
        """Round `number`. If `receding`, x is a direction, and all bounds are 0."""
        solver, starts = self._solver, self._group_start[:-1]
        bounds = Bounds(*(np.where(np.isinf(b), b, 0.0) for b in solver.bounds)) if receding else solver.bounds
        yield from solver.solve(bounds, solver.T @ x, tol)
        verdict, values, _, y = solver.answers
        row_start = solver.blocks.row_start
        feasible = np.logical_and.reduceat(verdict == OPTIMAL, starts)
        value, constant = np.add.reduceat(values, starts), np.zeros(starts.size)
        counted = np.repeat(feasible, np.diff(self._group_start))
        if receding:
            every = np.arange(verdict.size)
            constant = np.add.reduceat(solver.dual_objectives(every, farkas=False) * counted, starts)
        if not feasible.all():
            groups, witnesses = self._witnesses(verdict, values)
            counted[witnesses], constant[groups] = True, solver.dual_objectives(witnesses, farkas=True)
            y *= np.repeat(counted, np.diff(row_start))
        self._archive[number] = _compressed(y, row_start[self._group_start])
        slope = self._archive[number] @ solver.T
        if not receding:
            constant[feasible] = (value + slope @ x)[feasible]
        return Cuts(slope, constant, feasible, value, verdict.copy())

    def group_units(self) -> Floats:
        return np.add.reduceat(self._solver.cost_units, self._group_start[:-1])

    def counts(self) -> tuple[int, int]:
        return self._solver.pivots, self._solver.highs_solves

    def basis(self) -> Basis:
        return self._solver.basis()

    def bases(self) -> tuple[Ints, Floats]:
        return self._solver.bases()

    def resume(self, state: Ints, weight: Floats) -> None:
        self._solver.resume(state, weight)

    def multipliers(self) -> dict[int, Sparse]:
        return self._archive

    def take_multipliers(self, archive: dict[int, Sparse]) -> None:
        self._archive = archive

    def latest(self) -> Floats:
        return self._solver.answers.x

    def keep(self) -> None:
        """Remember the last round's solution as that of the best point."""
        solver, spare = self._solver, self._kept
        self._kept, solver.answers = solver.answers.x, solver.answers._replace(x=spare)

    def kept(self) -> Floats:
        return self._kept

    def combine(self, rounds: Ints, groups: Ints, weights: Floats) -> Floats:
        """The weighted sum of the multipliers behind some cuts."""
        y = np.zeros(self._solver.W.m)
        for number in np.unique(rounds).tolist():
            y += weights[rounds == number] @ self._archive[number][groups[rounds == number]]
        return y

    def forget(self, rounds: Ints, groups: Ints) -> None:
        """Drop the multipliers behind all cuts but these."""
        archive, self._archive = self._archive, {}
        for number in np.unique(rounds).tolist():
            alive, stored = groups[rounds == number], archive[number]
            if 2 * np.diff(stored.indptr)[alive].sum() < stored.nnz:
                stored = sp.csr_array((np.ones(alive.size), (alive, alive)), (stored.shape[0],) * 2) @ stored
            self._archive[number] = stored

    def _witnesses(self, verdict: Ints, violation: Floats) -> tuple[Ints, Ints]:
        """The groups that have infeasible blocks, and of each the block with the largest violation."""
        blocks = np.flatnonzero(verdict == INFEASIBLE)
        blocks = blocks[np.argsort(-violation[blocks], kind="stable")]
        groups, first = np.unique(np.searchsorted(self._group_start, blocks, side="right") - 1, return_index=True)
        return groups, blocks[first]


class Recourse:
    """All shards, as the coordinator sees them. Vectors over groups, rows or columns come in the order of `stages`."""

    shard: type[Shard] = Shard
    least_shard: int | None = None

    def __init__(self, run: Run, workers: Workers, stages: Stages, groups: int, template: Basis | None) -> None:
        self._run = run
        size = np.diff(stages.row_start + stages.col_start)
        ends = [span.stop for span in divide(size, groups)] if groups < size.size else range(1, size.size + 1)
        self.group_start = start = np.array([0, *ends])
        self._row_start = stages.row_start[start]  # of each group
        edges = np.array([0, *(span.stop for span in divide(np.add.reduceat(size, start[:-1]), _LEADERS))])
        leaders = np.zeros(size.size, bool)
        leaders[start[edges[:-1]]] = True
        count = int(np.clip(size.sum() // (self.least_shard or _LEAST_SHARD), 1, workers.size))
        self._spans = [(edges[s.start], edges[s.stop]) for s in divide(np.add.reduceat(size, start[edges[:-1]]), count)]
        self._splits = (stages.row_start + stages.col_start)[[start[first] for first, _ in self._spans[1:]]]
        arguments = [
            (stages.scenarios(range(start[a], start[b])), start[a : b + 1] - start[a], leaders[start[a] : start[b]])
            for a, b in self._spans
        ]
        self._shards = Pausable(workers, self.shard, [(*own, template) for own in arguments], run.check_limits)
        self.units = np.concatenate(self._shards.run("group_units"))

    def evaluate(self, number: int, x: Floats, tol: float, receding: bool = False) -> Cuts:
        """Solve every block at `x`, or along it."""
        with self._run.phase("blocks"):
            return joined(self._shards.run("cuts", number, x, receding, tol))

    def counts(self) -> Ints:
        """The pivots so far, and the solves that went to HiGHS."""
        return np.sum(self._shards.run("counts"), axis=0)

    def basis(self) -> Basis:
        return self._shards.run("basis")[0]

    def bases(self) -> tuple[Floats, ...]:
        """The bases of all blocks, for `resume`."""
        return tuple(map(np.concatenate, zip(*self._shards.run("bases"), strict=True)))

    def resume(self, bases: tuple[Floats, ...]) -> None:
        self._shards.run_each("resume", list(zip(*(np.split(part, self._splits) for part in bases), strict=True)))

    def multipliers(self) -> dict[int, Sparse]:
        """By round, the multipliers behind each group's cut as a row over all blocks, unless they are forgotten."""
        archives = self._shards.run("multipliers")
        blanks = [sp.csr_array((b - a, self._row_start[b] - self._row_start[a])) for a, b in self._spans]
        return {
            number: sp.block_diag([own.get(number, blank) for own, blank in zip(archives, blanks, strict=True)], "csr")
            for number in set().union(*archives)
        }

    def take_multipliers(self, archive: dict[int, Sparse]) -> None:
        rows = self._row_start
        parts = [({number: y[a:b, rows[a] : rows[b]] for number, y in archive.items()},) for a, b in self._spans]
        self._shards.run_each("take_multipliers", parts)

    def latest(self) -> Floats:
        """The blocks' columns in the last round."""
        return np.concatenate(self._shards.run("latest"))

    def keep(self) -> None:
        self._shards.run("keep")

    def kept(self) -> Floats:
        """The blocks' columns in the round after which `keep` was last called."""
        return np.concatenate(self._shards.run("kept"))

    def combine(self, rounds: Ints, groups: Ints, weights: Floats) -> Floats:
        """The multipliers of the blocks' rows that these weights of the cuts stand for."""
        used = weights > 0
        return np.concatenate(self._shards.run_each("combine", self._deal(rounds[used], groups[used], weights[used])))

    def forget(self, rounds: Ints, groups: Ints) -> None:
        self._shards.run_each("forget", self._deal(rounds, groups))

    def _deal(self, rounds: Ints, groups: Ints, *more: Floats) -> list[tuple[Ints | Floats, ...]]:
        masks = ((first, (first <= groups) & (groups < end)) for first, end in self._spans)
        return [(rounds[own], groups[own] - first, *(vector[own] for vector in more)) for first, own in masks]


def joined(parts: list[Cuts]) -> Cuts:
    if len(parts) == 1:
        return parts[0]
    slopes, *vectors = zip(*parts, strict=True)
    return Cuts(sp.vstack(slopes, format="csr"), *map(np.concatenate, vectors))


def _compressed(y: Floats, row_start: Ints) -> Sparse:
    """The stretches of `y` between the `row_start`s, as the rows of a matrix."""
    kept = np.flatnonzero(y != 0).astype(np.int32)
    start = np.searchsorted(kept, row_start.astype(np.int32)).astype(np.int32)
    return sp.csr_array((y[kept], kept, start), (row_start.size - 1, y.size))
