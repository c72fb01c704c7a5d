"""`schur`: the interior-point loop, with each Newton system solved by elimination up the block tree.

Leaves that share a pattern are eliminated in SIMD lanes, level by level. What is left (nodes with a pattern of their
own, large nodes, and the root with its Schur complement) goes to the supernodal factorisation, ordered children
first: the nodes are then its independent subtrees, and the root is dense or sparse as its entries make it. A large,
sparse root may be mixed in among the nodes instead, where that fills the factor much less.
"""

from functools import partial

import numpy as np

from decomp.kkt.level import Level
from decomp.kkt.loop import Options, solve_with
from decomp.kkt.siblings import Siblings, find_siblings
from decomp.structure.block_problem import BlockProblem
from decomp.structure.tree import depths
from qp.arrays import Floats, Ints, Mask, Sparse
from qp.ipm.kkt import KKTMatrix, effort
from qp.linalg.etree import Tree
from qp.linalg.lane_pattern import order_pivots
from qp.linalg.ldl import LDL
from qp.linalg.ordering import choose_order
from qp.linalg.simd import LANES
from qp.run import Run
from qp.team import Team

__all__ = ["Options", "solve"]

_WORTH_ANALYSING = 4000  # stored entries of a group, below which its own analysis costs more than lanes save
_LONGEST_COLUMNS = 200  # mean length by flops; dense BLAS beats full lanes on longer ones


def solve(run: Run, blocks: BlockProblem, team: Team, options: Options) -> None:
    solve_with(partial(Schur, parent=blocks.parent), run, blocks, team, options)


class Schur:
    """A KKT backend for a matrix whose labels are nodes of the tree `parent`."""

    def __init__(self, system: KKTMatrix, parent: Ints) -> None:
        self._system = system
        self._levels: list[Level] = []
        matrix, sign, labels = system.matrix, system.sign, system.labels
        depth = depths(parent)
        refused = np.zeros(parent.size, np.bool_)
        while groups := self._groups(matrix, sign, labels, _current_leaves(parent, labels) & ~refused, refused):
            level = Level(matrix, sign, groups, not self._levels, system.team)
            self._levels.append(level)
            matrix, sign, labels = level.reduced, sign[level.rest], labels[level.rest]
            system.tick()
        self._top = LDL(matrix, sign, system.team, choose_order(matrix, sign, -depth[labels], strict=False))
        parts: list[Level | LDL] = [*self._levels, self._top]
        self.flops = sum(part.flops for part in parts)
        self.effort = effort(self.flops, sum(part.entries for part in parts), system)

    def factor(self, diagonal: Floats) -> bool:
        values = self._system.matrix.data
        for level in self._levels:
            values, diagonal = level.factor(values, diagonal), diagonal[level.rest]
            self._system.tick()
        return self._top.factor(values, diagonal, self._system.tick)

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        solutions = [out]
        for level in self._levels:
            rhs = level.forward(rhs)
            solutions.append(rhs)
        self._top.solve(rhs, solutions[-1])
        for level in reversed(self._levels):
            level.backward(solutions.pop(), solutions[-1])
        return 0

    def _groups(
        self, matrix: Sparse, sign: Ints, labels: Ints, leaves: Mask, refused: Mask
    ) -> list[tuple[Siblings, Tree]]:
        """The groups of leaves that pay in lanes. The leaves of the others are marked in `refused`."""
        groups = []
        for siblings in find_siblings(matrix, sign, labels, leaves, self._system.team):
            count, pivots = siblings.vertices.shape
            if count * (siblings.block.nnz + pivots) < _WORTH_ANALYSING:
                continue
            tree = order_pivots(siblings.block, sign[siblings.vertices[0]])
            lengths = tree.counts[:pivots].astype(float)
            busy = count / (-(-count // LANES) * LANES)
            if lengths @ lengths <= _LONGEST_COLUMNS * busy * lengths.sum():
                groups.append((siblings, tree))
            else:
                refused[labels[siblings.vertices[:, 0]]] = True
        return groups


def _current_leaves(parent: Ints, labels: Ints) -> Mask:
    """The nodes, other than the root, that still have vertices while none of their descendants do."""
    present = np.bincount(labels, minlength=parent.size) > 0
    present[0] = False
    covered = np.zeros(parent.size, np.bool_)
    front = parent[present]
    while (front := front[(front > 0) & ~covered[front]]).size:
        covered[front] = True
        front = parent[np.unique(front)]
    return present & ~covered
