"""A block problem as two stages, and samples of its second stage.

    minimise  c'x + sum of q_k'v_k    subject to    x in the first stage,    T_k x + W_k v_k and v_k within bounds

Block k is one branch of the root, with all its descendants.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from decomp.drivers.benders.sweep import Bounds
from decomp.structure import tree
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints, Mask, Sparse
from qp.problem import Problem, derive

_STAND_IN = 1e13  # for infinity


@dataclass(frozen=True)
class Scenarios:
    """Consecutive blocks, as plain data. `A` holds their rows, over all columns of the user's problem."""

    A: Sparse
    first_columns: Ints
    columns: Ints  # the user's column behind each of the blocks'
    row_unit: Floats  # by which each row is to be divided
    cost: Floats
    bounds: Bounds
    integer: Mask
    row_start: Ints
    col_start: Ints

    def __len__(self) -> int:
        return self.row_start.size - 1


@dataclass(frozen=True)
class Stages:
    """Where the two stages are in `problem`. A sample has only some of the blocks, with their costs times `factor`."""

    problem: Problem
    row_unit: Floats
    first_rows: Ints
    first_columns: Ints
    rows: Ints  # of the blocks, one block after the other
    columns: Ints
    row_start: Ints
    col_start: Ints
    nodes: Ints
    probability: Floats
    factor: Floats
    is_sample: bool = False

    def __len__(self) -> int:
        return self.nodes.size

    def first_stage(self) -> Problem:
        """The root's rows, each divided by its unit, and columns."""
        p, rows, columns = self.problem, self.first_rows, self.first_columns
        unit = self.row_unit[rows]
        return derive(
            p,
            c=p.c[columns],
            A=sp.diags_array(1 / unit) @ p.A[rows][:, columns],
            row_lower=p.row_lower[rows] / unit,
            row_upper=p.row_upper[rows] / unit,
            lower=p.lower[columns],
            upper=p.upper[columns],
            integer=p.integer[columns],
        )

    def linking(self) -> Mask:
        """The first-stage columns that are not fixed, and have an entry in a block's row."""
        p, columns = self.problem, self.first_columns
        return (abs(p.A[:, columns][self.rows]).sum(axis=0) > 0) & (p.lower < p.upper)[columns]

    def obstacle(self) -> int | None:
        """If the blocks have integer columns: a column that links them and is not binary, which no cut can handle."""
        p, columns = self.problem, self.first_columns
        if not p.integer[self.columns].any():
            return None
        binary = p.integer[columns] & (np.floor(p.upper[columns]) - np.ceil(p.lower[columns]) <= 1)
        return next(iter(columns[self.linking() & ~binary].tolist()), None)

    def scenarios(self, span: range) -> Scenarios:
        """The data of the blocks in `span`."""
        p = self.problem
        row_start, col_start = (start[span.start : span.stop + 1] for start in (self.row_start, self.col_start))
        rows, columns = self.rows[row_start[0] : row_start[-1]], self.columns[col_start[0] : col_start[-1]]
        r, c = _as_slice(rows), _as_slice(columns)
        factor = self.factor[span.start : span.stop]
        cost = p.c[c] if (factor == 1).all() else p.c[c] * np.repeat(factor, np.diff(col_start))
        bounds = Bounds(p.lower[c], p.upper[c], p.row_lower[r], p.row_upper[r])
        starts = row_start - row_start[0], col_start - col_start[0]
        return Scenarios(
            _rows_of(p.A, r), self.first_columns, columns, self.row_unit[r], cost, bounds, p.integer[c], *starts
        )

    def sample(self, size: int) -> "Stages":
        """About `size` blocks, drawn with odds in proportion to their probabilities, that stand for all of them."""
        order = np.random.default_rng(0).permutation(len(self))  # so that no period in the blocks' order aliases
        fraction = self.probability / self.probability.sum()
        drawn = order[np.searchsorted(np.cumsum(fraction[order]), (np.arange(size) + 0.5) / size)]
        blocks, times = np.unique(drawn, return_counts=True)
        rows, row_start = _gather(self.rows, self.row_start, blocks)
        columns, col_start = _gather(self.columns, self.col_start, blocks)
        return replace(
            self,
            rows=rows,
            columns=columns,
            row_start=row_start,
            col_start=col_start,
            nodes=self.nodes[blocks],
            probability=times / size,
            factor=self.factor[blocks] * times / (size * fraction[blocks]),
            is_sample=True,
        )

    def assemble(self, head: Floats, tail: Floats) -> Floats:
        """A vector over the user's columns, from the first stage's values and the blocks'."""
        x = np.zeros(self.problem.shape[1])
        x[self.first_columns], x[self.columns] = head, tail
        return x

    def assemble_dual(self, head: Floats, tail: Floats) -> Floats:
        """A vector over the user's rows, from multipliers of rows that were divided by their units."""
        y = np.zeros(self.problem.shape[0])
        y[self.first_rows], y[self.rows] = head, tail
        return y / self.row_unit


def two_stages(blocks: BlockProblem, row_unit: Floats) -> Stages:
    """Sort rows and columns into the stages."""
    p, branch = without_stand_ins(blocks.problem), tree.branches(blocks.parent)
    row_node, col_node = branch[blocks.row_block], branch[blocks.col_block]
    first_rows = np.flatnonzero(row_node == 0)
    heights, widths = (np.bincount(labels, minlength=branch.size) for labels in (row_node, col_node))
    nodes = 1 + np.flatnonzero((heights + widths)[1:])
    rows, columns = (np.argsort(labels, kind="stable") for labels in (row_node, col_node))
    known = blocks.probability is not None and blocks.probability[nodes].any()
    return Stages(
        p,
        row_unit,
        first_rows,
        columns[: widths[0]],
        rows[heights[0] :],
        columns[widths[0] :],
        np.append(0, np.cumsum(heights[nodes])),
        np.append(0, np.cumsum(widths[nodes])),
        nodes,
        blocks.probability[nodes] if known and blocks.probability is not None else np.ones(nodes.size),
        np.ones(nodes.size),
    )


def without_stand_ins(p: Problem) -> Problem:
    """The simplex method may start at any finite bound, and one this far away would leave it no digits."""
    sides = {"lower": -np.inf, "upper": np.inf, "row_lower": -np.inf, "row_upper": np.inf}
    far = {name: np.sign(side) * getattr(p, name) >= _STAND_IN for name, side in sides.items()}
    return derive(p, **{name: np.where(far[name], side, getattr(p, name)) for name, side in sides.items()})


def _gather(items: Ints, start: Ints, blocks: Ints) -> tuple[Ints, Ints]:
    """The items of some blocks, and where each block then starts."""
    sizes = np.diff(start)[blocks]
    new_start = np.append(0, np.cumsum(sizes))
    return items[np.repeat(start[blocks] - new_start[:-1], sizes) + np.arange(new_start[-1])], new_start


def _as_slice(index: Ints) -> Ints | slice:
    """The same selection, without a copy if it is consecutive."""
    consecutive = index.size and index[-1] - index[0] == index.size - 1 and (index[1:] > index[:-1]).all()
    return slice(int(index[0]), int(index[-1]) + 1) if consecutive else index


def _rows_of(A: Sparse, rows: Ints | slice) -> Sparse:
    if not isinstance(rows, slice):
        return A[rows]
    start = A.indptr[rows.start : rows.stop + 1]
    entries = slice(start[0], start[-1])
    return sp.csr_array((A.data[entries], A.indices[entries], start - start[0]), (start.size - 1, A.shape[1]))
