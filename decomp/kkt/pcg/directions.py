"""Conjugate gradients that keep their directions.

With a preconditioner that is exact but for a term of rank k, PCG ends after k + 1 steps. Rounding destroys this, as
the directions lose their conjugacy. Restoring it explicitly keeps the bound, and the directions then also give later
right-hand sides of the same matrix a start.
"""

from collections.abc import Callable

import numpy as np

from qp.arrays import Floats

_MOST_ENTRIES = 2**25  # of the directions and their products together, 256 MB; when they fill it they are dropped
_STALL = 0.5  # the fraction of a gradient's descent that must survive conjugation; less is a sign of rounding errors


class ConjugateDirections:
    """Solves H x = b for one positive definite H. The directions P are scaled so that P H P' = I."""

    def __init__(
        self, multiply: Callable[[Floats], Floats], precondition: Callable[[Floats], Floats], size: int
    ) -> None:
        self._multiply, self._precondition = multiply, precondition
        self._most = min(size, max(20, _MOST_ENTRIES // max(1, 2 * size)))
        self._count = 0
        self._P, self._HP = np.empty((0, size)), np.empty((0, size))

    def solve(self, b: Floats, target: float, max_steps: int) -> tuple[Floats, int]:
        """The iterate with the least largest residual, once that is within `target`, and the number of steps."""
        x, residual = np.zeros(b.size), b.copy()
        self._project(x, residual)
        best, least, steps = x.copy(), np.abs(residual).max(), 0
        while least > target and steps < max_steps:
            steps += 1
            gradient = self._precondition(residual)
            if self._count == self._most:
                self._count = 0
            k = self._count
            direction = gradient - (self._HP[:k] @ gradient) @ self._P[:k]
            if not direction @ residual > _STALL * (gradient @ residual):
                self._project(x, residual)
                if np.abs(residual).max() < least:
                    best, least = x.copy(), np.abs(residual).max()
                    continue
                break
            product = self._multiply(direction)
            if not 0 < (curvature := direction @ product) < np.inf:
                break
            length = direction @ residual / curvature
            x += length * direction
            residual -= length * product
            self._keep(direction / np.sqrt(curvature), product / np.sqrt(curvature))
            if (largest := np.abs(residual).max()) < least:
                best, least = x.copy(), largest
        return best, steps

    def _project(self, x: Floats, residual: Floats) -> None:
        """Move x to the minimum over the directions so far."""
        weights = self._P[: self._count] @ residual
        x += weights @ self._P[: self._count]
        residual -= weights @ self._HP[: self._count]

    def _keep(self, direction: Floats, product: Floats) -> None:
        if (k := self._count) == len(self._P):
            more = min(max(8, k), self._most - k), direction.size
            self._P, self._HP = (np.concatenate([old, np.empty(more)]) for old in (self._P, self._HP))
        self._P[k], self._HP[k] = direction, product
        self._count += 1
