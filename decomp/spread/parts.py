"""Cutting a block problem into parts: the top of its tree, which all parts share, with some subtrees each."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from decomp.parallel.workers import divide
from decomp.structure.block_problem import BlockProblem
from decomp.structure.tree import branches, depths
from decomp.structure.windows import Windows
from qp.arrays import Ints, Mask
from qp.problem import derive

_OVERWEIGHT = 1.25  # of an even part; splitting a lighter subtree would widen the top for little gain


class Part(NamedTuple):
    """Some `rows` and `columns` of a problem, those of the top first. The top is the root of `blocks`."""

    blocks: BlockProblem
    rows: Ints
    columns: Ints


def cut(blocks: BlockProblem, most: int) -> list[Part]:
    """At most `most` parts of about equal size. A problem without a top or without subtrees stays in one."""
    p, size = blocks.problem, blocks.parent.size
    costs = np.bincount(blocks.row_block, 2 * np.diff(p.A.indptr) + 1, size) + np.bincount(blocks.col_block, None, size)
    holder = deal(blocks.parent, costs, most)
    return [_part(blocks, holder < 0, holder == w) for w in range(max(holder.max(), 0) + 1)]


def deal(parent: Ints, costs: ArrayLike, workers: int) -> Ints:
    """For each node, the worker that holds it, or -1 for the top. Every worker in use gets some of the cost.

    The top is the root, and any inner node whose subtree is too heavy for one worker.
    """
    depth, own = depths(parent), np.asarray(costs, float)
    below = own.copy()
    for nodes in np.split(np.argsort(depth), np.cumsum(np.bincount(depth))[:-1])[:0:-1]:
        np.add.at(below, parent[nodes], below[nodes])
    top = (below > _OVERWEIGHT * (below[0] - own[0]) / workers) & (below > own)
    top[0] = True
    branch = branches(np.where(top | top[parent], 0, parent))
    heads = np.flatnonzero((branch == np.arange(parent.size)) & ~top & (below > 0))
    holder = np.full(parent.size, -1)
    for worker, span in enumerate(divide(below[heads], workers)):
        holder[heads[span]] = worker
    return holder[branch]


def _part(blocks: BlockProblem, top: Mask, held: Mask) -> Part:
    p, number = blocks.problem, (np.cumsum(held) * held).astype(np.int32)
    rows, columns = (
        np.append(np.flatnonzero(top[labels]), np.flatnonzero(held[labels]))
        for labels in (blocks.row_block, blocks.col_block)
    )
    problem = derive(
        p,
        c=p.c[columns],
        A=p.A[rows][:, columns].sorted_indices(),
        Q=None if p.Q is None else sp.csr_array(p.Q[columns][:, columns].sorted_indices()),
        row_lower=p.row_lower[rows],
        row_upper=p.row_upper[rows],
        lower=p.lower[columns],
        upper=p.upper[columns],
        integer=p.integer[columns],
        row_names=None,
        col_names=None,
    )
    labels = (
        number[blocks.row_block[rows]],
        number[blocks.col_block[columns]],
        np.append(-1, number[blocks.parent[held]]),
    )
    probability = None if blocks.probability is None else np.append(blocks.probability[0], blocks.probability[held])
    if not isinstance(blocks, Windows):
        return Part(BlockProblem(problem, *labels, probability), rows, columns)
    own = Windows(problem, *labels, probability)
    own.classes = blocks.classes[np.append(columns, p.shape[1] + rows)]
    return Part(own, rows, columns)
