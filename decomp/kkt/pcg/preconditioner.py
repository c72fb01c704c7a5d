"""The preconditioner of Gondzio (1994, equation 31): Cholesky factors of  alpha T D T' + W D W'  for each block.

T holds the block's entries in the linking columns, and W those in its own. The root's rows, linking or not, are one
more block, which counts all of its columns in full.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse, entry_rows
from qp.linalg.ldl import LDL
from qp.runtime.memory import require_memory
from qp.runtime.team import Team, Tick, no_limit

_BYTES_PER_TERM = 100  # the index arrays below, at their peak


class BlockPreconditioner:
    """`transpose` is A'. The blocks' entries are linear in D, so a fixed sparse matrix maps one to the other."""

    def __init__(
        self, transpose: Sparse, col_block: Ints, row_block: Ints, alpha: float, team: Team, tick: Tick = no_limit
    ) -> None:
        n, m = transpose.shape
        column, row = entry_rows(transpose).astype(np.int64), transpose.indices.astype(np.int64)
        self.linking_rows = np.unique(row[(row_block[row] == 0) & (col_block[column] > 0)]).size
        group = column * (row_block.max(initial=0) + 1) + row_block[row]  # the part of one column in one block
        order = np.argsort(group, kind="stable")
        column, row, value = column[order], row[order], transpose.data[order]
        a, b = _pairs(group[order])
        tick()
        places, place = np.unique(row[a] * m + row[b], return_inverse=True)
        tick()
        weight = np.where((col_block[column] == 0) & (row_block[row] > 0), alpha, 1.0)
        self._terms = sp.csr_array(((weight * value)[a] * value[b], (place, column[a])), (places.size, n))
        pattern = sp.csr_array((np.ones(places.size), np.divmod(places, max(m, 1))), (m, m))
        self._ldl = LDL(pattern, np.ones(m, np.int8), team, tick=tick)

    def factor(self, weights: Floats, diagonal: Floats, tick: Callable[[], None]) -> bool:
        return self._ldl.factor(self._terms @ weights, diagonal, tick)

    def solve(self, rhs: Floats) -> Floats:
        return self._ldl.solve(rhs)


def _pairs(group: Ints) -> tuple[Ints, Ints]:
    """All ordered pairs of places in a sorted array that hold the same value."""
    _, starts, sizes = np.unique(group, return_index=True, return_counts=True)
    what = f"the blocks' normal equations, with up to {sizes.max(initial=0):,} entries in a column,"
    require_memory(
        _BYTES_PER_TERM * int(sizes @ sizes), what, "schur and approximate-newton can keep long columns apart"
    )
    partners = np.repeat(sizes, sizes)
    a = np.repeat(np.arange(group.size), partners)
    return a, np.arange(a.size) + np.repeat(np.repeat(starts, sizes) - np.cumsum(partners) + partners, partners)
