"""A dense factorisation in place of `LDL`, for a matrix so small that analysing its pattern would cost more.

It also needs no kernel, so a first, tiny solve has far less to compile.
"""

import numpy as np

from qp.arrays import Floats, Sparse, entry_rows

LARGEST_DENSE = 100  # the order up to which twenty dense factorisations take less time than one sparse analysis


class DenseLU:
    """K = P L U by LAPACK, where K is `matrix` plus a diagonal."""

    def __init__(self, matrix: Sparse) -> None:
        from scipy.linalg import lapack  # slow to import

        self._lapack, self._places = lapack, (entry_rows(matrix), matrix.indices)
        self.flops = 2 * matrix.shape[0] ** 3 / 3

    def factor(self, values: Floats, diagonal: Floats) -> bool:
        """Factor for new stored `values` and an added `diagonal`, and say if that has worked."""
        K = np.diag(diagonal)
        K[self._places] += values
        # A row with a huge diagonal entry would otherwise be judged by its other entries when the pivots are chosen.
        self._scale = np.abs(K.diagonal()).clip(min=1.0) ** -0.5
        self._factors, self._pivots, singular = self._lapack.dgetrf(self._scale[:, None] * K * self._scale)
        return not singular and bool(np.isfinite(self._factors).all())

    def solve(self, rhs: Floats) -> Floats:
        return self._scale * self._lapack.dgetrs(self._factors, self._pivots, self._scale * rhs)[0]
