"""The share of the drivers whose subproblems are QPs:  minimise f_i(x) + sum of penalty_e (w_e - target_e)^2 / 2.

Here w = Gx are the block's outputs, its terms in the linking constraints; see `coupling`.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from decomp.drivers.shares import Share, Step
from decomp.drivers.subsolvers import DEFAULT, subproblem_class
from decomp.structure.splitting import Blocks
from qp.arrays import Floats, Ints, Mask, Sparse
from qp.ipm.resolve import Batch
from qp.subproblem import Subproblem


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
        """Each block's B P B' for some linking rows, where P projects on the null space of the block's equations."""
        p, grams = self.blocks.problem, np.empty((len(self.blocks), rows.size, rows.size))
        A, B = p.A @ sp.diags_array(unit), sp.csc_array(self.blocks.linking[rows] @ sp.diags_array(unit))
        for k in range(len(self.blocks)):
            with self.clock(k):
                own, columns = self.blocks.rows(k), self.blocks.columns(k)
                part = B[:, columns].toarray()
                grams[k] = part @ _null_part(A[own, columns][p.row_lower[own] == p.row_upper[own]], part.T)
            yield
        return grams

    def connect(self, G: Sparse, start: Ints, proximal: float, x: Floats) -> None:
        """Set the subproblems up. Block k has the outputs from `start[k]` on. The proximal term starts about `x`."""
        blocks = self.blocks
        if self._subsolver == DEFAULT:
            sizes = np.diff(blocks.row_start), np.diff(start)
            labels = np.concatenate([blocks.col_block, *(np.repeat(np.arange(len(blocks)), size) for size in sizes)])
            self.solver = Batch(blocks.problem, G, labels)
        else:
            self.solver = _OneByOne(subproblem_class(self._subsolver), blocks, G, start)
        self.solver.proximal[:] = proximal
        self.solver.x[:] = x

    def solve(self, target: Floats, penalty: Floats, tol: float) -> Step[Reply]:
        """Solve the subproblems. The proximal term is about the last solution, and keeps an unbounded block finite."""
        solver, p = self.solver, self.blocks.problem
        solver.target[:], solver.penalty[:] = target, penalty
        np.subtract(p.c, solver.proximal * solver.x, out=solver.c)
        seconds, began = 0.0, time.perf_counter()
        for _ in solver.solve(tol):
            seconds += time.perf_counter() - began
            yield
            began = time.perf_counter()
        self.seconds += (seconds + time.perf_counter() - began) / solver.operations.sum() * solver.operations
        gradient = p.c if p.Q is None else p.c + p.Q @ solver.x / 2
        objectives = np.add.reduceat(gradient * solver.x, self.blocks.col_start[:-1])
        return Reply(solver.Gx.copy(), objectives, solver.converged.copy(), solver.iterations.copy())

    def solution(self) -> tuple[Floats, Floats]:
        return self.solver.x.copy(), self.solver.y.copy()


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


def _null_part(A: Sparse, vectors: Floats) -> Floats:
    """`vectors` less their part in the row space of A. The shift lets the rows be dependent."""
    if not A.shape[0]:
        return vectors
    A = sp.diags_array(1 / np.sqrt(A.power(2).sum(axis=1))) @ A
    K = sp.block_array([[sp.eye_array(A.shape[1]), A.T], [A, -1e-10 * sp.eye_array(A.shape[0])]], format="csc")
    return splu(K).solve(np.vstack([vectors, np.zeros((A.shape[0], vectors.shape[1]))]))[: A.shape[1]]
