"""The one symbolic analysis that serves all the matrices of a pattern; see `qp.linalg.lanes`."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse, entry_rows
from qp.linalg.etree import Tree, inverse
from qp.linalg.ordering import choose_order
from qp.linalg.symbolic import column_rows

_LARGEST_CLIQUE = 400  # a longer border is not worth writing out as a clique for the ordering


class LanePattern(NamedTuple):
    """Columns are the leaves of the elimination tree, then the other pivots, then the border.

    `starts` and `rows` give the entries of a pivot's column below the diagonal, and of a border column's part of the
    Schur complement from the diagonal down.
    """

    leaves: int
    pivots: int
    sign: Floats
    starts: Ints
    rows: Ints
    entry_start: Ints
    entry_row: Ints  # of the matrix's own entries in a pivot's column, but for those that are a leaf's column already
    update_start: Ints
    update_column: Ints  # the earlier columns that have an entry in this column's row,
    update_entry: Ints  # that entry,
    update_run: Ints  # and how many such columns from here on have the same rows below it


def order_pivots(block: Sparse, sign: Ints, precedence: Ints) -> Tree:
    """An elimination tree for the rows `block` = [K11, K12] of the pivots, leaves first and border last."""
    pivots, size = block.shape
    graph = _graph(block, size - pivots <= _LARGEST_CLIQUE)
    rank = (np.arange(size) >= pivots).astype(np.int32)
    tree = choose_order(
        graph,
        np.concatenate([sign, np.ones(size - pivots, sign.dtype)]),
        rank,
        precedence=np.append(precedence, np.zeros(size - pivots, np.int8)),
    )
    inner = np.bincount(tree.parent[tree.parent >= 0], minlength=size) > 0
    return tree.permuted(np.argsort(np.where(rank[tree.order], 2, inner), kind="stable"))


def lane_pattern(block: Sparse, sign: Ints, tree: Tree) -> LanePattern:
    """The index arrays for `block`."""
    pivots, size = block.shape
    leaves = int(np.min(tree.parent[tree.parent >= 0], initial=pivots))
    below = sp.csr_array(sp.triu(column_rows(_graph(block, False), tree)[:pivots], 1))  # row k is column k of L
    parent = tree.parent[:pivots]
    last = below[np.flatnonzero(parent >= pivots)][:, pivots:]  # these columns cover the others' border rows
    schur = sp.csr_array(sp.triu(last.T @ last))
    for matrix in (below, schur):
        matrix.sort_indices()

    position = inverse(tree.order)
    column, row = position[entry_rows(block)], position[block.indices]
    entries = np.flatnonzero((row == column) | ((row > column) & (column >= leaves)))
    entries = entries[np.lexsort((row[entries], column[entries]))]

    updates = np.argsort(below.indices, kind="stable")
    source, target = entry_rows(below)[updates], below.indices[updates]
    index = np.arange(pivots)
    chained = (parent == index + 1) & (tree.counts[:pivots] == tree.counts[parent] + 1) & (index >= leaves)
    ends = np.flatnonzero(np.append(~chained[source[:-1]] | (np.diff(source) != 1) | (np.diff(target) != 0), True))
    run = ends[np.searchsorted(ends, np.arange(source.size))] + 1 - np.arange(source.size)

    arrays = (
        np.concatenate([below.indptr, below.nnz + schur.indptr[1:]]),
        np.concatenate([below.indices, pivots + schur.indices]),
        np.searchsorted(column[entries], np.arange(pivots + 1)),
        row[entries],
        np.searchsorted(target, np.arange(size + 1)),
        source,
        updates,
        run,
    )
    return LanePattern(leaves, pivots, sign[tree.order[:pivots]].astype(float), *(a.astype(np.int32) for a in arrays))


def _graph(block: Sparse, clique: bool) -> Sparse:
    """The symmetric pattern of all the rows. With a `clique`, the border's own entries are all there."""
    pivots, size = block.shape
    rows, columns = entry_rows(block), block.indices
    outer, corner = columns >= pivots, pivots + np.indices([(size - pivots) * clique] * 2, np.int32).reshape(2, -1)
    pairs = np.hstack([(rows, columns), (columns[outer], rows[outer]), corner], dtype=np.int32)
    return sp.csr_array((np.ones(pairs.shape[1]), pairs), shape=(size, size))
