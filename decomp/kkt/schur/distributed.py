"""`schur` on a cluster. Worker w holds the subtrees I_w and their factors; the coordinator holds the top T.

    S = K_TT - sum over w of K_Tw K_ww^-1 K_wT

A factorisation is one exchange, which brings the terms of S. A solve is two: the workers reduce the right-hand side,
the coordinator solves with S, and the workers substitute back. The loop and its vectors stay with the coordinator.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from decomp.kkt.interior_point import Options, solve_with
from decomp.kkt.schur.assembly import Assembly
from decomp.kkt.schur.subtrees import Outline, Subtrees
from decomp.parallel.workers import divide
from decomp.structure.block_problem import BlockProblem
from decomp.structure.tree import branches, depths
from qp.arrays import Floats, Ints, Mask
from qp.ipm.kkt import KKTMatrix, effort
from qp.linalg.ldl import LDL
from qp.linalg.ordering import choose_order
from qp.run import Run

if TYPE_CHECKING:
    from decomp.parallel.cluster import DaskWorkers

_OVERWEIGHT = 1.25  # of an even share; splitting a lighter subtree would widen the top for little gain


def solve(run: Run, blocks: BlockProblem, workers: "DaskWorkers", options: Options) -> None:
    solve_with(partial(DistributedSchur, parent=blocks.parent, workers=workers), run, blocks, workers.local, options)


class DistributedSchur:
    """A KKT backend for a matrix whose labels are nodes of the tree `parent`."""

    def __init__(self, system: KKTMatrix, parent: Ints, workers: "DaskWorkers") -> None:
        self._tick = system.tick
        matrix, labels = system.matrix, system.labels
        holder = deal(parent, np.bincount(labels, np.diff(matrix.indptr) + 1, parent.size), workers.processes)
        holders = holder[labels]
        self._top, *self._own = np.split(np.argsort(holders, kind="stable"), np.cumsum(np.bincount(holders + 1))[:-1])
        parts = [
            (matrix[own], own.astype(np.int32), system.columns, *_renumber(parent, holder == w, labels[own]))
            for w, own in enumerate(self._own)
        ]
        self._shards = workers.place_with_teams(Subtrees, parts)
        outlines: list[Outline] = self._shards.run("outline")
        self._borders = [np.searchsorted(self._top, outline.border) for outline in outlines]
        terms = [(border[o.rows], border[o.columns]) for border, o in zip(self._borders, outlines, strict=True)]
        self._values = matrix.data
        self._sum = Assembly(matrix, self._top, terms)
        pattern, sign = self._sum.pattern, system.sign[self._top]
        self._ldl = LDL(pattern, sign, system.team, choose_order(pattern, sign, -depths(parent)[labels[self._top]]))
        self.flops = self._ldl.flops + sum(outline.flops for outline in outlines)
        self.effort = effort(self.flops, self._ldl.entries + sum(outline.entries for outline in outlines), system)

    def factor(self, diagonal: Floats) -> bool:
        terms = self._shards.run_each("factor", [(diagonal[own],) for own in self._own])
        if any(term is None for term in terms):
            return False
        for room, term in zip(self._sum.terms, terms, strict=True):
            room[:] = term
        return self._ldl.factor(self._sum.total(self._values), diagonal[self._top], self._tick)

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        top = rhs[self._top]
        terms = self._shards.run_each("forward", [(rhs[own],) for own in self._own])
        for border, term in zip(self._borders, terms, strict=True):
            top[border] += term
        out[self._top] = self._ldl.solve(top, top)
        solutions = self._shards.run_each("backward", [(top[border],) for border in self._borders])
        for own, solution in zip(self._own, solutions, strict=True):
            out[own] = solution
        return 0


def deal(parent: Ints, costs: ArrayLike, workers: int) -> Ints:
    """For each node, the worker that holds it, or -1 for the top. Every worker in use gets some of the cost.

    The top is the root, and any inner node whose subtree is too heavy for one worker.
    """
    depth, own = depths(parent), np.asarray(costs, float)
    below = own.copy()
    for nodes in np.split(np.argsort(depth), np.cumsum(np.bincount(depth))[:-1])[:0:-1]:
        np.add.at(below, parent[nodes], below[nodes])
    top = (below > _OVERWEIGHT * (below[0] - own[0]) / workers) & (below > own)
    top[0] = True
    branch = branches(np.where(top | top[parent], 0, parent))
    heads = np.flatnonzero((branch == np.arange(parent.size)) & ~top & (below > 0))
    holder = np.full(parent.size, -1)
    for worker, span in enumerate(divide(below[heads], workers)):
        holder[heads[span]] = worker
    return holder[branch]


def _renumber(parent: Ints, held: Mask, labels: Ints) -> tuple[Ints, Ints]:
    """The labels and the parents in a tree of the `held` nodes alone, under a root of their own."""
    number = (np.cumsum(held) * held).astype(np.int32)
    return number[labels], np.append(np.int32(-1), number[parent[held]])
