"""The root's piece of a block-triangular approximation, which is solved before the blocks."""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows
from qp.linalg.ldl import LDL
from qp.runtime.team import Tick


class Root:
    """`first` marks its unknowns in a matrix of this pattern."""

    def __init__(self, matrix: Sparse, sign: Ints, first: Mask, tick: Tick) -> None:
        self._own, self._tick = np.flatnonzero(first), tick
        rows = entry_rows(matrix)
        self._reached = np.unique(rows[first[matrix.indices] & ~first[rows]])
        numbered = sp.csr_array((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape)
        piece, links = (numbered[part][:, self._own] for part in (self._own, self._reached))
        self._piece_source, self._link_source = piece.data - 1, links.data - 1
        self._links, self._ldl = links.astype(float), LDL(piece.astype(float), sign[self._own], tick=tick)

    def factor(self, values: Floats, diagonal: Floats) -> bool:
        self._links.data[:] = values[self._link_source]
        return self._ldl.factor(values[self._piece_source], diagonal[self._own], self._tick)

    def pass_on(self, rhs: Floats) -> Floats:
        """The right-hand side, less what the root's solution contributes to the blocks' equations."""
        rest = rhs.copy()
        rest[self._reached] -= self._links @ self._ldl.solve(rhs[self._own])
        return rest
