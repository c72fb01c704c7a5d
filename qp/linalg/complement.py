"""Where the panels of a partial factorisation hold the Schur complement of its border."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows
from qp.linalg.etree import inverse
from qp.linalg.symbolic import Structure


class Layout(NamedTuple):
    """Entry k of one triangle is `signs[k] * panels[places[k]]`. Its row and column are counted within the border.

    A diagonal entry to which neither the matrix nor an eliminated unknown adds anything is left out.
    """

    rows: Ints
    columns: Ints
    places: Ints
    signs: Floats


def lay_out(matrix: Sparse, t: Structure, border: Mask) -> Layout:
    row, column = _pattern(matrix, t)
    size, heights = t.order.size, np.diff(t.row_start)
    s = np.searchsorted(t.first, column, side="right") - 1
    keys = np.repeat(np.arange(heights.size) * size, heights) + t.rows
    local = np.searchsorted(keys, s * size + row) - t.row_start[s]
    places = t.panel_start[s] + (column - t.first[s]) * heights[s] + local
    within_border = (np.cumsum(border, dtype=np.int32) - 1)[t.order]
    return Layout(within_border[row], within_border[column], places, t.sign[s])


def _pattern(matrix: Sparse, t: Structure) -> tuple[Ints, Ints]:
    """The lower triangle by pivot: the matrix's own, and a clique for each eliminated tree on the rows below it."""
    count, pivots = t.eliminated, t.first[t.eliminated]
    owner = np.repeat(np.arange(count), np.diff(t.row_start[: count + 1]))
    rows = t.rows[: owner.size]
    below = rows >= t.first[owner + 1]
    has_parent = np.bincount(owner[below & (rows < pivots)], minlength=count) > 0
    below &= ~has_parent[owner]
    cliques = sp.csr_array((np.ones(below.sum(), np.float32), (rows[below], owner[below])), (t.order.size, count))
    position = inverse(t.order)
    i, j = position[entry_rows(matrix)], position[matrix.indices]
    own = (i >= j) & (j >= pivots)
    given = sp.csr_array((np.ones(own.sum(), np.float32), (i[own], j[own])), matrix.shape)
    lower = sp.tril(cliques @ cliques.T + given, format="coo")
    return lower.row, lower.col
