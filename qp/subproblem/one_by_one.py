"""The subproblem contract, kept by a method that takes one block at a time and one weight for each of the two terms:

minimise  x'Qx/2 + c'x + (penalty/2) |Gx|^2 + (proximal/2) |x|^2
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse
from qp.problem import Problem, restrict
from qp.runtime import clock

_FINEST = 1e-14


class Answer(NamedTuple):
    x: Floats
    y: Floats
    z: Floats
    converged: bool
    iterations: int


class Subproblem(Protocol):
    def solve(self, c: Floats, penalty: float, proximal: float, tol: float) -> Answer: ...


class OneByOne:
    """A `Batch` whose blocks are each a `make(block, G)`."""

    def __init__(self, make: Callable[[Problem, Sparse], Subproblem], problem: Problem, G: Sparse, block: Ints) -> None:
        (m, n), count = problem.shape, int(block.max(initial=-1)) + 1
        self._make, self._problem, self._G = make, problem, G
        starts = (np.searchsorted(labels, np.arange(count + 1)) for labels in np.split(block, [n, n + m]))
        self._extents = list(zip(*([slice(*ends) for ends in pairwise(start)] for start in starts), strict=True))
        self._subproblems: dict[int, tuple[Subproblem, Floats]] = {}
        self.c, self.proximal, self.x, self.z = np.zeros((4, n))
        self.target, self.penalty, self.Gx = np.zeros((3, G.shape[0]))
        self.y, self.effort = np.zeros(m), np.zeros(count)
        self.converged, self.iterations = np.zeros(count, bool), np.zeros(count, np.int64)

    def set_up(self) -> Iterator[None]:
        """A block's set-up depends on its weights, and waits for them."""
        yield

    def seed(self) -> None:
        """These methods find their own start."""

    def solve(self, tol: float) -> Iterator[None]:
        c = self.c - self._G.T @ (self.penalty * self.target)
        for k, (columns, rows, outputs) in enumerate(self._extents):
            began, proximal = clock.now(), float(self.proximal[columns].min())
            weights = np.append(self.penalty[outputs], self.proximal[columns] - proximal)
            penalty = float(weights.max())
            own_tol = _sharpened(tol, self.c[columns], c[columns])
            answer = self._subproblem(k, weights / (penalty or 1.0)).solve(c[columns], penalty, proximal, own_tol)
            if np.isfinite(answer.x.sum() + answer.y.sum() + answer.z.sum()):
                self.x[columns], self.y[rows], self.z[columns] = answer[:3]
            self.converged[k], self.iterations[k] = answer.converged, answer.iterations
            self.effort[k] = clock.now() - began + 1e-9
            yield
        self.Gx[:] = self._G @ self.x

    def _subproblem(self, k: int, weights: Floats) -> Subproblem:
        """Unequal weights go into G, as does the part of `proximal` above its least. New ratios need a new set-up."""
        known = self._subproblems.get(k)
        if known is None or (weights.any() and not np.allclose(known[1], weights, rtol=1e-14, atol=0)):
            columns, rows, outputs = self._extents[k]
            block, used = restrict(self._problem, rows, columns), weights > 0
            G = sp.vstack([self._G[outputs, columns], sp.eye_array(block.shape[1], format="csr")], format="csr")[used]
            G.data *= np.repeat(np.sqrt(weights[used]), np.diff(G.indptr))
            self._subproblems[k] = self._make(block, G), weights
        return self._subproblems[k][0]


def _sharpened(tol: float, c: Floats, with_target: Floats) -> float:
    """A stiff penalty's target swamps the cost, and a tolerance relative to both would leave the cost unheeded."""
    cost, whole = np.abs(c).max(initial=0), np.abs(with_target).max(initial=0)
    return max(tol * cost / whole, min(tol, _FINEST)) if 0 < cost < whole else tol
