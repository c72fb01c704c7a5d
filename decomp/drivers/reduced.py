"""Presolve for the drivers: smaller blocks in the same tree, and the way back to the user's problem."""

import numpy as np

from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Mask
from qp.presolve import Reduction, Structure, presolve
from qp.problem import Problem
from qp.run import Run

_FEWEST_ENTRIES = 3000  # of A; the rounds of a smaller problem are spent outside its blocks


class Reduced:
    """`blocks` is the presolved problem if that is `wanted` and leaves something to coordinate, and else the given one.

    A member of a group has only a part of the problem, and so cannot presolve it.
    """

    def __init__(self, run: Run, given: BlockProblem, wanted: bool) -> None:
        p = self._given = given.problem
        self.blocks, self._reduction = given, Reduction(p, p, [])
        if not wanted or run.verifier.group.size > 1 or p.A.nnz < _FEWEST_ENTRIES:
            return
        with run.phase("presolve"), np.errstate(all="ignore"):
            m, n = p.shape
            reduction = presolve(p, Structure(given.row_block, given.col_block, np.arange(m), np.arange(n)), run.memo)
            rows, columns = given.row_block[reduction.rows], given.col_block[reduction.columns]
            # A row that has lost all its entries stays only if it shows a contradiction; the blocks would not see it.
            emptied = (np.diff(reduction.problem.A.indptr) == 0) & _excludes_zero(reduction.problem)
            if reduction.problem is not p and np.unique(columns).size > 1 and not emptied.any():
                self.blocks = BlockProblem(reduction.problem, rows, columns, given.parent, given.probability)
                self._reduction = reduction

    @property
    def shrunk(self) -> bool:
        return self.blocks.problem is not self._given

    def restrict(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """A point of the user's problem, as one of `blocks`."""
        return self._reduction.restrict(x, y, _reduced_costs(self._given, x, y))[:2] if self.shrunk else (x, y)

    def restore(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """A point of `blocks`, as one of the user's problem."""
        return self._reduction.restore(x, y, _reduced_costs(self.blocks.problem, x, y))[:2] if self.shrunk else (x, y)

    def restore_ray(self, ray: Floats) -> Floats:
        return self._reduction.restore_ray(ray) if self.shrunk else ray

    def restore_farkas(self, ray: Floats) -> Floats:
        return self._reduction.restore_farkas(ray) if self.shrunk else ray


def states_bounds_as_rows(p: Problem) -> bool:
    """Whether most columns are free, as in PyPSA's models. The simplex method would work on twice the rows it needs."""
    return bool(2 * np.count_nonzero(np.isneginf(p.lower) & np.isposinf(p.upper)) > p.shape[1])


def _excludes_zero(p: Problem) -> Mask:
    return (p.row_lower > 0) | (p.row_upper < 0)


def _reduced_costs(p: Problem, x: Floats, y: Floats) -> Floats:
    return (p.c if p.Q is None else p.c + p.Q @ x) - y @ p.A
