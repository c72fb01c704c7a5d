"""Sparse factorisation of a symmetric quasi-definite matrix: analysed once, factored many times, on a team."""

import itertools
import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints, Mask, Sparse
from qp.linalg import blas, complement, symbolic
from qp.linalg.etree import Tree, inverse
from qp.linalg.ordering import choose_order
from qp.linalg.supernodal import PADDING, Factor, Scratch, backward_range, factor_range, forward_range, make_scratch
from qp.runtime.jit import Caller, kernel
from qp.runtime.memory import require_memory
from qp.runtime.sweeps import Part, Sweeps
from qp.runtime.team import ALONE, Team, Tick, no_limit

_TASK_FLOPS = 3e6  # a task at the top of the tree outweighs the cost of handing it out


class Handle(NamedTuple):
    """What a kernel needs to call `factor_in_kernel` and `solve_in_kernel`, for one thread at a time."""

    factor: Factor
    scratch: Scratch
    work: Floats
    no_tasks: Mask


class LDL:
    """K = L S L', where K is `matrix` plus a diagonal and S holds the given `sign` of each pivot.

    `matrix` is CSR with both triangles; it need not store a diagonal. All signs +1 is Cholesky. There is no
    pivoting: a pivot that is of the wrong sign or lost in rounding is raised, and counted in `raised`.
    The outcome does not depend on the size of the team. `tick` is called between steps, and may raise to end them.

    With a `border` B the factorisation is partial. It eliminates the other unknowns I, which `tree` must take before
    their neighbours in B, and leaves the Schur complement  K_BB - K_BI K_II^-1 K_IB.  The caller gets that from
    `complement`, and solves with it between `reduce` and `expand`.
    """

    def __init__(
        self,
        matrix: Sparse,
        sign: Ints,
        team: Team = ALONE,
        tree: Tree | None = None,
        tick: Tick = no_limit,
        border: Mask | None = None,
    ) -> None:
        sign = np.asarray(sign)
        tree = choose_order(matrix, sign, tick=tick) if tree is None else tree
        tree, cuts, first, heights = _arrange(matrix, sign, tree, border)
        pivots = sign.size - (0 if border is None else int(border.sum()))
        eliminated, widths = int(np.searchsorted(first, pivots)), np.diff(first)
        self.size, self.flops, self.raised = sign.size, float(np.square(tree.counts[:pivots], dtype=float).sum()), 0
        self.entries, stored = int(heights[:eliminated] @ widths[:eliminated]), int(heights @ widths)
        require_memory(
            8 * stored + 100 * int(heights.sum()),
            f"the factor, whose largest dense block has order {heights.max(initial=0):,},",
            "a coordination method such as partial-inverse never forms it",
        )
        tick()
        structure, flops = symbolic.structure(matrix, sign, tree, first, heights, eliminated)
        self._team = team if cuts.size > 1 else ALONE
        self._factor = Factor(structure, np.zeros(stored + PADDING), np.zeros(self.size), blas.addresses())
        room = int(heights.max(initial=1)), int(widths.max(initial=1))
        self._scratch = [make_scratch(self.size, *room) for _ in range(self._team.size)]
        self._pieces: list[int] = np.searchsorted(first, cuts).tolist()
        self._top = int(cuts[-1])
        self._tasks = _tasks(self._pieces, flops)
        self._task_of = np.repeat(np.arange(len(self._tasks) - 1, dtype=np.int32), np.diff(self._tasks))
        self._targets = self._private_tops()
        self._work = np.empty(self.size + (cuts.size - 1) * (self.size - self._top))
        self._call = Caller()
        self.handle = Handle(self._factor, self._scratch[0], self._work, np.zeros(0, np.bool_))
        if border is not None:
            self._border, self._border_places = border, inverse(structure.order)[border]
            self.layout = complement.lay_out(matrix, structure, border)

    def factor(self, values: Floats, diagonal: Floats | None = None, tick: Tick = no_limit) -> bool:
        """Factor for new stored `values` and an added `diagonal`, and say if the factor is finite.

        `tick` is called between tasks, and may raise to abandon the work.
        """
        values = np.ascontiguousarray(values, np.float64)
        diagonal = np.zeros(self.size) if diagonal is None else np.ascontiguousarray(diagonal, np.float64)
        queue = itertools.count()
        pending = np.ones(len(self._tasks) - 1, np.bool_)
        done = [threading.Event() for _ in pending] if self._team.size > 1 else []

        def work(rank: int) -> int:
            scratch = self._scratch[rank]
            scratch.state[:] = 0
            try:
                while (task := next(queue)) < pending.size and pending[task]:
                    tick()
                    job = (self._factor, scratch, values, diagonal, self._tasks[task], self._tasks[task + 1])
                    while (awaited := self._call(factor_range, *job, pending.copy(), self._task_of)) >= 0:
                        done[awaited].wait()
                    pending[task] = False
                    if done:
                        done[task].set()
            except BaseException:
                pending[:] = False  # releases the others, and leaves them nothing to start
                for event in done:
                    event.set()
                raise
            return int(scratch.state[3])

        self.raised = sum(self._team.each(work))
        return bool(np.isfinite(self._factor.inverse_pivots.sum()))

    def solve(self, rhs: Floats, out: Floats | None = None) -> Floats:
        """K^-1 rhs, written to `out` if that is given. It may be `rhs` itself."""
        out = np.empty(self.size) if out is None else out
        assert out.flags.c_contiguous and out.dtype == np.float64  # the kernels look at the types only once
        self._forward(rhs)
        self._backward(out)
        return out

    def complement(self) -> Floats:
        """The entries of the border's Schur complement after `factor`, at `layout.rows` and `layout.columns`."""
        return self.layout.signs * self._factor.panels[self.layout.places]

    def reduce(self, rhs: Floats) -> Floats:
        """The right-hand side that goes with the Schur complement."""
        self._forward(rhs)
        return rhs[self._border] + self._work[self._border_places]

    def expand(self, border_solution: Floats) -> Floats:
        """The whole solution for the last `reduce`."""
        out = np.empty(self.size)
        out[self._border] = self._work[self._border_places] = border_solution
        self._backward(out)
        return out

    def _forward(self, rhs: Floats) -> None:
        rhs = np.ascontiguousarray(rhs, np.float64)
        work, top = self._work, (self._pieces[-1], self._factor.structure.eliminated)
        work.fill(0.0)
        if len(self._pieces) > 1:
            copies = work[self.size :].reshape(len(self._pieces) - 1, self.size - self._top)
            self._sweeps.run(forward_range, rhs, work)
            work[self._top : self.size] = copies.sum(axis=0)
        self._call(forward_range, self._factor, self._targets, rhs, work, self._scratch[0].product, *top)

    def _backward(self, out: Floats) -> None:
        work, top = self._work, (self._pieces[-1], self._factor.structure.eliminated)
        self._call(backward_range, self._factor, self._targets, out, work, self._scratch[0].product, *top)
        if len(self._pieces) > 1:
            work[self.size :].reshape(len(self._pieces) - 1, self.size - self._top)[:] = work[self._top : self.size]
            self._sweeps.run(backward_range, out, work, backwards=True)

    @cached_property
    def _sweeps(self) -> Sweeps:
        return Sweeps(self._team, [Part((self._factor, self._targets), self._pieces)], self._scratch[0].product.size)

    def _private_tops(self) -> Ints:
        """The rows of L, with each piece sent to a copy of the top of its own, so that no two write to one place."""
        t = self._factor.structure
        if len(self._pieces) == 1:
            return t.rows
        targets = t.rows.copy()
        for g, (begin, end) in enumerate(itertools.pairwise(t.row_start[self._pieces]), 1):
            rows = targets[begin:end]
            rows[rows >= self._top] += g * (self.size - self._top)
        return targets


def _arrange(matrix: Sparse, sign: Ints, tree: Tree, border: Mask | None) -> tuple[Tree, Ints, Ints, Ints]:
    """The final tree, with any border last; the cuts between its pieces; each supernode's first pivot and height."""
    kind = sign if border is None else sign + 4 * border  # a supernode has one sign, and so lies on one side
    tree, cuts = symbolic.arrange(matrix, kind, tree)
    if border is not None:
        late = border[tree.order]
        tree, cuts = tree.permuted(np.argsort(late, kind="stable")), np.append(0, np.cumsum(~late))[cuts]
    return tree, cuts, *symbolic.supernodes(kind, tree, cuts)


def _tasks(pieces: list[int], flops: Floats) -> list[int]:
    """The bounds of the runs of supernodes that are handed out: the pieces, then parts of the top."""
    top = pieces[-1]
    costly = np.flatnonzero(np.diff(np.cumsum(flops[top:]) // _TASK_FLOPS, prepend=0))
    return sorted({*pieces, *(top + 1 + costly).tolist(), flops.size})


@kernel
def factor_in_kernel(handle: Handle, values: Floats, diagonal: Floats) -> int:
    """`LDL.factor` on the calling thread. Returns the number of raised pivots."""
    factor, scratch = handle.factor, handle.scratch
    scratch.state[1] = scratch.state[3] = 0
    start = handle.no_tasks.size  # a literal 0 would be compiled as a type of its own
    factor_range(factor, scratch, values, diagonal, start, factor.structure.sign.size, handle.no_tasks, scratch.local)
    return scratch.state[3]


@kernel
def solve_in_kernel(handle: Handle, rhs: Floats, out: Floats) -> None:
    """`LDL.solve` on the calling thread."""
    factor, t, start = handle.factor, handle.factor.structure, handle.no_tasks.size
    for j in range(t.order.size):
        handle.work[j] = 0.0
    forward_range(factor, t.rows, rhs, handle.work, handle.scratch.product, start, t.sign.size)
    backward_range(factor, t.rows, out, handle.work, handle.scratch.product, start, t.sign.size)
