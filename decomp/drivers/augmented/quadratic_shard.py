"""The shard of the drivers whose subproblems are QPs:  minimise f_i(x) + sum of penalty_e (w_e - target_e)^2 / 2.

Here w = Gx are the block's outputs, its terms in the linking constraints; see `coupling`.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.drivers.shards import Shard
from decomp.parallel.pausable import Step
from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows
from qp.methods import DEFAULT
from qp.problem import derive
from qp.subproblem.contract import Batch
from qp.subproblem.subsolvers import Subsolver

_MOBILITY_TOL = 1e-9  # well below the least mobility that whitening heeds


class Reply(NamedTuple):
    """The outputs of the blocks' solutions, and for each block its objective, success and iterations."""

    outputs: Floats
    objectives: Floats
    converged: Mask
    iterations: Ints


class QuadraticShard(Shard):
    solver: Batch

    def mobility(self, rows: Ints, unit: Floats) -> Step[Floats]:
        """Each block's B P B' for some linking rows, where P projects on the null space of the block's equations.

        A projection is the subproblem  minimise |x / unit|^2 / 2 - b'x  on those equations, made homogeneous.
        """
        blocks, p = self.blocks, self.blocks.problem
        B, open_side = blocks.linking[rows], np.where(p.row_lower == p.row_upper, 0.0, np.inf)
        free = np.full(unit.size, np.inf)
        null_space = derive(p, Q=None, row_lower=-open_side, row_upper=open_side, lower=-free, upper=free)
        projector = Subsolver(DEFAULT, analyses=self.subsolver.analyses)
        batch = yield from self.new_batch(projector, null_space, B[:0], np.zeros_like(blocks.row_start))
        batch.proximal[:] = unit**-2
        places = blocks.col_block[B.indices] * rows.size + entry_rows(B), B.indices
        by_block = sp.csr_array((B.data, places), (len(blocks) * rows.size, unit.size))
        grams = np.empty((len(blocks), rows.size, rows.size))
        for i in range(rows.size):
            batch.c[:] = -B[[i]].toarray().ravel()
            yield from self.solve_batch(batch, _MOBILITY_TOL)
            grams[:, i] = (by_block @ batch.x).reshape(len(blocks), rows.size)
        return grams

    def connect(self, G: Sparse, start: Ints, proximal: Floats) -> Step[None]:
        """Set the subproblems up. Block k has the outputs from `start[k]` on."""
        self.solver = yield from self.new_batch(self.subsolver, self.blocks.problem, G, start)
        self.solver.proximal[:], self._G = proximal, G

    def seed(self, x: Floats, y: Floats, prices: Floats) -> None:
        """Start the subproblems, and their proximal term, from an earlier solution."""
        solver, p = self.solver, self.blocks.problem
        solver.x[:], solver.y[:] = x, y
        solver.z[:] = (p.c if p.Q is None else p.c + p.Q @ x) - y @ p.A - prices @ self._G
        solver.seed()

    def solve(self, target: Floats, penalty: Floats, tol: float) -> Step[Reply]:
        """Solve the subproblems. The proximal term is about the last solution, and keeps an unbounded block finite."""
        solver, p = self.solver, self.blocks.problem
        solver.target[:], solver.penalty[:] = target, penalty
        np.subtract(p.c, solver.proximal * solver.x, out=solver.c)
        yield from self.solve_batch(solver, tol)
        gradient = p.c if p.Q is None else p.c + p.Q @ solver.x / 2
        objectives = np.add.reduceat(gradient * solver.x, self.blocks.col_start[:-1])
        return Reply(solver.Gx.copy(), objectives, solver.converged.copy(), solver.iterations.copy())

    def solution(self) -> tuple[Floats, Floats]:
        return self.solver.x.copy(), self.solver.y.copy()
