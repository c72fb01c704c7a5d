"""The share of the drivers whose subproblems are QPs:  minimise f_i(x) + sum of penalty_e (w_e - target_e)^2 / 2.

Here w = Gx are the block's outputs, its terms in the linking constraints; see `coupling`.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.drivers.shares import Share, Step
from decomp.drivers.subsolvers import subproblem_class
from decomp.structure.splitting import Blocks
from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows
from qp.methods import DEFAULT
from qp.problem import derive
from qp.subproblem.contract import Subproblem
from qp.subproblem.resolve import Batch

_MOBILITY_TOL = 1e-9  # well below the least mobility that whitening heeds


class Reply(NamedTuple):
    """The outputs of the blocks' solutions, and for each block its objective, success and iterations."""

    outputs: Floats
    objectives: Floats
    converged: Mask
    iterations: Ints


class QuadraticShare(Share):
    def __init__(self, blocks: Blocks, subsolver: str) -> None:
        super().__init__(blocks)
        self._subsolver = subsolver
        self.solver: Batch | _OneByOne

    def mobility(self, rows: Ints, unit: Floats) -> Step[Floats]:
        """Each block's B P B' for some linking rows, where P projects on the null space of the block's equations.

        A projection is the subproblem  minimise |x / unit|^2 / 2 - b'x  on those equations, made homogeneous.
        """
        blocks, p = self.blocks, self.blocks.problem
        B, open_side = blocks.linking[rows], np.where(p.row_lower == p.row_upper, 0.0, np.inf)
        free = np.full(unit.size, np.inf)
        null_space = derive(p, Q=None, row_lower=-open_side, row_upper=open_side, lower=-free, upper=free)
        batch = Batch(null_space, B[:0], self._labels(np.zeros_like(blocks.row_start)), deferred=True)
        yield from batch.set_up()
        batch.proximal[:] = unit**-2
        places = blocks.col_block[B.indices] * rows.size + entry_rows(B), B.indices
        by_block = sp.csr_array((B.data, places), (len(blocks) * rows.size, unit.size))
        grams = np.empty((len(blocks), rows.size, rows.size))
        for i in range(rows.size):
            batch.c[:] = -B[[i]].toarray().ravel()
            yield from self._timed(batch, _MOBILITY_TOL)
            grams[:, i] = (by_block @ batch.x).reshape(len(blocks), rows.size)
        return grams

    def connect(self, G: Sparse, start: Ints, proximal: float, x: Floats) -> Step[None]:
        """Set the subproblems up. Block k has the outputs from `start[k]` on. The proximal term starts about `x`."""
        if self._subsolver == DEFAULT:
            self.solver = Batch(self.blocks.problem, G, self._labels(start), deferred=True)
            yield from self.solver.set_up()
        else:
            self.solver = _OneByOne(subproblem_class(self._subsolver), self.blocks, G, start)
        self.solver.proximal[:], self.solver.x[:] = proximal, x

    def solve(self, target: Floats, penalty: Floats, tol: float) -> Step[Reply]:
        """Solve the subproblems. The proximal term is about the last solution, and keeps an unbounded block finite."""
        solver, p = self.solver, self.blocks.problem
        solver.target[:], solver.penalty[:] = target, penalty
        np.subtract(p.c, solver.proximal * solver.x, out=solver.c)
        yield from self._timed(solver, tol)
        gradient = p.c if p.Q is None else p.c + p.Q @ solver.x / 2
        objectives = np.add.reduceat(gradient * solver.x, self.blocks.col_start[:-1])
        return Reply(solver.Gx.copy(), objectives, solver.converged.copy(), solver.iterations.copy())

    def solution(self) -> tuple[Floats, Floats]:
        return self.solver.x.copy(), self.solver.y.copy()

    def _timed(self, solver: "Batch | _OneByOne", tol: float) -> Step[None]:
        """Solve, and divide the time among the blocks by their operations."""
        seconds, began = 0.0, time.perf_counter()
        for _ in solver.solve(tol):
            seconds += time.perf_counter() - began
            yield
            began = time.perf_counter()
        self.seconds += (seconds + time.perf_counter() - began) / solver.operations.sum() * solver.operations

    def _labels(self, output_start: Ints) -> Ints:
        """The block of each column, row and output."""
        starts = self.blocks.col_start, self.blocks.row_start, output_start
        return np.concatenate([np.repeat(np.arange(len(self.blocks)), np.diff(start)) for start in starts])


class _OneByOne:
    """What a `Batch` does, by any method that keeps the subproblem contract. `operations` are seconds here."""

    def __init__(self, kind: type[Subproblem], blocks: Blocks, G: Sparse, start: Ints) -> None:
        self._kind, self._blocks, self._G, self._start = kind, blocks, G, start
        self._subproblems: dict[int, tuple[Subproblem, Floats]] = {}
        self.c, self.proximal, self.x = np.zeros((3, G.shape[1]))
        self.target, self.penalty, self.Gx = np.zeros((3, G.shape[0]))
        self.y = np.zeros(blocks.problem.shape[0])
        self.converged, self.iterations = np.zeros(len(blocks), bool), np.zeros(len(blocks), np.int64)
        self.operations = np.zeros(len(blocks))

    def solve(self, tol: float) -> Iterator[None]:
        c = self.c - self._G.T @ (self.penalty * self.target)
        for k in range(len(self._blocks)):
            began, columns = time.perf_counter(), self._blocks.columns(k)
            subproblem, penalty = self._subproblem(k)
            answer = subproblem.solve(c[columns], penalty, float(self.proximal[columns.start]), tol)
            if np.isfinite(answer.x.sum() + answer.y.sum()):
                self.x[columns], self.y[self._blocks.rows(k)] = answer.x, answer.y
            self.converged[k], self.iterations[k] = answer.converged, answer.iterations
            self.operations[k] = time.perf_counter() - began + 1e-9
            yield
        self.Gx = self._G @ self.x

    def _subproblem(self, k: int) -> tuple[Subproblem, float]:
        """The contract has one penalty, so the outputs' shares of it go into G, and new shares need a new set-up."""
        outputs = slice(self._start[k], self._start[k + 1])
        largest = float(self.penalty[outputs].max(initial=0))
        shares = self.penalty[outputs] / largest
        if k not in self._subproblems or np.abs(self._subproblems[k][1] / shares - 1).max(initial=0) > 1e-14:
            G = self._G[outputs, self._blocks.columns(k)]
            G.data *= np.repeat(np.sqrt(shares), np.diff(G.indptr))
            self._subproblems[k] = self._kind(self._blocks.block(k), G), shares
        return self._subproblems[k][0], largest
