"""`schur`: the interior-point loop, with each Newton system solved by elimination up the block tree.

Leaves that share a pattern are eliminated in SIMD lanes, level by level. What is left (nodes with a pattern of their
own, large nodes, and the root with its Schur complement) goes to the supernodal factorisation, ordered children
first: the nodes are then its independent subtrees, and the root is dense or sparse as its entries make it. A large,
sparse root may be mixed in among the nodes instead, where that fills the factor much less.
"""

from functools import partial

import numpy as np

from decomp.kkt.interior_point import Options, solve_with
from decomp.kkt.schur.level import Level
from decomp.kkt.schur.plan import Plan
from decomp.kkt.schur.siblings import Siblings, find_siblings
from decomp.structure.block_problem import BlockProblem
from decomp.structure.detect.rebalance import rebalanced
from decomp.structure.equal_blocks import classes_by_order
from decomp.structure.remembered import remembered
from decomp.structure.tree import depths
from decomp.structure.windows import Windows
from qp.arrays import Floats, Ints, Mask, Sparse
from qp.ipm.kkt import KKTMatrix, effort
from qp.linalg.etree import Tree
from qp.linalg.lane_pattern import order_pivots
from qp.linalg.ldl import LDL
from qp.linalg.ordering import choose_order
from qp.result.memo import Memo
from qp.run import Run
from qp.runtime.simd import LANES
from qp.runtime.team import Team

_WORTH_ANALYSING = 4000  # stored entries of a group, below which its own analysis costs more than lanes save
_LONGEST_COLUMNS = 200  # mean length by flops; dense BLAS beats full lanes on longer ones
_MANY_BORDERS = 3  # a border that all nodes share is dense in any order
_DEAREST_BORDERS = 200  # flops for each entry of the nodes; their overlaps make the borders several times as dear


def solve(run: Run, blocks: BlockProblem, team: Team, options: Options) -> None:
    if not options.reduced_tree:  # that start needs the scenario tree as it is
        with run.phase("analyse"):
            given, blocks = blocks, remembered(run.memo, "windows", blocks, rebalanced)
        if blocks is not given and isinstance(blocks, Windows):
            run.message = "; ".join(filter(None, (run.message, f"the blocks were regrouped into {blocks.in_words}")))
    backend = partial(Schur, parent=blocks.parent, windows=isinstance(blocks, Windows))
    solve_with(backend, run, blocks, team, options)


class Schur:
    """A KKT backend for a matrix whose labels are nodes of the tree `parent`, which may be `windows` of time."""

    def __init__(self, system: KKTMatrix, parent: Ints, windows: bool = False) -> None:
        self._system = system
        self._levels = levels = Levels(system, parent, windows)
        order = levels.memo.recall("order of the top", partial(levels.order_rest, strict=False))
        self._top = LDL(levels.reduced, levels.sign, system.team, order, system.tick)
        self.flops = levels.flops + self._top.flops
        self.effort = effort(self.flops, levels.entries + self._top.entries, system.labels.size)

    def factor(self, diagonal: Floats) -> bool:
        return self._top.factor(*self._levels.factor(diagonal), self._system.tick)

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        reduced = self._levels.forward(rhs)
        self._levels.backward(self._top.solve(reduced, reduced if self._levels else out), out)
        return 0


class Levels:
    """All that pays in lanes. It leaves the matrix `reduced`, whose unknowns have `sign` and `labels`."""

    def __init__(self, system: KKTMatrix, parent: Ints, windows: bool = False) -> None:
        self._system, self._parent, self._windows = system, parent, windows
        self._levels: list[Level] = []
        matrix, sign, labels = system.matrix, system.sign, system.labels
        classes = classes_by_order(labels, system.columns, parent) if system.classes is None else system.classes
        self._precedence = np.zeros(sign.size, np.int8) if system.precedence is None else system.precedence
        refused = np.zeros(parent.size, np.bool_)
        self.memo = (system.memo or Memo()).about(parent)
        while plan := self.memo.recall(
            f"level {len(self)}", partial(self._plan, matrix, sign, labels, classes, refused)
        ):
            constant = None if self._levels else self.memo.about(matrix.data)
            self._levels.append(Level(matrix, plan, constant, system.team))
            matrix, rest = plan.assembly.pattern, plan.rest
            sign, labels, classes, self._precedence = sign[rest], labels[rest], classes[rest], self._precedence[rest]
            system.tick()
        self.reduced, self.sign, self.labels = matrix, sign, labels
        self.flops = sum(level.plan.flops for level in self._levels)
        self.entries = sum(level.plan.entries for level in self._levels)

    def __len__(self) -> int:
        return len(self._levels)

    def order_rest(self, strict: bool = True) -> Tree:
        """An order for `reduced` with children before parents; unless `strict`, only where that fills little."""
        return choose_order(
            self.reduced, self.sign, -depths(self._parent)[self.labels], strict, self._system.tick, self._precedence
        )

    def factor(self, diagonal: Floats) -> tuple[Floats, Floats]:
        """Factor the levels, and return the values of `reduced` and its added diagonal."""
        values = self._system.matrix.data
        for level in self._levels:
            values, diagonal = level.factor(values, diagonal)
            self._system.tick()
        return values, diagonal

    def forward(self, rhs: Floats) -> Floats:
        """The right-hand side of the reduced system."""
        for level in self._levels:
            rhs = level.forward(rhs)
        return rhs

    def backward(self, solution: Floats, out: Floats) -> None:
        """Extend the reduced system's solution for the last `forward`."""
        rooms = [out, *(level.side for level in self._levels)]
        if solution is not rooms[-1]:
            rooms[-1][:] = solution
        for level, room in zip(self._levels[::-1], rooms[-2::-1], strict=True):
            level.backward(room)

    def _plan(self, matrix: Sparse, sign: Ints, labels: Ints, classes: Ints, refused: Mask) -> Plan | None:
        """For the groups of leaves that pay in lanes, if any do. The leaves of the others are marked in `refused`."""
        if matrix.nnz + labels.size < _WORTH_ANALYSING:  # then no part of it is
            return None
        groups, leaves = [], _current_leaves(self._parent, labels) & ~refused
        for siblings in find_siblings(matrix, sign, labels, classes, leaves):
            count, pivots = siblings.unknowns.shape
            if count * (siblings.block.nnz + pivots) < _WORTH_ANALYSING:
                continue
            tree = order_pivots(siblings.block, siblings.sign, self._precedence[siblings.unknowns.max(axis=0)])
            if _pays_in_lanes(siblings, tree) and not (self._windows and _burdens_the_rest(siblings, tree)):
                groups.append((siblings, tree))
            else:
                refused[siblings.nodes] = True
        return Plan(matrix, groups) if groups else None


def _pays_in_lanes(siblings: Siblings, tree: Tree) -> bool:
    count, pivots = siblings.unknowns.shape
    lengths, busy = tree.counts[:pivots].astype(float), count / (-(-count // LANES) * LANES)
    return bool(lengths @ lengths <= _LONGEST_COLUMNS * busy * lengths.sum())


def _burdens_the_rest(siblings: Siblings, tree: Tree) -> bool:
    """Whether windows would leave many large dense blocks, as they do where they cut through many plants."""
    count, pivots = siblings.unknowns.shape
    lengths, limit = tree.counts[pivots:].astype(float), _DEAREST_BORDERS * count * siblings.block.nnz
    if count * (flops := lengths @ lengths) <= limit:
        return False
    borders = np.unique(siblings.borders).size / lengths.size
    return bool(borders >= _MANY_BORDERS and borders * flops > limit)


def _current_leaves(parent: Ints, labels: Ints) -> Mask:
    """The nodes, other than the root, that still have unknowns while none of their descendants do."""
    present = np.bincount(labels, minlength=parent.size) > 0
    present[0] = False
    covered = np.zeros(parent.size, np.bool_)
    front = parent[present]
    while (front := front[(front > 0) & ~covered[front]]).size:
        covered[front] = True
        front = parent[np.unique(front)]
    return present & ~covered
