"""GMRES without restarts, which keeps its subspace for later right-hand sides of the same matrix.

This variant is known as adaptive simpler GMRES. It holds directions Z with A Z = Q R and Q
orthonormal, so the least residual of any right-hand side over the directions so far is a projection.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from qp.arrays import Floats

_PROGRESS = 0.9  # a residual that fell to this fraction is a sound next direction; otherwise the last column of Q is
_DEPENDENT = 1e-14  # a product with only this fraction outside the span of Q is rounding noise
_MOST_ENTRIES = 2**25  # of Q and Z together, 256 MB; a full subspace is dropped, which is a restart


class Solution(NamedTuple):
    x: Floats
    residual: float
    iterations: int


class Gmres:
    """Solves A x = b for one A. `step(v)` returns a direction z, such as a preconditioned v, and the product A z."""

    def __init__(self, step: Callable[[Floats], tuple[Floats, Floats]], size: int) -> None:
        self._step = step
        self._most = min(size, max(20, _MOST_ENTRIES // max(1, 2 * size)))
        self._count = 0
        self._Z, self._Q, self._R = np.empty((0, size)), np.empty((0, size)), np.empty((0, 0))

    def solve(self, b: Floats, target: float, max_iter: int) -> Solution:
        """Add directions until the residual's norm is at most `target`, or `max_iter` are added, or none helps."""
        if self._count == self._most < b.size:
            self._count = 0
        residual = b.copy()
        weights = self._project(residual).tolist()
        norm, before, iterations = float(np.linalg.norm(residual)), np.inf, 0
        while norm > target and iterations < max_iter and self._count < self._most:
            iterations += 1
            if not self._extend(residual / norm if norm <= _PROGRESS * before else self._Q[self._count - 1].copy()):
                break
            newest = self._Q[self._count - 1]
            weights.append(newest @ residual)
            residual -= weights[-1] * newest
            norm, before = float(np.linalg.norm(residual)), norm
        k = self._count
        x = solve_triangular(self._R[:k, :k], weights, check_finite=False) @ self._Z[:k] if k else np.zeros(b.size)
        return Solution(x, norm, iterations)

    def _project(self, vector: Floats) -> Floats:
        """Take the span of Q out of `vector`, and return its weights. Gram-Schmidt twice is enough."""
        Q = self._Q[: self._count]
        weights = Q @ vector
        vector -= weights @ Q
        rest = Q @ vector
        vector -= rest @ Q
        return weights + rest

    def _extend(self, v: Floats) -> bool:
        direction, product = self._step(v)
        whole = np.linalg.norm(product)
        weights = self._project(product)
        length = np.linalg.norm(product)
        if not _DEPENDENT * whole < length < np.inf:
            return False
        if (k := self._count) == len(self._Q):
            more = min(max(8, k), self._most - k)
            self._Z, self._Q = (np.concatenate([old, np.empty((more, v.size))]) for old in (self._Z, self._Q))
            self._R, old = np.zeros((k + more, k + more)), self._R
            self._R[:k, :k] = old
        self._Z[k], self._Q[k], self._R[:k, k], self._R[k, k] = direction, product / length, weights, length
        self._count += 1
        return True
