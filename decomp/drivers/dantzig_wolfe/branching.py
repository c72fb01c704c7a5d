"""Branch and price: column generation gives the bound of each node, and a node's bounds hold inside the blocks.

Branching is on the user's own columns, so the blocks keep their form. A mixture that meets the linking rows and is
whole in every integer column is a solution. The search dives, and goes on from the lowest bound after each dive.
"""

import heapq
from itertools import count
from typing import NamedTuple

import numpy as np

from decomp.drivers.dantzig_wolfe.generation import Generation, State
from decomp.drivers.dantzig_wolfe.heuristics import Heuristics
from decomp.drivers.linked import LinkedTask
from decomp.structure.block_problem import BlockProblem
from decomp.structure.splitting import LinkedForm
from qp.arrays import Floats, Mask
from qp.integer.run import IntegerRun

_WHOLE = 1e-7
_PART = 0.1  # of the allowed gap, for the blocks' searches
_TAIL = 0.1  # of the way to the cutoff: a node that can gain no more than this is branched at once
_MANY_BLOCKS, _WIDE = 5, 0.02  # see `_disputed`
_SEARCH_EVERY = 3  # rounds between two tries to share the linking columns


class Branch(NamedTuple):
    """New bounds of one of the user's columns."""

    column: int
    lower: float
    upper: float


class Node(NamedTuple):
    bound: float
    number: int
    branches: tuple[Branch, ...]
    prices: tuple[Floats, ...]  # to start from


class BranchAndPrice:
    """`_floor` is the lowest bound of the nodes that have been closed."""

    def __init__(self, run: IntegerRun, task: LinkedTask, blocks: BlockProblem, radius: float) -> None:
        self._run, self._problem, self._form = run, blocks.problem, task.form
        self._generation = generation = Generation(task, radius)
        self._heuristics = Heuristics(run, blocks.problem, task.form, generation)
        assert task.start is not None
        duals = [task.start[1]] + [_shared_costs(task.form, blocks)] * bool(task.form.copies.size)
        guesses = tuple(map(generation.master.prices_of, duals))
        self._numbers, self._floor = count(1), np.inf
        self._open = [Node(-np.inf, 0, (), guesses)]
        self._in_root = (task.form.blocks.nodes[task.form.blocks.col_block] == 0)[task.form.col_home]
        run.info.setdefault("nodes", 0)

    def solve(self) -> None:
        run, children = self._run, list[Node]()
        while (children or self._open) and not run.solved:
            node = children[0] if children else heapq.heappop(self._open)
            for other in children[1:]:
                heapq.heappush(self._open, other)
            node, x = self._bound(node) if node.bound < run.cutoff else (node, None)
            children = [] if x is None else self._children(node, self._form.primal(x))
            if not children and node.bound < run.cutoff and self._generation.pricing.deepen():
                children = [node]  # it is the blocks' own bounds that are too weak
            if not children:
                self._floor = min(self._floor, node.bound)
        if not run.solved:
            self._offer_bound(np.inf)
            run.report()

    def _bound(self, node: Node) -> tuple[Node, Floats | None]:
        """Generate columns. The node with its new bound and prices, and the mixture to branch on if that is needed."""
        run, generation, x = self._run, self._generation, None
        run.info["nodes"] += 1
        generation.restrict(*(bound[self._form.col_origin] for bound in self._bounds(node)))
        for rounds, state in enumerate(generation.steps(*node.prices)):
            bound = np.inf if state is State.INFEASIBLE else run.rounded(generation.best.bound + self._problem.offset)
            node = node._replace(bound=max(node.bound, bound), prices=(generation.best.prices,))
            generation.gap = _PART * run.allowance(node.bound) if np.isfinite(node.bound) else 0.0
            x = None if generation.mixture is None else generation.mixture.x
            done = self._has_settled(node) or state is not State.SEARCHING
            if x is not None and node.bound < run.cutoff and self._search_is_due(rounds, done):
                self._heuristics.search(x)
            self._offer_bound(node.bound)
            run.report(generation.latest.offers.iterations)
            if done or run.solved or node.bound >= run.cutoff:
                break
        return node, None if run.solved or node.bound >= run.cutoff else x

    def _has_settled(self, node: Node) -> bool:
        """Whether more columns are not worth the wait. A mixture that is whole is offered instead."""
        run, mixture = self._run, self._generation.mixture
        if mixture is None or mixture.boxed_in:
            return False
        value = self._problem.objective(x := self._form.primal(mixture.x))
        if self._problem.fractionality(x) <= _WHOLE:
            if self._run.descent is not None or value < run.value - run.allowance(value, 0.0):
                self._heuristics.complete(mixture.x)
            return False
        room = _TAIL * (run.cutoff - value) if run.best is not None else 0.0
        return value - node.bound <= max(room, _PART * run.allowance(value))

    def _search_is_due(self, rounds: int, done: bool) -> bool:
        """The restricted master is searched after ever more nodes. Shared columns are cheap enough to try often."""
        if self._form.copies.size:
            return done or rounds % _SEARCH_EVERY == _SEARCH_EVERY - 1
        return done and int(self._run.info["nodes"]).bit_count() == 1

    def _children(self, node: Node, x: Floats) -> list[Node]:
        """Two nodes that exclude the mixture, the nearer one first; none if it is whole. Linking columns go first."""
        lower, upper = self._bounds(node)
        x = np.clip(x, lower, upper)
        distance = np.abs(x - np.round(x)) * self._problem.integer
        if not distance.any():
            return []
        j = int((distance + (self._in_root & (distance > _WHOLE))).argmax())
        branches = [Branch(j, lower[j], np.floor(x[j])), Branch(j, np.ceil(x[j]), upper[j])]
        if x[j] % 1 >= 0.5:
            branches.reverse()
        if not self._in_root[j] and (k := self._disputed(x, distance > _WHOLE)) is not None:
            branches = [Branch(k, x[k], upper[k]), Branch(k, lower[k], x[k])]
        return [node._replace(number=next(self._numbers), branches=(*node.branches, branch)) for branch in branches]

    def _disputed(self, x: Floats, fractional: Mask) -> int | None:
        """The continuous linking column whose copies differ most, if they do so widely and many blocks are fractional.

        To split its range then does more than to branch in one block of many.
        """
        form, generation = self._form, self._generation
        if not form.copies.size or np.unique(form.blocks.col_block[form.col_home[fractional]]).size < _MANY_BLOCKS:
            return None
        origin = form.col_origin[form.copies]
        variance = np.bincount(origin, generation.master.variances()[form.copies], x.size)
        spread = np.sqrt(variance / np.bincount(origin, minlength=x.size).clip(1)) * ~self._problem.integer
        spread /= np.maximum(np.abs(x), generation.pricing.size)
        return int(spread.argmax()) if spread.max() > _WIDE else None

    def _bounds(self, node: Node) -> tuple[Floats, Floats]:
        lower, upper = self._problem.lower.copy(), self._problem.upper.copy()
        for branch in node.branches:
            lower[branch.column], upper[branch.column] = branch.lower, branch.upper
        return lower, upper

    def _offer_bound(self, current: float) -> None:
        self._run.offer_bound(min(current, self._floor, self._open[0].bound if self._open else np.inf))


def _shared_costs(form: LinkedForm, blocks: BlockProblem) -> Floats:
    """Multipliers that deal each linking column's cost out to its copies, by their blocks' probabilities.

    Their bound is that of knowing the future, which can be far better than the relaxation's.
    """
    origin, nodes = form.col_origin[form.copies], form.blocks.nodes[form.blocks.col_block[form.copies]]
    weight = np.ones(nodes.size) if blocks.probability is None else blocks.probability[nodes] + 1e-300
    return np.append(
        np.zeros(form.row_origin.size), -blocks.problem.c[origin] * weight / np.bincount(origin, weight)[origin]
    )
