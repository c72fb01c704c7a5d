"""A supernodal factorisation that stops at a border, and gives the border's Schur complement."""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows
from qp.linalg import symbolic
from qp.linalg.etree import Tree, inverse
from qp.linalg.ldl import LDL
from qp.linalg.supernodal import Factor, Scratch, factor_range
from qp.runtime.jit import kernel
from qp.runtime.team import Team


class PartialLDL(LDL):
    """Eliminates the vertices I outside `border` from K, which leaves  S = K_BB - K_BI K_II^-1 K_IB.

    `tree` must take every vertex of I before its neighbours in B. The border's panels come last. They collect the
    updates of I and are not factored, so they then hold S. Entry k of its lower triangle is in row `pattern[0][k]`
    and column `pattern[1][k]`, counted among the border's vertices. The pattern leaves out a diagonal entry to which
    neither `matrix` nor I adds anything.
    """

    def __init__(self, matrix: Sparse, sign: Ints, team: Team, tree: Tree, border: Mask) -> None:
        self._border, self._pivots = border, int(np.count_nonzero(~border))
        super().__init__(matrix, sign, team, tree)
        t = self._factor.structure
        self._panels = int(np.searchsorted(t.first, self._pivots))  # the number of supernodes of I
        self._tasks = [*(task for task in self._tasks if task < self._panels), self._panels]
        self._factor.inverse_pivots[self._pivots :] = 0.0
        self.entries = int(t.panel_start[self._panels])
        self.flops = float(np.square(tree.counts[~border[tree.order]], dtype=float).sum())
        self._border_places = inverse(t.order)[border]

        row, column = self._complement_pattern(matrix)
        self._places, self._signs = _panel_places(t, row, column)
        among_border = (np.cumsum(border, dtype=np.int32) - 1)[t.order]
        self.pattern = among_border[row], among_border[column]

        # `factor_range` leaves a panel when it meets an update from a pending task. The border's task is always
        # pending, and each of its panels gets a last update from it (supernode -1), so none is ever factored.
        in_border = np.arange(t.sign.size) >= self._panels
        ends = t.update_start[1:][in_border]
        self._task = in_border.astype(np.int32)
        self._collector = self._factor._replace(
            structure=t._replace(
                update_start=t.update_start + np.append(0, np.cumsum(in_border)),
                update_place=np.insert(t.update_place, ends, 0),
                updates=np.insert(t.updates, ends, -1, axis=0),
            )
        )

    def complement(self, values: Floats, diagonal: Floats) -> Floats | None:
        """Factor K_II and return the entries of S, or None if the factor is not finite."""
        if not self.factor(values, diagonal):
            return None
        job = values, diagonal, np.array([False, True]), self._task, self._team.size
        self._team.each(lambda rank: _collect(self._collector, self._scratch[rank], *job, self._panels + rank))
        return self._signs * self._factor.panels[self._places]

    def reduce(self, rhs: Floats) -> Floats:
        """The right-hand side that goes with S."""
        self._forward(rhs)
        return rhs[self._border] + self._work[self._border_places]

    def expand(self, border_solution: Floats) -> Floats:
        """The whole solution for the last `reduce`."""
        out = np.empty(self.size)
        out[self._border] = self._work[self._border_places] = border_solution
        self._backward(out)
        return out

    def _arrange(self, matrix: Sparse, sign: Ints, tree: Tree) -> tuple[Tree, Ints, Ints, Ints]:
        kind = sign + 4 * self._border  # a supernode has one sign, and so lies on one side of the border
        tree, cuts = symbolic.arrange(matrix, kind, tree)
        late = self._border[tree.order]
        tree, cuts = tree.permuted(np.argsort(late, kind="stable")), np.append(0, np.cumsum(~late))[cuts]
        return tree, cuts, *symbolic.supernodes(kind, tree, cuts)

    def _complement_pattern(self, matrix: Sparse) -> tuple[Ints, Ints]:
        """The lower triangle of S by pivot: that of K_BB, and a clique for each tree of I on the rows below it."""
        t, count = self._factor.structure, self._panels
        owner = np.repeat(np.arange(count), np.diff(t.row_start[: count + 1]))
        rows = t.rows[: owner.size]
        below = rows >= t.first[owner + 1]
        has_parent = np.bincount(owner[below & (rows < self._pivots)], minlength=count) > 0
        below &= ~has_parent[owner]
        cliques = sp.csr_array((np.ones(below.sum(), np.float32), (rows[below], owner[below])), (self.size, count))
        position = inverse(t.order)
        i, j = position[entry_rows(matrix)], position[matrix.indices]
        own = (i >= j) & (j >= self._pivots)
        given = sp.csr_array((np.ones(own.sum(), np.float32), (i[own], j[own])), matrix.shape)
        lower = sp.tril(cliques @ cliques.T + given, format="coo")
        return lower.row, lower.col


def _panel_places(t: symbolic.Structure, row: Ints, column: Ints) -> tuple[Ints, Floats]:
    """Where entries of the lower triangle lie in the panels, and the signs with which they are stored."""
    size, heights = t.order.size, np.diff(t.row_start)
    s = np.searchsorted(t.first, column, side="right") - 1
    keys = np.repeat(np.arange(heights.size) * size, heights) + t.rows
    local = np.searchsorted(keys, s * size + row) - t.row_start[s]
    return t.panel_start[s] + (column - t.first[s]) * heights[s] + local, t.sign[s]


@kernel
def _collect(
    factor: Factor, scratch: Scratch, values: Floats, diagonal: Floats, pending: Mask, task: Ints, step: int, begin: int
) -> None:
    for s in range(begin, factor.structure.sign.size, step):
        scratch.state[1] = 0
        factor_range(factor, scratch, values, diagonal, s, s + 1, pending, task)
