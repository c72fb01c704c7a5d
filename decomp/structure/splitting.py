"""Any block problem, restated with linking rows only.

Each branch of the tree becomes one block. The root's columns, with the rows that touch nothing else, become a block
too, and every other block gets a copy of those that it uses, tied by a linking row  copy - original = 0:

    [ A_0           ]   the root's own rows
    [     A_1       ]   a branch's rows, over its copies and its own columns
    [         A_2   ]
    [ B_0 B_1 B_2   ]   the linking rows as given, then one row for each copy
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from decomp.structure import tree
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints, Mask, Sparse, as_sparse, entry_rows
from qp.problem import Problem, derive, restrict
from qp.result.memo import Memo


@dataclass(frozen=True)
class Blocks:
    """Consecutive blocks, as plain data: a block-diagonal `problem`, and its columns' entries in all linking rows."""

    problem: Problem
    linking: Sparse
    nodes: Ints  # the number of each block in the user's tree
    row_start: Ints
    col_start: Ints

    def __len__(self) -> int:
        return self.nodes.size

    def rows(self, k: int) -> slice:
        return slice(self.row_start[k], self.row_start[k + 1])

    def columns(self, k: int) -> slice:
        return slice(self.col_start[k], self.col_start[k + 1])

    @cached_property
    def col_block(self) -> Ints:
        """The position, among these blocks, of each column's block."""
        return np.repeat(np.arange(len(self)), np.diff(self.col_start))

    def block(self, k: int) -> Problem:
        """Block `k` alone. Its linking matrix is `linking[:, columns(k)]`."""
        return restrict(self.problem, self.rows(k), self.columns(k))

    def part(self, span: range) -> "Blocks":
        """The blocks of `span`."""
        rows, cols = self.row_start[span.start : span.stop + 1], self.col_start[span.start : span.stop + 1]
        problem = restrict(self.problem, slice(rows[0], rows[-1]), slice(cols[0], cols[-1]))
        nodes = self.nodes[span.start : span.stop]
        return Blocks(problem, self.linking[:, cols[0] : cols[-1]], nodes, rows - rows[0], cols - cols[0])


@dataclass(frozen=True)
class LinkedForm:
    """Minimise over `blocks` subject to  link_lower <= blocks.linking @ x <= link_upper.

    Every block has a column. Empty and free rows are left out. A vector over the rows has the blocks' rows first and
    the linking rows after them.
    """

    blocks: Blocks
    link_lower: Floats
    link_upper: Floats
    copies: Ints  # the columns that are copies, in the order of their rows, which are the last linking rows
    col_origin: Ints  # the user's column behind each column
    col_home: Ints  # the column that stands for each of the user's
    row_origin: Ints  # the user's row behind each row but those of the copies
    user_rows: int

    @property
    def links(self) -> int:
        return self.link_lower.size

    def primal(self, x: Floats) -> Floats:
        """A point or a direction, over the user's columns."""
        return x[self.col_home]

    def dual(self, y: Floats) -> Floats:
        """Multipliers or a Farkas vector, over the user's rows. The repeats of a row add up."""
        return np.bincount(self.row_origin, y[: self.row_origin.size], self.user_rows).astype(float, copy=False)

    def even_multipliers(self) -> Floats:
        """The linking rows' multipliers at which a column and its copies bear equal parts of its cost."""
        origin = self.col_origin[self.copies]
        part = self.blocks.problem.c[self.col_home[origin]] / np.bincount(self.col_origin)[origin]
        return np.append(np.zeros(self.links - origin.size), -part)

    def lift(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The user's point in this form. Each copy's row gets the multiplier that cancels the copy's reduced cost."""
        p, x = self.blocks.problem, x[self.col_origin]
        lifted = np.zeros(p.shape[0] + self.links)
        rows, first = np.unique(self.row_origin, return_index=True)
        lifted[first] = y[rows]
        reduced = p.c - p.A.T @ lifted[: p.shape[0]] + (0.0 if p.Q is None else p.Q @ x)
        lifted[self.row_origin.size :] = reduced[self.copies]
        return x, lifted


class _Arrangement(NamedTuple):
    """What the matrices decide of a `LinkedForm`. `rows` and `links` are the user's rows behind those of A and B."""

    A: Sparse
    Q: Sparse | None
    B: Sparse
    layout: tuple[Ints, Ints, Ints]  # the blocks' nodes, first rows and first columns
    rows: Ints
    links: Ints
    copies: Ints
    col_origin: Ints
    col_home: Ints


def split(blocks: BlockProblem, memo: Memo | None = None) -> LinkedForm:
    """The linking-row form of a minimisation. A `memo` keeps its matrices for other bounds and costs."""
    p = blocks.problem
    bounded, labels = np.isfinite(p.row_lower) | np.isfinite(p.row_upper), (blocks.row_block, blocks.col_block)
    memo = (memo or Memo()).about(p.A, p.Q, p.integer, bounded, *labels, blocks.parent)
    arrangement = memo.recall("linked form", partial(_arrange, blocks, bounded), bulky=True)
    A, Q, B, layout, rows, links, copies, col_origin, col_home = arrangement
    cost = np.zeros(col_origin.size)
    cost[col_home] = p.c
    problem = derive(
        p,
        c=cost,
        A=A,
        Q=Q,
        row_lower=p.row_lower[rows],
        row_upper=p.row_upper[rows],
        lower=p.lower[col_origin],
        upper=p.upper[col_origin],
        integer=p.integer[col_origin],
        row_names=None,
        col_names=None,
    )
    lower, upper = (np.append(bound[links], np.zeros(copies.size)) for bound in (p.row_lower, p.row_upper))
    parts = Blocks(problem, B, *layout)
    return LinkedForm(parts, lower, upper, copies, col_origin, col_home, np.append(rows, links), p.shape[0])


def _arrange(blocks: BlockProblem, bounded: Mask) -> _Arrangement:
    p, n = blocks.problem, blocks.problem.shape[1]
    branch = _branches(blocks.parent)
    row_node, col_node = branch[blocks.row_block], branch[blocks.col_block]
    A = p.A.copy()
    A.eliminate_zeros()
    kept = (np.diff(A.indptr) > 0) & bounded
    linking = kept & (row_node == 0) & (abs(A) @ (col_node > 0) > 0)
    links, own = np.flatnonzero(linking), np.flatnonzero(kept & ~linking)

    # A column of the new form is named by the key  node * n + column, so sorting the keys sorts it into its block.
    homes = col_node * n + np.arange(n)
    keys = np.union1d(homes, _used(A[own], row_node[own], col_node))
    if p.integer[col_node == 0].any():
        keys = np.union1d(keys, _companions(A[own[row_node[own] == 0]], keys))
    if p.Q is not None:
        keys = np.union1d(keys, _used(p.Q, col_node, col_node))
    key_node, col_origin = np.divmod(keys, max(n, 1))
    col_home = np.searchsorted(keys, homes)
    copies = np.flatnonzero(key_node != col_node[col_origin])
    rows, nodes = _block_rows(A, own, row_node, key_node[copies], col_origin[copies])

    Q = None if p.Q is None else _split_hessian(p.Q, col_node, keys)
    pick = sp.eye_array(keys.size, format="csr")
    B = as_sparse(sp.vstack([A[links] @ pick[col_home], pick[copies] - pick[col_home[col_origin[copies]]]]), "B")
    present = np.unique(key_node)
    row_start, col_start = (np.searchsorted(labels, np.append(present, branch.size)) for labels in (nodes, key_node))
    layout = present, row_start, col_start
    return _Arrangement(_moved(A[rows], nodes, keys), Q, B, layout, rows, links, copies, col_origin, col_home)


def _branches(parent: Ints) -> Ints:
    """Each node's block. A trunk, along which the tree has not yet forked, counts as part of the root."""
    parent = parent.copy()
    trunk = [0]
    while (children := np.flatnonzero(parent == 0)).size == 1 and (below := parent == children[0]).any():
        parent[below], parent[children[0]] = 0, -1
        trunk.append(children[0])
    branch = tree.branches(parent).astype(np.int64)
    branch[trunk] = 0
    return branch


def _used(matrix: Sparse, row_node: Ints, col_node: Ints) -> Ints:
    """The keys of the root's columns in the blocks whose rows of `matrix` use them."""
    wanted = (col_node[matrix.indices] == 0) & (matrix.data != 0)
    return row_node[entry_rows(matrix)[wanted]] * col_node.size + matrix.indices[wanted]


def _companions(root_rows: Sparse, keys: Ints) -> Ints:
    """The keys of the columns that share one of the root's rows with a block's copies.

    With copies of these too, an integer block knows what its choice entails, such as a fixed charge.
    """
    n = root_rows.shape[1]
    node, column = np.divmod(keys[keys >= n], n)
    held = sp.csr_array((np.ones(node.size), (node, column)), (node.max(initial=0) + 1, n))
    reached = sp.coo_array(held @ abs(root_rows).T @ abs(root_rows))
    return reached.row.astype(np.int64) * n + reached.col


def _block_rows(A: Sparse, own: Ints, row_node: Ints, copy_node: Ints, copy_origin: Ints) -> tuple[Ints, Ints]:
    """The blocks' rows and their nodes, in order.

    A root's row is repeated in each block that has copies of all its columns. That changes no solution, but keeps the
    block from proposing values that the root would refuse.
    """
    first_stage = own[row_node[own] == 0]
    pattern = (A[first_stage] != 0).astype(np.int64)
    shape = (A.shape[1], copy_node.max(initial=0) + 1)
    held = sp.coo_array(pattern @ sp.csr_array((np.ones(copy_node.size, np.int64), (copy_origin, copy_node)), shape))
    whole = held.data == np.diff(pattern.indptr)[held.row]
    rows, nodes = np.append(own, first_stage[held.row[whole]]), np.append(row_node[own], held.col[whole])
    order = np.lexsort((rows, nodes))
    return rows[order], nodes[order]


def _moved(rows: Sparse, nodes: Ints, keys: Ints) -> Sparse:
    """Rows over the user's columns, moved to the columns of their own blocks."""
    columns = np.searchsorted(keys, nodes[entry_rows(rows)] * rows.shape[1] + rows.indices)
    return as_sparse(sp.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], keys.size)), "A")


def _split_hessian(Q: Sparse, col_node: Ints, keys: Ints) -> Sparse:
    """Q as a sum of convex terms, one for each block.

    A block with entries C between its own columns and the root's is convex once its copies have the curvature
    S = C' Q_kk^+ C. The root gives that up and keeps the Schur complement, which is convex because Q is.
    """
    n, entries = col_node.size, sp.coo_array(Q)
    entries.eliminate_zeros()
    node = np.maximum(col_node[entries.row], col_node[entries.col])
    terms = [(entries.data, node * n + entries.row, node * n + entries.col)]
    for k in np.unique(node[col_node[entries.row] != col_node[entries.col]]):
        shared, S = _borrowed_curvature(Q, np.flatnonzero(col_node == k), col_node)
        i, j = np.repeat(shared, shared.size), np.tile(shared, shared.size)
        terms += [(S.ravel(), k * n + i, k * n + j), (-S.ravel(), i, j)]
    values, row_keys, col_keys = map(np.concatenate, zip(*terms, strict=True))
    places = np.searchsorted(keys, row_keys), np.searchsorted(keys, col_keys)
    total, size = (sp.csr_array((v, places), shape=(keys.size, keys.size)) for v in (values, np.abs(values)))
    return as_sparse(total.multiply(abs(total) > 1e-11 * size), "Q")  # what cancels leaves no rounding error behind


def _borrowed_curvature(Q: Sparse, own: Ints, col_node: Ints) -> tuple[Ints, Floats]:
    """The root's columns that Q joins to the columns `own`, and C' Q_kk^+ C on them."""
    rows = Q[own]
    shared = np.unique(rows.indices[(col_node[rows.indices] == 0) & (rows.data != 0)])
    _, piece = connected_components(rows[:, own], directed=False)
    near = own[np.isin(piece, piece[abs(rows[:, shared]).sum(axis=1) > 0]) & (rows[:, own].diagonal() > 0)]
    inner, C = Q[near][:, near], Q[near][:, shared].toarray()
    factor = splu(sp.csc_array(inner + sp.diags_array(1e-10 * inner.diagonal())))
    X = factor.solve(C)
    for _ in range(3):  # refinement removes the shift, as C lies in the range of Q_kk
        X += factor.solve(C - inner @ X)
    return shared, (C.T @ X + X.T @ C) / 2
